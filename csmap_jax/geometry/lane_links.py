"""Makes a survey's linked lanes meet exactly, as a `LaneGraph` promises and Lanelet2 needs."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.lanes import Curve, heights_of, middle
from csmap_jax.geometry.neighbours import components
from csmap_jax.geometry.polyline import arc_length
from csmap_jax.geometry.ragged import group_means
from csmap_jax.records.lanes import SIDES, Bound, Lane, LaneGraph

_SHORTEST_LANE = 0.2  # Metres, like the other distances here.
_TOUCHING = 0.15
_SAME_CORNER = 1.0
_LONGEST_GAP = 10.0
_EASING = 20.0


def links_of(lanes: Sequence[Lane]) -> list[tuple[int, int]]:
    return [(number, after) for number, lane in enumerate(lanes) for after in lane.successors]


def linked_where_touching(lanes: Sequence[Lane]) -> list[Lane]:
    """Links each lane that has no successor to those of its kind that start on its last corners."""
    rows = [np.column_stack([x.left.xyz[[0, -1]], x.right.xyz[[0, -1]], [x.for_vehicles] * 2]) for x in lanes]
    first, last = np.nan_to_num(np.reshape(rows, (-1, 2, 7))).swapaxes(0, 1)
    touching = KDTree(first).query_ball_point(last, _TOUCHING, p=np.inf)
    return [
        lane if lane.successors else replace(lane, successors=tuple(sorted(set(found) - {number})))
        for number, (lane, found) in enumerate(zip(lanes, touching, strict=True))
    ]


def joined_up(lanes: Sequence[Lane]) -> tuple[Lane, ...]:
    """Moves the ends at each link to their mean. Links lead past the lanes that are too short to keep."""
    spare = itertools.count(1 + max((abs(b.id) for lane in lanes for b in lane.bounds), default=0))
    lanes = _with_own_bounds(_without_slivers(lanes), spare)
    strands = [(x.left, x.right, Bound(next(spare), x.centerline, "virtual", x.heights)) for x in lanes]
    lines = {line.id: line.forward() for three in strands for line in three}
    rows = {name: 2 * row for row, name in enumerate(lines)}  # of each line's start. Its end follows.
    meetings = [
        (rows[ending.id] + 1 - ending.backward, rows[starting.id] + starting.backward)
        for number, after in links_of(lanes)
        for ending, starting in zip(strands[number], strands[after], strict=True)
    ]
    groups = components(2 * len(lines), meetings)
    places = group_means(groups, np.reshape([line.xyz[[0, -1]] for line in lines.values()], (-1, 3)))[groups]
    lines = {name: _eased(lines[name], places[row : row + 2]) for name, row in rows.items()}
    moved = ([lines[x.id].reversed() if x.backward else lines[x.id] for x in three] for three in strands)
    return tuple(
        replace(lane, left=left, right=right, centerline=centre.points, heights=centre.heights)
        for lane, (left, right, centre) in zip(lanes, moved, strict=True)
    )


def _without_slivers(lanes: Sequence[Lane]) -> list[Lane]:
    kept = {number: None for number, lane in enumerate(lanes) if lane.length >= _SHORTEST_LANE}

    def onward(lane: Lane) -> Lane:
        reached = list(dict.fromkeys(lane.successors))
        for number in reached:
            reached += [n for n in lanes[number].successors if number not in kept and n not in reached]
        near = (n for n in reached if math.dist(lanes[n].centerline[0], lane.centerline[-1]) < _LONGEST_GAP)
        return replace(lane, successors=tuple(near))

    return list(LaneGraph(tuple(map(onward, lanes))).subset(kept).lanes)


def _with_own_bounds(lanes: list[Lane], ids: Iterator[int]) -> list[Lane]:
    """Where a lane tapers into a wider one, its bound leaves its neighbour's and bends to that lane's."""

    def width(at: tuple[int, int]) -> float:
        return math.dist(*(bound.points[at[1]] for bound in lanes[at[0]].bounds))

    for (number, after), (side, opposite) in itertools.product(links_of(lanes), (SIDES, SIDES[::-1])):
        (narrow, end), (wide, other_end) = sorted([(number, -1), (after, 0)], key=width)
        bound, target = getattr(lanes[narrow], side), getattr(lanes[wide], side)
        if math.dist(bound.points[end], target.points[other_end]) > _SAME_CORNER:
            ends = bound.xyz[[0, -1]]
            ends[end] = target.xyz[other_end]
            changes: dict[str, Any] = {side: replace(_eased(bound, ends), id=next(ids), backward=False)}
            bent = replace(lanes[narrow], **changes | {f"{side}_neighbour": None})
            centre = middle(bent.left.xyz, bent.right.xyz)
            lanes[narrow] = replace(bent, centerline=centre[:, :2], heights=heights_of(centre))
            changes = {f"{opposite}_neighbour": None}
            for other in [n for n, x in enumerate(lanes) if getattr(x, f"{opposite}_neighbour") == narrow]:
                lanes[other] = replace(lanes[other], **changes)
    return lanes


def _eased(line: Bound, ends: Curve) -> Bound:
    """The line with these two ends. The shift of each fades along it."""
    curve, along = line.xyz, arc_length(line.points)
    fades = np.maximum(1 - np.array([along, along[-1] - along]) / min(along[-1] + 1e-9, _EASING), 0)
    ends = np.where(np.isnan(ends), curve[[0, -1]], ends)
    curve += fades.T @ (ends - curve[[0, -1]])
    curve[[0, -1]] = ends
    return replace(line, points=curve[:, :2], heights=heights_of(curve))
