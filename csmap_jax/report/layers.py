"""The lines that the report draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from csmap_jax.geometry.poses import to_world
from csmap_jax.pictures.style import support_weights
from csmap_jax.records import Drive, MapLine
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.records.quality import Quality
from csmap_jax.report.items import FURTHEST, RESOLUTION, Item, height_range, item, metres, time_text

DriveNumbers = Mapping[str, int]  # by name
_RING = np.exp(1j * np.linspace(0, 2 * np.pi, 33)).view(float).reshape(-1, 2)
_FAULTS = {"dead_end": "dead end", "no_entry": "no way in", "head_on": "meets a lane head-on"}


def map_items(lines: Sequence[MapLine], numbers: DriveNumbers, *, by_support: bool = False) -> list[Item]:
    """With `by_support`, lines that more vehicles support are drawn wider."""
    items = []
    for line, weight in zip(lines, support_weights([line.drives for line in lines]), strict=True):
        paint = {name: value for name in ("marking", "colour") if (value := getattr(line, name))}
        details = {"id": line.id, "source": line.source, "drives": line.drives, "length": metres(line.points)}
        details |= {"height": height_range(line.heights), **paint, **line.properties}
        hints = paint | {"seenBy": [numbers[name] for name in line.seen_by]}
        hints |= {"weight": round(float(weight), 2)} if by_support else {}
        items.append(item(line.class_name, line.points, line.confidence, details, **hints))
    return items


def lane_items(graph: LaneGraph, *, routable: bool) -> list[Item]:
    items, weights = [], support_weights([lane.support for lane in graph.lanes])
    for index, (lane, weight) in enumerate(zip(graph.lanes, weights, strict=True)):
        if lane.routable == routable:
            details = {
                "id": lane.id or index,
                "source": lane.source,
                "vehicles": lane.support,
                "length": metres(lane.centerline),
                "height": height_range(lane.heights),
                "turn": lane.turn,
                "bounds": [side.marking or side.kind for side in (lane.left, lane.right)],
            }
            beside = {"left neighbour": lane.left_neighbour, "right neighbour": lane.right_neighbour}
            links = {"successors": list(map(int, lane.successors))}
            links |= {name: [int(other)] for name, other in beside.items() if other is not None}
            hints = {"weight": round(float(weight), 2), "lane": index, "links": links}
            items.append(item("centerline", lane.centerline, lane.confidence, details, **hints))
    return items


def virtual_bound_items(graph: LaneGraph) -> list[Item]:
    """The bounds of routable lanes that follow no mapped line, outside junctions."""
    lanes = [lane for lane in graph.lanes if lane.routable and not lane.turn]
    bounds = {side.id: side for lane in lanes for side in (lane.left, lane.right)}
    return [item(None, bound.points) for bound in bounds.values() if bound.kind == "virtual"]


def quality_items(quality: Quality) -> list[Item]:
    items = []
    for one in quality.stretches:
        spread, age = (
            None if value is None else round(value, 2) for value in (one.disagreement, one.age_days)
        )
        details = {"line": one.line.id, "drives": one.drives, "disagreement (m)": spread, "age (days)": age}
        items.append(
            item(
                one.line.class_name, one.points[::2], None, details, drives=one.drives, spread=spread, age=age
            )
        )
    return items


def listed_items(quality: Quality) -> dict[str, list[Item]]:
    """The places to drive again and the faults, each as a ring with its row's text."""

    def ring(xy: tuple[float, float], radius: float, title: str, note: str, **details: Any) -> Item:
        return item(None, xy + radius * _RING, None, {"why": title, **details}, title=title, note=note)

    return {
        "places": [
            ring(one.xy, 25, one.reason, f"{one.need:.0f}", need=round(one.need)) for one in quality.places
        ],
        "faults": [
            ring(one.xy, 3, _FAULTS[one.kind], "a drive ends here" * one.at_edge, lane=one.lane)
            for one in quality.faults
        ],
    }


def detection_items(drives: Sequence[Drive], numbers: DriveNumbers, stride: int) -> list[Item]:
    """Every `stride`-th detection, in world coordinates."""
    items, passed = [], 0
    for drive in drives:
        with np.errstate(invalid="ignore", over="ignore"):
            world = to_world(drive.points, drive.poses[np.repeat(drive.frame_of, np.diff(drive.offsets))])
        # A whole drive is encoded at once, since there are too many detections to call `item` on each.
        usable = np.all(np.abs(world) < FURTHEST, axis=1)
        whole = np.rint(world[usable] / RESOLUTION).astype(np.int64)
        offsets = np.r_[0, np.cumsum(usable)][drive.offsets]
        steps, firsts = np.diff(whole, axis=0, prepend=0), offsets[offsets < len(whole)]
        steps[firsts] = whole[firsts]
        scores, times = np.nan_to_num(drive.scores).round(3).tolist(), list(map(time_text, drive.times))
        for index in range(-passed % stride, len(scores), stride):
            own = steps[offsets[index] : offsets[index + 1]].ravel().tolist()
            details, hints = {"time": times[drive.frame_of[index]]}, {"drive": numbers[drive.name]}
            items.append([drive.schema.names[drive.classes[index]], scores[index], own, details, hints])
        passed += len(scores)
    return items
