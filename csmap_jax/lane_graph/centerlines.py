"""The lane graph of given centerlines: the routes of `csmap lanes`, or the lanes of an HD map."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import interpolate, length, resample, tangents
from csmap_jax.lane_graph.bounds import assemble
from csmap_jax.lane_graph.curves import CROSSING, Curves, components, pose_at, turn_angle, turn_of
from csmap_jax.lane_graph.merging import RouteMerger
from csmap_jax.lane_graph.neighbours import line_curves
from csmap_jax.lane_graph.network import Edge, predecessors, successors, with_tapers
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import LaneGraph, LaneSource

_SNAP = 0.3  # Metres between the end of a surveyed lane and the start of its successor.
_OVERLAP = 20.0  # Metres. Centerlines that begin together and are still together here are whole routes.
_STUB = 15.0  # Metres. Forks, or merges, that are closer together become one.
_LONGEST_LINK = 70.0  # Metres.


def from_centerlines(vector_map: VectorMap) -> LaneGraph:
    """Connects the map's `centerline`s, and bounds them by its dividers and boundaries where it has any.

    Whole routes are merged where they overlap, and a route that ends beside another tapers into it. A
    surveyed lane follows another only if it starts at that one's end.
    """
    lines = [
        line for line in vector_map.lines if line.class_name == "centerline" and length(line.points) > 1e-3
    ]
    if not lines:
        return LaneGraph(city=vector_map.city)
    if not _are_routes(lines):
        return assemble(_with_turns(_snapped(lines)), vector_map)
    edges = _merged(lines)
    for _ in ("forks", "merges"):
        edges = [edge.reversed() for edge in _without_stubs(edges)]
    return assemble(with_tapers(_with_turns(edges), Curves(line_curves(vector_map, "boundary"))), vector_map)


def _are_routes(lines: Sequence[MapLine]) -> bool:
    long = [line.points for line in lines if length(line.points) > 2 * _OVERLAP]
    starts = np.reshape([interpolate(points, np.array([0.0, _OVERLAP])) for points in long], (-1, 4))
    return any(line.drives for line in lines) or bool(KDTree(starts).query_pairs(0.05))


def _snapped(lines: Sequence[MapLine]) -> list[Edge]:
    curves = [resample(line.points, 1.0) for line in lines]
    poses = np.array([pose_at(curve, end, baseline=1) for curve in curves for end in (0, -1)])
    pairs = KDTree(poses[:, :2]).query_pairs(_SNAP, output_type="ndarray")
    labels = components(len(poses), pairs[(poses[pairs[:, 0], 2:] * poses[pairs[:, 1], 2:]).sum(axis=1) > 0])
    first = poses[np.unique(labels, return_index=True)[1]]
    # The tiny shift keeps the two directions of a single-track road apart.
    nodes = (first[:, :2] + 1e-6 * first[:, 2:])[labels].reshape(-1, 2, 2)
    edges = [
        Edge(np.vstack([start, curve[1:-1], end]), source="surveyed", confidence=line.confidence)
        for line, curve, (start, end) in zip(lines, curves, nodes, strict=True)
    ]
    return [edge for edge in edges if length(edge.points) > 1e-3]


def _merged(lines: Sequence[MapLine]) -> list[Edge]:
    lines = sorted(lines, key=lambda line: -line.drives)
    graph, users = RouteMerger([line.points for line in lines]), defaultdict(list)
    for line, path in zip(lines, graph.paths, strict=True):
        for step in itertools.pairwise(path):
            users[step].append(line)
    edges = []
    for chain in graph.lanes():
        sharing = users[chain[0], chain[1]]
        support = sum(line.drives for line in sharing)
        source: LaneSource = "driven" if support else "surveyed"
        routes = sorted(
            line.properties["id"] for line in sharing if isinstance(line.properties.get("id"), int)
        )
        points, confidence = (
            np.array([graph.points[n] for n in chain]),
            max(line.confidence for line in sharing),
        )
        edges.append(Edge(points, None, source, confidence, support, tuple(routes)))
    return [edge for edge in edges if length(edge.points) > 1e-3]


def _without_stubs(edges: list[Edge]) -> list[Edge]:
    """Moves each fork that closely follows another back to it, so that a junction's links begin together."""
    while True:
        after, before = successors(edges), predecessors(edges)
        stubs = {
            number
            for number, edge in enumerate(edges)
            if length(edge.points) < _STUB
            and len(after[number]) > 1
            and before[after[number][0]] == [number]
            and any(len(after[previous]) > 1 for previous in before[number])
        }
        stubs -= {later for number in stubs for later in after[number]}
        if not stubs:
            return edges
        for number in stubs:
            for later in after[number]:
                points = np.vstack([edges[number].points[:-1], edges[later].points])
                edges[later] = replace(edges[later], points=points)
        edges = [edge for number, edge in enumerate(edges) if number not in stubs]


def _with_turns(edges: Sequence[Edge]) -> list[Edge]:
    """Marks junction links: short lanes that cross another, or fork or merge where one of them turns."""
    if not edges:
        return []
    turns = [turn_of(turn_angle(pose_at(e.points, 0, 1), pose_at(e.points, -1, 1))) for e in edges]
    meeting = defaultdict(list)
    for edge, turn in zip(edges, turns, strict=True):
        meeting["fork", edge.start].append(turn)
        meeting["merge", edge.end].append(turn)
    turning = {key for key, some in meeting.items() if len(some) > 1 and set(some) != {"straight"}}
    owner = np.concatenate([np.full(len(edge.points[2:-2]), n) for n, edge in enumerate(edges)])
    headings = np.concatenate([tangents(edge.points)[2:-2] for edge in edges])
    pairs = KDTree(np.concatenate([edge.points[2:-2] for edge in edges])).query_pairs(
        0.75, output_type="ndarray"
    )
    crossing = set(
        owner[pairs[np.abs((headings[pairs[:, 0]] * headings[pairs[:, 1]]).sum(axis=1)) < CROSSING]].flat
    )
    return [
        replace(edge, turn=turn)
        if (number in crossing or turning & {("fork", edge.start), ("merge", edge.end)})
        and length(edge.points) < _LONGEST_LINK
        else edge
        for number, (edge, turn) in enumerate(zip(edges, turns, strict=True))
    ]
