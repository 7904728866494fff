"""`report.html`: the results and their inputs in one page that needs no network."""

import json
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import Points
from csmap_jax.pictures.style import COLOURS
from csmap_jax.records import CLASSES, Change, Drive, PoseCorrections, Track, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.report import layers
from csmap_jax.report.layers import Item, item

VERSION = 2
MAX_DETECTIONS = 40_000
MAX_TRACKS = 3_000
_SCRIPTS = ("data", "view", "paint", "selection", "panels", "input")
_PATH_TOLERANCE = 0.05  # metres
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
        changes: The differences from a base map. They are listed by confidence.
        summary: Lines of text about the run.
        warnings: The run's warnings.
        georeference: If given, the pointer's position is also shown in longitude and latitude.
    """
    paths = paths or [Track(drive.name, drive.poses[:, :2]) for drive in drives]
    given_paths = [Track(correction.drive, correction.poses[:, :2]) for correction in corrections]
    names = dict.fromkeys(one.name for group in (paths, given_paths, drives, given_drives) for one in group)
    numbers = {name: number for number, name in enumerate(sorted(names))}
    detections = sum(len(drive.scores) for drive in drives)
    stride = max(1, -(-detections // MAX_DETECTIONS))
    semantic = [line for line in vector_map.lines if line.class_name in CLASSES]
    centerlines = [line for line in vector_map.lines if line.class_name == "centerline"]
    changes = sorted(changes, key=lambda change: -change.confidence)

    def of_source(source: str) -> list[Item]:
        return layers.map_items([line for line in semantic if line.source == source])

    def path_items(some: Sequence[Track]) -> list[Item]:
        return [item("path", _simplified(one.xy), drive=numbers[one.name]) for one in _sample(some)]

    drawn = {
        "detections": layers.detection_items(drives, numbers, stride),
        "tracks": [
            item("track", track.xy, None, {"track": track.name}, drive=numbers.get(track.drive or ""))
            for track in _sample(tracks)
        ],
        "paths": path_items(paths),
        "truth": [item(line.class_name, line.points) for line in (truth.lines if truth else ())],
        "base": of_source("base") + layers.map_items([line for line in centerlines if line.source == "base"]),
        "bounds": layers.virtual_bound_items(lanes or LaneGraph()),
        "generated": of_source("generated"),
        "observed": of_source("observed"),
        "centerlines": layers.map_items(
            [line for line in centerlines if line.source != "base"], by_support=True
        ),
        "lanes": layers.lane_items(lanes or LaneGraph()),
        "changes": layers.change_items(changes),
    }
    given = {
        "detections": layers.detection_items(given_drives, numbers, stride),
        "paths": path_items(given_paths),
    }
    anchors = [line.points[0] for line in vector_map.lines] or [one.xy[0] for one in (*paths, *tracks)]
    data = {
        "version": VERSION,
        "resolution": layers.RESOLUTION,
        "colours": COLOURS,
        "city": vector_map.city,
        "drives": list(numbers),
        "summary": list(summary),
        "warnings": list(warnings),
        "changes": [layers.change_details(change) for change in changes],
        "projection": _projection(georeference, np.array(anchors)) if georeference and anchors else None,
        "totals": {
            "detections": max(detections, all_detections),
            "tracks": len(tracks),
            "paths": len(paths),
            "changes": len(changes),
        },
        "layers": {name: [line for line in items if line[2]] for name, items in drawn.items()},
        "given": {name: [line for line in items if line[2]] for name, items in given.items() if items},
    }
    # With no "<" left in the data, no name in it can end its script element.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    folder = resources.files(__package__)
    script = "\n".join((folder / "scripts" / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    page = (folder / "report.html").read_text("utf-8")
    path.write_text(page.replace("/*script*/", script).replace("/*data*/", text), "utf-8")


def _sample(tracks: Sequence[Track]) -> Sequence[Track]:
    return tracks[:: max(1, -(-len(tracks) // MAX_TRACKS))]


def _simplified(points: Points) -> Points:
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 3:
        return points
    return shapely.get_coordinates(
        shapely.LineString(points).simplify(_PATH_TOLERANCE, preserve_topology=False)
    )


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
    coefficients = np.linalg.lstsq(np.prod(grid[:, None] ** np.array(powers), axis=-1), lonlat, rcond=None)[0]
    return {
        "centre": centre.tolist(),
        "reach": reach,
        "powers": powers,
        "coefficients": coefficients.T.tolist(),
    }
