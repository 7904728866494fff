"""The lines that the report draws, encoded for its scripts."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from csmap_jax.geometry.polyline import Points, length
from csmap_jax.geometry.poses import to_world
from csmap_jax.pictures.style import support_weights
from csmap_jax.records import CLASSES, Change, Drive, MapLine
from csmap_jax.records.lanes import LaneGraph

# A class, a confidence or None, the points, the details shown on a click, and hints for drawing.
Item = list[Any]
RESOLUTION = 0.01  # metres. Each point is stored as whole steps of this from the point before.
_FURTHEST = 1e12
_CALENDAR_SECONDS = (1e8, 1e10)  # Times in this range are taken for Unix times.


def item(
    class_name: str,
    points: Points,
    confidence: float | None = None,
    details: Mapping[str, Any] | None = None,
    **hints: Any,
) -> Item:
    """One line. Points that are not finite are left out."""
    usable = points[np.all(np.abs(points) < _FURTHEST, axis=1)]
    steps = np.diff(np.rint(usable / RESOLUTION).astype(np.int64), axis=0, prepend=0)
    shown = {str(name): _text(value) for name, value in (details or {}).items() if value is not None}
    rounded = None if confidence is None else round(float(confidence), 3)
    return [class_name, rounded, steps.ravel().tolist(), shown, hints]


def map_items(lines: Sequence[MapLine], *, by_support: bool = False) -> list[Item]:
    """With `by_support`, lines that more vehicles support are drawn wider."""
    weights = support_weights([line.drives if by_support else 0 for line in lines])
    return [
        item(
            line.class_name,
            line.points,
            line.confidence,
            {"source": line.source, "drives": line.drives, "length": _metres(line.points), **line.properties},
            **({"weight": round(float(weight), 2)} if by_support else {}),
        )
        for line, weight in zip(lines, weights, strict=True)
    ]


def lane_items(graph: LaneGraph) -> list[Item]:
    items, weights = [], support_weights([lane.support for lane in graph.lanes])
    for index, (lane, weight) in enumerate(zip(graph.lanes, weights, strict=True)):
        details = {
            "lane": index,
            "source": lane.source,
            "vehicles": lane.support,
            "length": _metres(lane.centerline),
            "turn": lane.turn,
            "successors": lane.successors or "none",
            "left neighbour": lane.left_neighbour,
            "right neighbour": lane.right_neighbour,
            "bounds": (lane.left.kind, lane.right.kind),
        }
        hints = {"weight": round(float(weight), 2), "dashed": lane.source == "inferred"}
        items.append(item("centerline", lane.centerline, lane.confidence, details, **hints))
    return items


def virtual_bound_items(graph: LaneGraph) -> list[Item]:
    """The bounds that follow no mapped line, outside junctions."""
    bounds = {side.id: side for lane in graph.lanes if not lane.turn for side in (lane.left, lane.right)}
    return [item("bound", bound.points) for bound in bounds.values() if bound.kind == "virtual"]


def change_items(changes: Sequence[Change]) -> list[Item]:
    """The old and the new line of each change, which refer to it by its index."""
    return [
        item(change.class_name, points, change.confidence, change=index, role=role, dashed=role == "old")
        for index, change in enumerate(changes)
        for role, points in (("old", change.old), ("new", change.new))
        if points is not None
    ]


def change_details(change: Change) -> dict[str, Any]:
    return {
        "kind": change.kind,
        "class": change.class_name,
        "confidence": round(float(change.confidence), 3),
        "not applied": change.withheld,
        "length": _metres(next(points for points in (change.new, change.old) if points is not None)),
        "base map id": change.base_id,
        "drives": _text(change.drives),
        "first seen": _time(change.first_seen),
        "last seen": _time(change.last_seen),
    }


def detection_items(drives: Sequence[Drive], numbers: Mapping[str, int], stride: int) -> list[Item]:
    """Every `stride`-th detection, in world coordinates. `numbers` gives each drive's index by its name."""
    items, passed = [], 0
    for drive in drives:
        with np.errstate(invalid="ignore", over="ignore"):
            world = to_world(drive.points, drive.poses[np.repeat(drive.frame_of, np.diff(drive.offsets))])
        # A whole drive is encoded at once, since there are too many detections to call `item` on each.
        usable = np.all(np.abs(world) < _FURTHEST, axis=1)
        whole = np.rint(world[usable] / RESOLUTION).astype(np.int64)
        offsets = np.r_[0, np.cumsum(usable)][drive.offsets]
        steps, firsts = np.diff(whole, axis=0, prepend=0), offsets[offsets < len(whole)]
        steps[firsts] = whole[firsts]
        scores, times = np.nan_to_num(drive.scores).round(3).tolist(), [_time(time) for time in drive.times]
        for index in range(-passed % stride, len(scores), stride):
            own = steps[offsets[index] : offsets[index + 1]].ravel().tolist()
            details, hints = {"time": times[drive.frame_of[index]]}, {"drive": numbers[drive.name]}
            items.append([CLASSES[drive.classes[index]], scores[index], own, details, hints])
        passed += len(scores)
    return items


def _text(value: object) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def _metres(points: Points) -> str:
    return f"{length(points):.1f} m"


def _time(seconds: float) -> str:
    if not _CALENDAR_SECONDS[0] < seconds < _CALENDAR_SECONDS[1]:
        return f"{seconds:.1f} s"
    return f"{datetime.datetime.fromtimestamp(seconds, datetime.UTC):%Y-%m-%d %H:%M:%S.%f}"[:-5] + " UTC"
