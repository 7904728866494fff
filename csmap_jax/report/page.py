"""`report.html`: the results and their inputs in one page that needs no network."""

import json
from collections import defaultdict
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import Points
from csmap_jax.pictures.style import COLOURS, colour_of, shown_lines
from csmap_jax.records import Change, Drive, PoseCorrections, Track, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.records.quality import Quality
from csmap_jax.report import layers
from csmap_jax.report.changes import change_items, review_data
from csmap_jax.report.layers import Item, item, packed

MAX_DETECTIONS = 40_000
MAX_TRACKS = 3_000
_SCRIPTS = ("data", "styles", "view", "paint", "selection", "decisions", "review", "panels", "input")
_PROJECTED_REACH = (5e3, 1e5)  # metres about the map's middle in which longitude and latitude are shown


def write_report(
    path: Path,
    vector_map: VectorMap,
    *,
    drives: Sequence[Drive] = (),
    given_drives: Sequence[Drive] = (),
    all_detections: int = 0,
    paths: Sequence[Track] = (),
    corrections: Sequence[PoseCorrections] = (),
    tracks: Sequence[Track] = (),
    truth: VectorMap | None = None,
    lanes: LaneGraph | None = None,
    changes: Sequence[Change] = (),
    evidence: Sequence[Drive] = (),
    quality: Quality | None = None,
    summary: Sequence[str] = (),
    warnings: Sequence[str] = (),
    georeference: Georeference | None = None,
) -> None:
    """Writes the page. Past `MAX_DETECTIONS` or `MAX_TRACKS` it shows an even sample, and says so.

    Args:
        path: The file to write.
        vector_map: The map and any centerlines, in metres.
        drives: The frames whose detections are drawn, with corrected poses.
        given_drives: The same frames before alignment.
        all_detections: The number of detections in the whole input, if `drives` is a sample.
        paths: Each drive's whole corrected path. The default is the poses of `drives`.
        corrections: Alignment's result, which gives the paths before alignment.
        tracks: Other vehicles' tracks.
        truth: A surveyed map to compare with.
        lanes: The lane graph.
        changes: The differences from a base map. Proposals are listed first, each kind by confidence.
        evidence: The frames that saw the changes, if `drives` is a sample.
        quality: What `quality.json` holds.
        summary: Lines of text about the run.
        warnings: The run's warnings.
        georeference: If given, the pointer's position is also shown in longitude and latitude.
    """
    paths = paths or [Track(drive.name, drive.poses[:, :2]) for drive in drives]
    given_paths = [Track(correction.drive, correction.poses[:, :2]) for correction in corrections]
    lines, graph, quality = shown_lines(vector_map), lanes or LaneGraph(), quality or Quality()
    names = {one.name for group in (paths, given_paths, drives, given_drives) for one in group}
    names = names.union(*(line.seen_by for line in lines), *(change.drives for change in changes))
    numbers: dict[Any, int] = {name: number for number, name in enumerate(sorted(names))}
    changes = sorted(changes, key=lambda change: (change.status != "proposed", -change.confidence))
    by_layer = defaultdict(list)
    for line in lines:
        is_route = line.class_name == "centerline" and line.source != "base"
        by_layer["centerlines" if is_route else line.source].append(line)

    def path_items(some: Sequence[Track]) -> list[Item]:
        return [item(one.xy, drive=numbers[one.name]) for one in _sample(some)]

    shown = _sample(tracks)
    drawn = {  # from the bottom up
        "quality": layers.quality_items(quality),
        "changes": change_items(changes),
        "truth": [item(line.points, line.class_name) for line in (truth.lines if truth else ())],
        "detections": layers.detection_items(drives, numbers, MAX_DETECTIONS),
        "tracks": [item(x.xy, None, None, {"track": x.name}, drive=numbers.get(x.drive)) for x in shown],
        "paths": path_items(paths),
        "base": layers.map_items(by_layer["base"], numbers),
        "bounds": layers.virtual_bound_items(graph),
        "generated": layers.map_items(by_layer["generated"], numbers),
        "observed": layers.map_items(by_layer["observed"], numbers),
        "centerlines": layers.map_items(by_layer["centerlines"], numbers, by_support=True),
        "guessed": layers.lane_items(graph, routable=False),
        "lanes": layers.lane_items(graph, routable=True),
    }
    given = {"detections": layers.detection_items(given_drives, numbers, MAX_DETECTIONS)}
    given["paths"] = path_items(given_paths)
    classes = {line[1] for items in drawn.values() for line in items if line[1]}
    totals = {"tracks": len(tracks), "paths": len(paths), "changes": len(changes)}
    anchors = [line.points[0] for line in lines] or [one.xy[0] for one in (*paths, *tracks)]
    data = {
        "resolution": layers.RESOLUTION,
        "colours": COLOURS,
        "classes": {name: colour_of(name) for name in sorted(classes)},
        "city": vector_map.city,
        "drives": list(numbers),
        "summary": list(summary),
        "warnings": list(warnings),
        **review_data(changes, evidence or drives, numbers, georeference),
        **layers.quality_lists(quality),
        "projection": _projection(georeference, np.array(anchors)) if georeference and anchors else None,
        "totals": totals | {"detections": max(all_detections, sum(len(drive.scores) for drive in drives))},
        "layers": {name: packed(items) for name, items in drawn.items()},
        "given": {name: packed(items) for name, items in given.items() if items},
    }
    # With no "<" left in the data, no name in it can end its script element.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    folder = resources.files(__package__)
    script = "\n".join((folder / "scripts" / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    page = (folder / "report.html").read_text("utf-8")
    path.write_text(page.replace("/*script*/", script).replace("/*data*/", text), "utf-8")


def _sample(tracks: Sequence[Track]) -> Sequence[Track]:
    return tracks[:: max(1, -(-len(tracks) // MAX_TRACKS))]


def _projection(georeference: Georeference, points: Points) -> dict[str, Any] | None:
    """A cubic in x and y that gives longitude and latitude about `points`, since the page has no PROJ."""
    centre = np.median(points, axis=0)
    reach = float(np.clip(2 * np.abs(points - centre).max(), *_PROJECTED_REACH))
    grid = np.mgrid[-1:1:7j, -1:1:7j].reshape(2, -1).T
    try:
        lonlat = georeference.to_lonlat(centre + reach * grid)
    except CsmapError:
        return None
    lonlat[:, 0] = np.unwrap(lonlat[:, 0], period=360)
    powers = [(i, j) for i in range(4) for j in range(4 - i)]
    fitted = np.linalg.lstsq(np.prod(grid[:, None] ** np.array(powers), axis=-1), lonlat, rcond=None)[0]
    return {"centre": centre.tolist(), "reach": reach, "powers": powers, "coefficients": fitted.T.tolist()}
