"""The lines that the report draws, and the form in which its scripts take them."""

import datetime
import functools
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import shapely

from csmap_jax.formats.changes import changes_document
from csmap_jax.geometry.polyline import Points, length, spread
from csmap_jax.geometry.ragged import evenly
from csmap_jax.pictures.style import FURTHEST, shown_detections, support_weights
from csmap_jax.records import Change, Drive, MapLine
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.records.quality import Quality

# The points, a class, a confidence or None, the details shown on a click, and hints for the scripts.
Item = tuple[Points, str | None, float | None, dict[str, str], dict[str, Any]]
DriveNumbers = Mapping[str, int]  # by name
RESOLUTION = 0.01  # metres
_CALENDAR_SECONDS = (1e8, 1e10)  # Times in this range are taken for Unix times.
_RING = np.exp(1j * np.linspace(0, 2 * np.pi, 33)).view(float).reshape(-1, 2)
_NEAR = 3.0  # metres from a change's lines, within which a detection is its evidence
_MOST_EVIDENCE = 60  # detections of one change
_VOTES = "seen in {frames_saw} frames of {drives_saw} drives, missed in {frames_missed} of {drives_missed}"
_FAULTS = {"dead_end": "dead end", "no_entry": "no way in", "head_on": "meets a lane head-on"}


def item(
    points: Points, name: str | None = None, score: float | None = None, details: Any = (), **hints: Any
) -> Item:
    return points, name, None if score is None else round(float(score), 3), as_text(dict(details)), hints


def packed(items: Sequence[Item]) -> list[Any]:
    """Stores each point as whole steps from the one before. Faulty points are left out."""
    points = np.concatenate([np.zeros((0, 2)), *(one[0] for one in items)])
    usable = (np.abs(points) < FURTHEST).all(axis=1)
    offsets = np.r_[0, np.cumsum(usable)][np.cumsum([0, *(len(one[0]) for one in items)])]
    whole = np.rint(points[usable] / RESOLUTION).astype(np.int64)
    steps, firsts = np.diff(whole, axis=0, prepend=0), offsets[offsets < len(whole)]
    steps[firsts] = whole[firsts]
    flat, spans = steps.ravel(), pairwise((2 * offsets).tolist())
    return [(*one[1:3], flat[a:b], *one[3:]) for one, (a, b) in zip(items, spans, strict=True) if b > a]


def as_text(details: Mapping[str, Any]) -> dict[str, str]:
    """Those that are None are left out."""
    listed = {name: x if isinstance(x, list | tuple) else [x] for name, x in details.items() if x is not None}
    return {str(name): ", ".join(map(str, values)) for name, values in listed.items()}


@functools.lru_cache(1)  # A frame's detections come together.
def time_text(seconds: float) -> str:
    if not _CALENDAR_SECONDS[0] < seconds < _CALENDAR_SECONDS[1]:
        return f"{seconds:.1f} s"
    return f"{datetime.datetime.fromtimestamp(seconds, datetime.UTC):%Y-%m-%d %H:%M:%S.%f}"[:-5] + " UTC"


def map_items(lines: Sequence[MapLine], numbers: DriveNumbers, *, by_support: bool = False) -> list[Item]:
    """With `by_support`, lines that more vehicles support are drawn wider."""
    items = []
    for line, weight in zip(lines, support_weights([line.drives for line in lines]), strict=True):
        paint = {name: value for name in ("marking", "colour") if (value := getattr(line, name))}
        details = {"id": line.id, "source": line.source, "drives": line.drives}
        details |= {**_size(line.points, line.heights), **paint, **line.properties}
        hints = paint | {"seenBy": [numbers[name] for name in line.seen_by]}
        hints |= {"weight": round(float(weight), 2)} if by_support else {}
        items.append(item(line.points, line.class_name, line.confidence, details, **hints))
    return items


def lane_items(graph: LaneGraph, *, routable: bool) -> list[Item]:
    items, weights = [], support_weights([lane.support for lane in graph.lanes])
    for index, lane in ((index, lane) for index, lane in enumerate(graph.lanes) if lane.routable == routable):
        sides = [side.marking or side.kind for side in lane.bounds]
        details = {
            "id": lane.id or index,
            "source": lane.source,
            "vehicles": lane.support,
            "bounds": sides,
            "turn": lane.turn,
            **_size(lane.centerline, lane.heights),
        }
        beside = {"left neighbour": lane.left_neighbour, "right neighbour": lane.right_neighbour}
        links = {"successors": list(map(int, lane.successors))}
        links |= {name: [int(other)] for name, other in beside.items() if other is not None}
        hints = {"weight": round(float(weights[index]), 2), "lane": index, "links": links}
        items.append(item(lane.centerline, "centerline", lane.confidence, details, **hints))
    return items


