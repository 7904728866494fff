"""Finds what lies beside each lane, and cuts the lanes so that neighbours begin and end abreast."""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import median_filter

from csmap_jax.geometry.polyline import arc_length, interpolate
from csmap_jax.lane_graph.curves import Curves, lines_of, poses_along
from csmap_jax.lane_graph.network import MAX_SPACING, Edge
from csmap_jax.records import COLOURS, MARKINGS, VectorMap
from csmap_jax.records.schema import reversed_marking

KINDS = ("virtual", "divider", "boundary")
PAINTS = tuple(itertools.product(MARKINGS, COLOURS))
_MIN_SPACING = 2.0  # Metres between the middles of neighbouring lanes. Closer ones are forking or merging.
_NEAREST_LINE, _FURTHEST_LINE = 0.8, 3.8  # Metres from a lane's middle to a line that bounds it.
_STEADY = 9  # Points in the window that removes brief changes.
_ABREAST = 3  # Points within which an existing cut serves for a new one.


class Sides(NamedTuple):
    """What is to the left (column 0) and right (column 1) of each point of a lane."""

    kind: Int[np.ndarray, "n 2"]  # Indices into KINDS.
    paint: Int[np.ndarray, "n 2"]  # Indices into PAINTS, for the lane's direction.
    line: Float[np.ndarray, "n 2"]  # The distance to that line, or infinity.
    spacing: Float[np.ndarray, "n 2"]  # The distance to the neighbouring lane's middle, or infinity.
    neighbour: Int[np.ndarray, "n 2"]  # Its edge, or -1.
    point: Int[np.ndarray, "n 2"]  # Its point abreast of this one.
    same_way: Bool[np.ndarray, "n 2"]


def look_sideways(edges: Sequence[Edge], vector_map: VectorMap) -> list[Sides]:
    """Junction links have no neighbours, and lanes on two sides of a road boundary are not neighbours."""
    poses, sizes = poses_along(*(edge.points for edge in edges)), [len(edge.points) for edge in edges]
    on_road = np.array([edge.turn is None for edge in edges])
    roads = np.flatnonzero(on_road)
    lane = Curves([edges[number].points for number in roads.tolist()]).beside(poses, MAX_SPACING, 0.95)
    dividers = Curves.of(vector_map, "divider").beside(poses, MAX_SPACING, 0.85)
    divider = dividers.distance
    kerb = Curves.of(vector_map, "boundary").beside(poses, MAX_SPACING, 0.85).distance
    adjacent = (lane.distance > _MIN_SPACING) & (lane.distance < kerb) & np.repeat(on_road, sizes)[:, None]
    spacing = np.where(adjacent, lane.distance, np.inf)
    line = np.minimum(
        np.where((divider > _NEAREST_LINE) & np.repeat(on_road, sizes)[:, None], divider, np.inf), kerb
    )
    line[(line < _NEAREST_LINE) | (line > np.minimum(spacing - _NEAREST_LINE, _FURTHEST_LINE))] = np.inf
    kind = np.where(np.isinf(line), 0, np.where(line == kerb, 2, 1))
    neighbour = np.where(adjacent, np.append(roads, -1)[lane.curve], -1)
    painted = [line for line, _ in lines_of(vector_map, "divider")]
    paints = [
        [_paint(marking, x.colour) for marking in (reversed_marking(x.marking), x.marking)] for x in painted
    ]
    paint = np.array([*paints, [0, 0]])[dividers.curve, (dividers.cosine > 0).astype(int)] * (kind == 1)
    tables = kind, paint, line, spacing, neighbour, lane.point, lane.cosine > 0
    return [
        Sides(*parts) for parts in zip(*(np.split(t, np.cumsum(sizes)[:-1]) for t in tables), strict=True)
    ]


def _paint(marking: str | None, colour: str | None) -> int:
    return PAINTS.index((marking if marking in MARKINGS else None, colour if colour in COLOURS else None))


def _cut_at_stop_lines(edge: Edge, stops: Curves) -> list[Edge]:
    """The edge's parts, each with a point about every metre."""
    along = arc_length(edge.points)
    cuts = [0.0]
    for distance in stops.crossings(edge.points) if edge.turn is None else ():
        if cuts[-1] + 1 < distance < along[-1] - 1:
            cuts.append(distance)
    parts = (
        np.linspace(a, b, max(2, int(np.ceil(b - a)) + 1)) for a, b in itertools.pairwise([*cuts, along[-1]])
    )
    return [replace(edge, points=interpolate(edge.points, part)) for part in parts]


def cut_abreast(edges: Sequence[Edge], vector_map: VectorMap) -> list[Edge]:
    """Cuts at stop lines and where a neighbour or a line changes, and carries each cut across the road."""
    stops = Curves.of(vector_map, "stop_line")
    edges = [part for edge in edges for part in _cut_at_stop_lines(edge, stops)]
    sides = look_sideways(edges, vector_map)
    cuts = [{0, len(edge.points) - 1} for edge in edges]

    def spread(waiting: deque[tuple[int, int]]) -> None:
        while waiting:
            number, place = waiting.popleft()
            for other, index in zip(sides[number].neighbour[place], sides[number].point[place], strict=True):
                if other >= 0 and add(other, index, _ABREAST):
                    waiting.append((other, index))

    def add(number: int, place: int, room: int) -> bool:
        if free := all(abs(place - cut) >= room for cut in cuts[number]):
            cuts[number].add(place)
        return free

    spread(deque((number, place) for number, places in enumerate(cuts) for place in sorted(places)))
    for number, (edge, side) in enumerate(zip(edges, sides, strict=True)):
        states = median_filter(
            np.hstack([side.neighbour >= 0, side.kind, side.paint]), (_STEADY, 1), mode="mirror"
        )
        changes = 1 + np.flatnonzero(np.diff(states, axis=0).any(axis=1) & (edge.turn is None))
        # A ring needs two pieces, since a lanelet cannot follow itself.
        for place in [len(edge.points) // 2] * (edge.start == edge.end) + changes.tolist():
            if add(number, place, _STEADY // 2 + 1):
                spread(deque([(number, place)]))
    return [part for edge, places in zip(edges, cuts, strict=True) for part in edge.cut(places)]
