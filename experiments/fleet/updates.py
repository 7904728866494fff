"""Updates of an outdated survey: the map's scores, and the precision and recall of the changes."""

import shapely

from experiments.fleet.poses import with_pose_error
from experiments.fleet.runs import map_areas
from experiments.shared_tools import printed_scores, tool

_DIFFERENT = 3.0  # metres of line by which a site must differ from the truth to hold a change
_NEAR_SITE = 3.0  # metres; a moved line can leave its site


def measure(setup):
    outdated = tool("outdated_map")
    for seed in setup.seeds:
        old = setup.work / f"old-{seed}"
        outdated.make(setup.split, old, seed)
        yield {"seed": seed, "map": "old"} | printed_scores(outdated.score, setup.split, old, old)
        for metres in (0, 2):
            source = with_pose_error(setup, metres, seed) if metres else setup.split
            results = map_areas(setup, source, "map.geojson", old)
            scores = printed_scores(outdated.score, setup.split, old, setup.work / "maps")
            yield {"seed": seed, "map": "updated", "metres": metres} | scores | _found(setup, old, results)
    updates = [
        result.update for result in map_areas(setup, setup.split, "truth.geojson", setup.split).values()
    ]
    seen = sum(
        size for one in updates for name, size in one.metres.items() if name not in ("unseen", "added")
    )
    false = sum(len(one.changes) for one in updates)
    yield {
        "map": "right",
        "changes": false,
        "km": round(seen / 1e3, 1),
        "per km": round(1e3 * false / seen, 2),
    }


def _found(setup, old, results):
    """A change is right if its class differs from the truth in its site. Recall counts those sites."""
    read, right, changes, found, sites = tool("score_map").read_map, 0, 0, 0, 0
    for name, result in results.items():
        truth, before = read(setup.split / name / "truth.geojson"), read(old / name / "map.geojson")
        real = [
            (label, site.buffer(_NEAR_SITE))
            for site in read(old / name / "sites.geojson")["site"]
            for label in tool("score_map").CLASSES
            if _difference(truth[label], before[label], site) > _DIFFERENT
        ]
        hits = [
            [label == change.class_name and site.intersects(_line(change)) for label, site in real]
            for change in result.update.changes
        ]
        right, changes = right + sum(map(any, hits)), changes + len(hits)
        found, sites = found + sum(map(any, zip(*hits, strict=True))), sites + len(real)
    shares = {"precision": right / max(changes, 1), "recall": found / max(sites, 1)}
    return {"changes": changes, "sites": sites} | {name: round(100 * x, 1) for name, x in shares.items()}


def _line(change):
    return shapely.LineString(change.new if change.old is None else change.old)


def _difference(first, second, site):
    a, b = (shapely.union_all(shapely.intersection(lines, site)) for lines in (first, second))
    return (a - b.buffer(0.1)).length + (b - a.buffer(0.1)).length
