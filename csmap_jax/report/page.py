"""`report.html`: the results and their inputs in one page that needs no network."""

import json
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from csmap_jax.geometry.polyline import Points, length
from csmap_jax.geometry.poses import to_world
from csmap_jax.records import CLASSES, Drive, MapLine, Track, VectorMap

VERSION = 1
MAX_DETECTIONS = 40_000
MAX_TRACKS = 3_000
_FURTHEST = 1e12
_UNIT = 0.01  # Metres. Points are stored as whole steps of it from the one before.


def write_report(
    path: Path,
    vector_map: VectorMap,
    *,
    drives: Sequence[Drive] = (),
    all_detections: int = 0,
    tracks: Sequence[Track] = (),
    truth: VectorMap | None = None,
) -> None:
    """Past `MAX_DETECTIONS` or `MAX_TRACKS`, an even sample of them is shown, and the page says so."""
    results = [line for line in vector_map.lines if line.class_name in (*CLASSES, "centerline")]
    semantic = [line for line in results if line.class_name in CLASSES]
    detections = sum(len(drive.scores) for drive in drives)
    layers = {
        "detections": _detections(drives, max(1, -(-detections // MAX_DETECTIONS))),
        "tracks": [
            _item("track", track.xy, None, {"track": track.name})
            for track in tracks[:: max(1, -(-len(tracks) // MAX_TRACKS))]
        ],
        "truth": [_item(line.class_name, line.points, None, {}) for line in (truth.lines if truth else ())],
        "generated": [_result(line) for line in semantic if line.source == "generated"],
        "observed": [_result(line) for line in semantic if line.source == "observed"],
        "centerlines": [_result(line) for line in results if line.class_name == "centerline"],
    }
    data = {
        "version": VERSION,
        "unit": _UNIT,
        "city": vector_map.city,
        "drives": [drive.name for drive in drives],
        "totals": {"detections": max(detections, all_detections), "tracks": len(tracks)},
        "layers": {name: [item for item in items if item[2]] for name, items in layers.items()},
    }
    # With no "<" left in the data, no name in it can end its script element.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    page, script = (
        resources.files(__package__).joinpath(name).read_text("utf-8")
        for name in ("report.html", "report.js")
    )
    path.write_text(page.replace("/*script*/", script).replace("/*data*/", text), "utf-8")


def _item(class_name: str, points: Points, confidence: float | None, details: object) -> list[Any]:
    usable = points[np.all(np.abs(points) < _FURTHEST, axis=1)]
    steps = np.diff(np.rint(usable / _UNIT).astype(np.int64), axis=0, prepend=0)
    return [
        class_name,
        None if confidence is None else round(float(confidence), 3),
        steps.ravel().tolist(),
        details,
    ]


def _result(line: MapLine) -> list[Any]:
    details = {"source": line.source, "drives": line.drives, "length": f"{length(line.points):.1f} m"}
    for name, value in line.properties.items():
        details[name] = ", ".join(map(str, value)) if isinstance(value, list | tuple) else value
    return _item(line.class_name, line.points, line.confidence, {str(k): str(v) for k, v in details.items()})


def _detections(drives: Sequence[Drive], stride: int) -> list[list[Any]]:
    items, passed = [], 0
    for number, drive in enumerate(drives):
        with np.errstate(invalid="ignore", over="ignore"):
            world = to_world(drive.points, drive.poses[np.repeat(drive.frame_of, np.diff(drive.offsets))])
        usable = np.all(np.abs(world) < _FURTHEST, axis=1)
        units, offsets = (
            np.rint(world[usable] / _UNIT).astype(np.int64),
            np.r_[0, np.cumsum(usable)][drive.offsets],
        )
        steps, firsts = np.diff(units, axis=0, prepend=0), offsets[offsets < len(units)]
        steps[firsts] = units[firsts]
        scores = np.nan_to_num(drive.scores).round(3).tolist()
        for index in range(-passed % stride, len(scores), stride):
            own = steps[offsets[index] : offsets[index + 1]].ravel().tolist()
            items.append(
                [CLASSES[drive.classes[index]], scores[index], own, [number, int(drive.frame_of[index])]]
            )
        passed += len(scores)
    return items
