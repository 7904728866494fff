"""Makes a survey's linked lanes meet exactly, as a `LaneGraph` promises and Lanelet2 needs."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from csmap_jax.geometry.lanes import curve_of, midline
from csmap_jax.geometry.polyline import arc_length
from csmap_jax.records.lanes import SIDES, Bound, Lane, LaneGraph

_SHORTEST_LANE = 0.2  # Metres, like the other distances here.
_TOUCHING = 0.15
_SAME_CORNER = 1.0
_LONGEST_GAP = 10.0
_EASING = 20.0


def predecessors(lanes: Sequence[Lane]) -> list[list[int]]:
    before: list[list[int]] = [[] for _ in lanes]
    for number, after in _links(lanes):
        before[after].append(number)
    return before


def linked_where_touching(lanes: Sequence[Lane]) -> list[Lane]:
    """Links each lane that has no successor to those of its kind that start on its last corners."""

    def corners(end: int) -> np.ndarray:
        rows = [[*curve_of(x.left)[end], *curve_of(x.right)[end], x.for_vehicles] for x in lanes]
        return np.reshape(rows, (-1, 7))

    touching = KDTree(corners(0)).query_ball_point(corners(-1), _TOUCHING, p=np.inf)
    return [
        replace(lane, successors=lane.successors or tuple(sorted(set(found) - {number})))
        for number, (lane, found) in enumerate(zip(lanes, touching, strict=True))
    ]


def joined_up(lanes: Sequence[Lane]) -> tuple[Lane, ...]:
    """Moves the ends at each link to their mean. Links lead past the lanes that are too short to keep."""
    lanes = _with_own_bounds(_without_slivers(lanes))
    spare = _unused_ids(lanes)
    strands = [(x.left, x.right, Bound(next(spare), x.centerline, "virtual", x.heights)) for x in lanes]
    lines = {line.id: line.forward() for three in strands for line in three}
    ends = DisjointSet(itertools.product(lines, (0, -1)))
    for number, after in _links(lanes):
        for ending, starting in zip(strands[number], strands[after], strict=True):
            ends.merge((ending.id, ending.backward - 1), (starting.id, -starting.backward))
    places: dict[tuple[int, int], np.ndarray] = {}
    for members in ends.subsets():
        places |= dict.fromkeys(members, np.mean([curve_of(lines[n])[end] for n, end in sorted(members)], 0))
    lines = {n: _eased(line, places[n, 0], places[n, -1]) for n, line in lines.items()}
    moved = ([lines[x.id].reversed() if x.backward else lines[x.id] for x in three] for three in strands)
    return tuple(
        replace(lane, left=left, right=right, centerline=centre.points, heights=centre.heights)
        for lane, (left, right, centre) in zip(lanes, moved, strict=True)
    )


def _unused_ids(lanes: Sequence[Lane]) -> Iterator[int]:
    return itertools.count(1 + max((abs(b.id) for lane in lanes for b in lane.bounds), default=0))


def _links(lanes: Sequence[Lane]) -> Iterator[tuple[int, int]]:
    return ((number, after) for number, lane in enumerate(lanes) for after in lane.successors)


def _without_slivers(lanes: Sequence[Lane]) -> list[Lane]:
    slivers = {number for number, lane in enumerate(lanes) if lane.length < _SHORTEST_LANE}

    def onward(lane: Lane) -> Lane:
        reached = list(lane.successors)
        for number in reached:
            reached += [n for n in lanes[number].successors if number in slivers and n not in reached]
        near = (
            n for n in reached if np.hypot(*(lanes[n].centerline[0] - lane.centerline[-1])) < _LONGEST_GAP
        )
        return replace(lane, successors=tuple(dict.fromkeys(near)))

    kept = (number for number in range(len(lanes)) if number not in slivers)
    return list(LaneGraph(tuple(map(onward, lanes))).subset(kept).lanes)


def _with_own_bounds(lanes: list[Lane]) -> list[Lane]:
    """Where a lane tapers into a wider one, its bound leaves its neighbour's and bends to that lane's."""
    ids = _unused_ids(lanes)

    def width(at: tuple[int, int]) -> float:
        return np.hypot(*(lanes[at[0]].left.points[at[1]] - lanes[at[0]].right.points[at[1]]))

    for (number, after), side in itertools.product(list(_links(lanes)), SIDES):
        (narrow, end), (wide, other_end) = sorted([(number, -1), (after, 0)], key=width)
        bound = getattr(lanes[narrow], side)
        ends, target = curve_of(bound)[[0, -1]], curve_of(getattr(lanes[wide], side))[other_end]
        if np.hypot(*(ends[end] - target)[:2]) > _SAME_CORNER:
            ends[end] = target
            changes: dict[str, Any] = {side: replace(_eased(bound, *ends), id=next(ids), backward=False)}
            bent = replace(lanes[narrow], **changes)
            points, heights = midline(bent.left, bent.right)
            lanes[narrow] = replace(bent, centerline=points, heights=heights)
    for (number, lane), (side, opposite) in itertools.product(enumerate(lanes), (SIDES, SIDES[::-1])):
        other = getattr(lane, f"{side}_neighbour")
        if other is not None and not _shared(getattr(lanes[other], opposite), getattr(lane, side)):
            changes = {f"{side}_neighbour": None}
            lanes[number] = replace(lanes[number], **changes)
    return lanes


def _shared(one: Bound, other: Bound) -> bool:
    return (one.id, one.backward) == (other.id, other.backward)


def _eased(line: Bound, first: np.ndarray, last: np.ndarray) -> Bound:
    """The line with these ends. The shift of each fades along it."""
    curve, along = curve_of(line), arc_length(line.points)
    reach = np.clip(along[-1], 1e-9, _EASING)
    shifts = first - curve[0], last - curve[-1]
    for shift, distance in zip(shifts, (along, along[-1] - along), strict=True):
        curve += np.maximum(1 - distance / reach, 0)[:, None] * shift
    curve[0], curve[-1] = first, last
    return replace(line, points=curve[:, :2], heights=None if line.heights is None else curve[:, 2])
