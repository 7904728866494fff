"""Directed centerlines before they have bounds. One follows another if it starts exactly at its end."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csmap_jax.geometry.chains import walk
from csmap_jax.geometry.polyline import Chain
from csmap_jax.lane_graph.curves import Curves, Pose, connect, pose_at
from csmap_jax.records.lanes import Turn

Node = tuple[float, float, int]

MAX_SPACING = 5.8  # Metres between the middles of neighbouring lanes.
_TAPER = 14  # Metres over which a lane merges into its neighbour.
_GOES_ON = 10  # Metres that the neighbour must run beyond that.
_MIN_TAPERED = 15  # Metres. A shorter lane is too uncertain to connect.
_REMNANT = 6  # Points. The end of a lane beyond its last link is dropped if it is no longer.


class Change(NamedTuple):
    """The place on a lane at which a vehicle changed to the lane on its left (side 0) or right (1)."""

    pose: Pose
    side: int


@dataclass(frozen=True, eq=False)
class Edge:
    """A centerline with a point about every metre. The other fields are as in `Lane`.

    Further columns of `points` are those of `directed_lanes`, and zero on a link.
    """

    points: Chain
    turn: Turn | None = None
    confidence: float = 1.0
    support: float = 0
    status: str | None = None  # The solver's, on a link.
    routes: tuple[int, ...] = ()
    own: bool = False  # A link that a mapping vehicle drove.
    routable: bool = True

    @property
    def start(self) -> Node:
        return _node(self.points[0])

    @property
    def end(self) -> Node:
        return _node(self.points[-1])

    def cut(self, places: Iterable[int]) -> list["Edge"]:
        ends = itertools.pairwise(sorted({0, *places, len(self.points) - 1}))
        return [replace(self, points=self.points[first : last + 1]) for first, last in ends]

    def reversed(self) -> "Edge":
        return replace(self, points=self.points[::-1])


def as_link(curve: Chain) -> Chain:
    return np.pad(curve, ((0, 0), (0, 3)))


def _node(point: np.ndarray) -> Node:
    return point[0], point[1], 0 if np.isnan(point[2]) else round(point[2])


def successors(edges: Sequence[Edge]) -> list[list[int]]:
    starting = defaultdict(list)
    for number, edge in enumerate(edges):
        starting[edge.start].append(number)
    return [starting.get(edge.end, []) for edge in edges]


def predecessors(edges: Sequence[Edge]) -> list[list[int]]:
    return successors([edge.reversed() for edge in edges])


def noded(edges: Sequence[Edge]) -> list[Edge]:
    """Cuts each edge at those of its points at which another starts or ends."""
    nodes = {node for edge in edges for node in (edge.start, edge.end)}
    return [part for e in edges for part in e.cut(n for n, xyz in enumerate(e.points) if _node(xyz) in nodes)]


def joined(path: Sequence[Edge]) -> Chain:
    return np.vstack([path[0].points[:1], *(edge.points[1:] for edge in path)])


def fused(edges: Sequence[Edge]) -> list[Edge]:
    """Joins the edges that follow each other outside junctions, with no fork or merge between them."""
    before, partner = predecessors(edges), np.full(2 * len(edges), -1)
    for number, after in enumerate(successors(edges)):
        if len(after) == 1 == len(before[after[0]]) and not (edges[number].turn or edges[after[0]].turn):
            partner[2 * number + 1], partner[2 * after[0]] = 2 * after[0], 2 * number + 1
    whole = []
    for entries, _ in walk(partner):
        parts = [edges[entry // 2] for entry in entries[:: -1 if entries[0] % 2 else 1]]
        status = next((part.status for part in parts if part.status), None)
        longest = max(parts, key=lambda part: len(part.points))
        whole.append(replace(longest, points=joined(parts), status=status))
    return whole


def connected(edges: Sequence[Edge], kerbs: Curves) -> list[Edge]:
    """The network of these lanes and links.

    A lane that ends beside a continuing one merges into it, and one that begins beside one forks from it.
    """
    for _ in ("ends", "starts"):
        edges = [edge.reversed() for edge in _without_loose_ends(fused(noded(edges)), kerbs)]
    return fused(noded(edges))


def _without_loose_ends(edges: Sequence[Edge], kerbs: Curves) -> Iterator[Edge]:
    following, others = successors(edges), Curves([edge.points for edge in edges])
    forking = {n for after in following if len(after) > 1 for n in after}

    def taper(tip: Pose) -> Chain | None:
        hits = zip(*(column[0] for column in others.beside(tip[None], MAX_SPACING, 0.9)), strict=True)
        for _, other, point, cosine in sorted(hits):
            points, needed = edges[other].points, _TAPER // 2 if following[other] else _TAPER + _GOES_ON
            if cosine > 0 and not edges[other].turn and point + needed < len(points):
                curve = connect(tip, pose_at(points, min(point + _TAPER, len(points) - 1)))
                if kerbs.free_length(curve) == np.inf:
                    return curve
        return None

    for number, edge in enumerate(edges):
        size, loose = len(edge.points), not following[number] and not edge.turn
        if not (loose and number in forking and size <= _REMNANT):
            yield edge
        if loose and size > _MIN_TAPERED and (curve := taper(pose_at(edge.points, -1, 4))) is not None:
            yield Edge(as_link(curve), confidence=edge.confidence / 2, status="unrefined")