def _size(points: Points, heights: np.ndarray | None) -> dict[str, Any]:
    span = None if heights is None else f"{heights.min():.1f} to {heights.max():.1f} m"
    return {"length": f"{length(points):.1f} m", "height": span}


def virtual_bound_items(graph: LaneGraph) -> list[Item]:
    """The bounds of routable lanes that follow no mapped line, outside junctions."""
    bounds = {x.id: x for lane in graph.lanes if lane.routable and not lane.turn for x in lane.bounds}
    return [item(bound.points) for bound in bounds.values() if bound.kind == "virtual"]


def quality_items(quality: Quality) -> list[Item]:
    items = []
    for one in quality.stretches:
        gap, age = (None if x is None else round(x, 2) for x in (one.disagreement, one.age_days))
        details = {"line": one.line.id, "drives": one.drives, "disagreement (m)": gap, "age (days)": age}
        hints = {"drives": one.drives, "spread": gap, "age": age}
        items.append(item(one.points, one.line.class_name, None, details, **hints))
    return items


def quality_lists(quality: Quality) -> dict[str, Any]:
    """The places to drive again and the faults, each as a ring with its row's text."""

    def ring(xy: tuple[float, float], radius: float, title: str, note: str, **details: Any) -> Item:
        return item(xy + radius * _RING, details={"why": title, **details}, title=title, note=note)

    places = [ring(one.xy, 25, one.reason, f"{one.need:.0f}", need=round(one.need)) for one in quality.places]
    faults = [
        ring(x.xy, 3, _FAULTS[x.kind], "a drive ends here" * x.at_edge, lane=x.lane) for x in quality.faults
    ]
    return {"places": packed(places), "faults": packed(faults)}


def detection_items(drives: Sequence[Drive], numbers: DriveNumbers, most: int) -> list[Item]:
    items, scores = [], {drive: np.nan_to_num(drive.scores, posinf=0, neginf=0) for drive in drives}
    for drive, index, name, points in shown_detections(drives, most):
        score, details = scores[drive][index], {"time": time_text(drive.times[drive.frame_of[index]])}
        items.append(item(points, name, score, details, drive=numbers[drive.name]))
    return items


def change_items(changes: Sequence[Change]) -> list[Item]:
    """The old and the new line of each change, which refer to it by its index."""
    return [
        item(points, change.class_name, change.confidence, change=index, role=role)
        for index, change in enumerate(changes)
        for role, points in (("old", change.old), ("new", change.new))
        if points is not None
    ]


def review_data(
    changes: Sequence[Change], drives: Sequence[Drive], numbers: DriveNumbers, place: Georeference | None
) -> dict[str, Any]:
    """Each change's card, and the `collection` that the decided features are downloaded in."""
    collection, cards = changes_document(changes, place), []
    detections = [one[2:] for one in shown_detections(drives if changes else ())]
    tree = shapely.STRtree([shapely.LineString(points) for _, points in detections])
    for change, feature in zip(changes, collection.pop("features"), strict=True):
        lines = shapely.MultiLineString([points for points in (change.old, change.new) if points is not None])
        near = [detections[index] for index in np.sort(tree.query(lines, "dwithin", _NEAR))]
        evidence = [item(points, name) for name, points in near if name == change.class_name]
        middle = spread(change.points, 3)[1]
        lonlat = place and "{1:.7f}, {0:.7f}".format(*place.to_lonlat(middle))  # as web maps take them
        card = {
            "feature": feature,
            "title": f"{change.kind} {change.class_name}, {length(change.points):.1f} m",
            "details": _details(change),
            "seenBy": [numbers[name] for name in change.drives],
            "coordinates": lonlat or "{:.2f}, {:.2f}".format(*middle),
            "evidence": packed([evidence[rank] for rank in evenly(len(evidence), _MOST_EVIDENCE)]),
        }
        cards.append(card)
    return {"changes": cards, "collection": collection}


def _details(change: Change) -> dict[str, str]:
    times = dict.fromkeys(time_text(at) for at in (change.first_seen, change.last_seen) if np.isfinite(at))
    return as_text(
        {
            "moved by": f"{change.distance:.2f} m" if change.kind == "moved" else None,
            "old line": change.old_votes and _VOTES.format(**change.old_votes._asdict()),
            "new line": change.new_votes and _VOTES.format(**change.new_votes._asdict()),
            "paint": " ".join(filter(None, (change.colour, change.marking))) or None,
            "effect": change.effect,
            "not applied": change.withheld,
            "base map id": change.base_id,
            "when": " to ".join(times) or None,
        }
    )
