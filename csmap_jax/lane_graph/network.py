"""Directed centerlines before they have bounds. One follows another if it starts exactly at its end."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csmap_jax.geometry.chains import walk
from csmap_jax.geometry.polyline import Chain
from csmap_jax.lane_graph.curves import Curves, Pose, connect, pose_at
from csmap_jax.records.lanes import LaneSource, Turn

Node = tuple[float, float, int]

MAX_SPACING = 5.8  # Metres between the middles of neighbouring lanes.
_TAPER = 14  # Metres over which a lane merges into its neighbour.
_GOES_ON = 10  # Metres that the neighbour must run beyond that.
_MIN_TAPERED = 15  # Metres. A shorter lane is too uncertain to connect.


class Change(NamedTuple):
    """The place on a lane at which a vehicle changed to the lane on its left (side 0) or right (1)."""

    pose: Pose
    side: int


@dataclass(frozen=True, eq=False)
class Edge:
    """A centerline with a point about every metre. The other fields are as in `Lane`."""

    points: Chain
    turn: Turn | None = None
    confidence: float = 1.0
    support: float = 0
    status: str | None = None  # The solver's, on a link.
    source: LaneSource = "inferred"
    routes: tuple[int, ...] = ()
    own: bool = False  # A link that a mapping vehicle drove.
    routable: bool = True

    @property
    def start(self) -> Node:
        return _node(self.points[0])

    @property
    def end(self) -> Node:
        return _node(self.points[-1])

    def part(self, first: int, last: int) -> "Edge":
        return replace(self, points=self.points[first : last + 1])

    def cut(self, places: Iterable[int]) -> list["Edge"]:
        return [self.part(*ends) for ends in itertools.pairwise(sorted({0, *places, len(self.points) - 1}))]

    def reversed(self) -> "Edge":
        return replace(self, points=self.points[::-1])


def _node(point: np.ndarray) -> Node:
    return point[0], point[1], 0 if np.isnan(point[2]) else round(point[2])


def successors(edges: Sequence[Edge]) -> list[list[int]]:
    starting = defaultdict(list)
    for number, edge in enumerate(edges):
        starting[edge.start].append(number)
    return [starting.get(edge.end, []) for edge in edges]


def predecessors(edges: Sequence[Edge]) -> list[list[int]]:
    return successors([edge.reversed() for edge in edges])


def fused(edges: Sequence[Edge]) -> list[Edge]:
    """Joins the edges that follow each other outside junctions, with no fork or merge between them."""
    before, partner = predecessors(edges), np.full(2 * len(edges), -1)
    for number, after in enumerate(successors(edges)):
        if len(after) == 1 == len(before[after[0]]) and not (edges[number].turn or edges[after[0]].turn):
            partner[2 * number + 1], partner[2 * after[0]] = 2 * after[0], 2 * number + 1
    whole = []
    for entries, _ in walk(partner):
        parts = [edges[entry // 2] for entry in entries[:: -1 if entries[0] % 2 else 1]]
        points = np.vstack([parts[0].points[:1], *(part.points[1:] for part in parts)])
        status = next((part.status for part in parts if part.status), None)
        whole.append(replace(max(parts, key=lambda part: len(part.points)), points=points, status=status))
    return whole


def with_tapers(edges: Sequence[Edge], kerbs: Curves) -> list[Edge]:
    """Merges each lane that ends beside a continuing one into it, and forks each that begins beside one."""
    for _ in ("ends", "starts"):
        edges = [edge.reversed() for edge in _merged_ends(edges, kerbs)]
    return list(edges)


def _merged_ends(edges: Sequence[Edge], kerbs: Curves) -> list[Edge]:
    following = successors(edges)
    loose = [
        e for e, after in zip(edges, following, strict=True) if not after and len(e.points) > _MIN_TAPERED
    ]
    tips = np.reshape([pose_at(edge.points, -1, baseline=4) for edge in loose], (-1, 5))
    hits = Curves([edge.points for edge in edges]).beside(tips, MAX_SPACING, 0.9)
    cuts, tapers = defaultdict(list), []
    for edge, tip, distances, others, indices, cosines in zip(loose, tips, *hits, strict=True):
        for side in np.argsort(distances):
            if cosines[side] <= 0 or edges[others[side]].turn:
                continue
            points, place = edges[others[side]].points, indices[side] + _TAPER
            if following[others[side]] and _TAPER / 2 < len(points) - indices[side] <= _TAPER + 3:
                place = len(points) - 1
            elif place + (0 if following[others[side]] else _GOES_ON) >= len(points):
                continue
            if kerbs.free_length(curve := connect(tip, pose_at(points, place))) == np.inf:
                cuts[others[side]].append(place)
                tapers.append(Edge(curve, confidence=edge.confidence / 2, status="unrefined"))
                break
    return [part for number, edge in enumerate(edges) for part in edge.cut(cuts[number])] + tapers
