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
from csmap_jax.geometry.ragged import evenly
from csmap_jax.pictures.style import COLOURS, Scene, colour_of, shown_lines
from csmap_jax.records import Track
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.records.quality import Quality
from csmap_jax.report import layers
from csmap_jax.report.layers import Item, item, packed

MAX_DETECTIONS = 40_000
MAX_TRACKS = 3_000
_SCRIPTS = ("data", "styles", "view", "paint", "selection", "decisions", "review", "panels", "input")
_PROJECTED_REACH = (5e3, 1e5)  # metres about the map's middle in which longitude and latitude are shown


def write_report(path: Path, scene: Scene) -> None:
    """Writes the page. Past `MAX_DETECTIONS` or `MAX_TRACKS` it shows an even sample, and says so."""
    text = json.dumps(_data(scene), separators=(",", ":"), allow_nan=False, default=np.ndarray.tolist)
    text = text.replace("<", "\\u003c")  # No name in the data can then end its script element.
    folder = resources.files(__package__)
    script = "\n".join((folder / "scripts" / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    page = (folder / "report.html").read_text("utf-8")
    path.write_text(page.replace("/*script*/", script).replace("/*data*/", text), "utf-8")


def _data(scene: Scene) -> dict[str, Any]:
    lines, graph, quality = shown_lines(scene.map), scene.lanes or LaneGraph(), scene.quality or Quality()
    changes = sorted(scene.changes, key=lambda change: (change.status != "proposed", -change.confidence))
    given_paths = [Track(one.drive, one.poses[:, :2]) for one in scene.corrections if scene.given_drives]
    names = {x.name for own in (scene.paths, given_paths, scene.drives, scene.given_drives) for x in own}
    names = names.union(*(line.seen_by for line in lines), *(change.drives for change in changes))
    numbers: dict[Any, int] = {name: number for number, name in enumerate(sorted(names))}
    by_layer = defaultdict(list)
    for line in lines:
        is_route = line.class_name == "centerline" and line.source != "base"
        by_layer["centerlines" if is_route else line.source].append(line)

    def path_items(paths: Sequence[Track]) -> list[Item]:
        return [item(paths[i].xy, drive=numbers[paths[i].name]) for i in evenly(len(paths), MAX_TRACKS)]

    tracks = [scene.tracks[index] for index in evenly(len(scene.tracks), MAX_TRACKS)]
    drawn = {  # from the bottom up
        "quality": layers.quality_items(quality),
        "changes": layers.change_items(changes),
        "truth": [item(line.points, line.class_name) for line in (scene.truth.lines if scene.truth else ())],
        "detections": layers.detection_items(scene.drives, numbers, MAX_DETECTIONS),
        "tracks": [item(x.xy, None, None, {"track": x.name}, drive=numbers.get(x.drive)) for x in tracks],
        "paths": path_items(scene.paths),
        "base": layers.map_items(by_layer["base"], numbers),
        "bounds": layers.virtual_bound_items(graph),
        "generated": layers.map_items(by_layer["generated"], numbers),
        "observed": layers.map_items(by_layer["observed"], numbers),
        "centerlines": layers.map_items(by_layer["centerlines"], numbers, by_support=True),
        "guessed": layers.lane_items(graph, routable=False),
        "lanes": layers.lane_items(graph, routable=True),
    }
    given = {"detections": layers.detection_items(scene.given_drives, numbers, MAX_DETECTIONS)}
    given["paths"] = path_items(given_paths)
    classes = {line[1] for items in drawn.values() for line in items if line[1]}
    totals = {"tracks": len(scene.tracks), "paths": len(scene.paths), "changes": len(changes)}
    anchors = [line.points[0] for line in lines] or [one.xy[0] for one in (*scene.paths, *tracks)]
    place = scene.map.georeference
    return {
        "resolution": layers.RESOLUTION,
        "colours": COLOURS,
        "classes": {name: colour_of(name) for name in sorted(classes)},
        "city": scene.map.city,
        "drives": list(numbers),
        "summary": list(scene.summary),
        "warnings": list(scene.warnings),
        **layers.review_data(changes, scene.evidence or scene.drives, numbers, place),
        **layers.quality_lists(quality),
        "projection": _projection(place, np.array(anchors)) if place and anchors else None,
        "totals": totals | {"detections": scene.counts.get("detection", 0)},
        "layers": {name: packed(items) for name, items in drawn.items()},
        "given": {name: packed(items) for name, items in given.items() if items},
    }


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
