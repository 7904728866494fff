"""The lane graph of a map that has only unlinked centerlines."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.chains import runs
from csmap_jax.geometry.neighbours import components
from csmap_jax.geometry.polyline import Chain, interpolate, length
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.lane_graph.bounds import assemble
from csmap_jax.lane_graph.curves import advanced, lines_of, offsets, pose_at, poses_along, turn_between
from csmap_jax.lane_graph.junctions import conflicts
from csmap_jax.lane_graph.neighbours import cut_abreast
from csmap_jax.lane_graph.network import Edge, noded
from csmap_jax.records import VectorMap
from csmap_jax.records.lanes import LaneGraph

_SNAP = 0.3  # Metres between the end of a surveyed lane and the start of its successor.
_OVERLAP = 20.0  # Metres. Centerlines that begin together and are still together here are whole routes.
_LONGEST_LINK = 70.0  # Metres.


def from_centerlines(vector_map: VectorMap) -> LaneGraph:
    """Connects the map's `centerline`s, and bounds them by its dividers and boundaries where it has any.

    A lane follows another if it starts at that one's end. Whole routes are merged where they overlap.
    """
    lines = lines_of(vector_map, "centerline")
    if not lines:
        return LaneGraph(city=vector_map.city)
    lines.sort(key=lambda pair: -pair[0].drives)
    curves = _snapped([xyz for _, xyz in lines])
    edges = [Edge(xyz, None, x.confidence, x.drives) for (x, _), xyz in zip(lines, curves, strict=True)]
    starts = [interpolate(xyz[:, :2], np.array([0, _OVERLAP])) for xyz in curves if len(xyz) > 2 * _OVERLAP]
    if lines[0][0].drives or KDTree(np.reshape(starts, (-1, 4))).query_pairs(0.05):
        edges = noded(list(_merged(edges)))
    edges = _with_turns([edge for edge in edges if length(edge.points) > 1e-3])
    return assemble(cut_abreast(edges, vector_map), vector_map, undriven="surveyed")


def _merged(routes: Sequence[Edge]) -> Iterator[Edge]:
    """Gives each stretch that routes share to the first of them. Others fork from it and merge into it."""
    poses = poses_along(*(edge.points for edge in routes))
    route, _ = ragged_range(np.array([len(edge.points) for edge in routes]))
    a, b = KDTree(poses[:, :2]).query_pairs(0.6, output_type="ndarray").T
    _, aside, cosine = offsets(poses[a], poses[b])
    same, owner = (np.abs(aside) < _SNAP) & (cosine > 0.97) & (route[a] != route[b]), np.arange(len(poses))
    np.minimum.at(owner, b[same], a[same])
    while (owner != owner[owner]).any():
        owner = owner[owner]
    for number, edge in enumerate(routes):
        nodes = owner[route == number]
        for run in runs(route[nodes] == number):
            yield replace(edge, points=poses[nodes[max(run.start - 1, 0) : run.stop + 1], :3])


def _snapped(curves: Sequence[Chain]) -> list[Chain]:
    poses = np.array([pose_at(curve, end, baseline=1) for curve in curves for end in (0, -1)])
    pairs = KDTree(np.nan_to_num(poses[:, :3]) * [1, 1, 0.1]).query_pairs(_SNAP, output_type="ndarray")
    labels = components(len(poses), pairs[poses[pairs, 3:].prod(axis=1).sum(axis=1) > 0])
    # The tiny shift keeps the two directions of a single-track road apart.
    nodes = advanced(poses[np.unique(labels, return_index=True)[1]], 1e-6)[labels, :3].reshape(-1, 2, 3)
    return [np.vstack([start, curve[1:-1], end]) for curve, (start, end) in zip(curves, nodes, strict=True)]


def _with_turns(edges: Sequence[Edge]) -> list[Edge]:
    """Marks junction links: short lanes that cross another, or fork or merge where one of them turns."""
    turns = [turn_between(pose_at(e.points, 0, 1), pose_at(e.points, -1, 1)) for e in edges]
    meeting, marked = defaultdict(list), []
    for edge, turn in zip(edges, turns, strict=True):
        meeting["fork", edge.start].append(turn)
        meeting["merge", edge.end].append(turn)
    turning = {key for key, some in meeting.items() if len(some) > 1 and set(some) != {"straight"}}
    crossings = KDTree(conflicts([edge.points[2:-2] for edge in edges if len(edge.points) > 5])[:, :2])
    for edge, turn in zip(edges, turns, strict=True):
        crosses = crossings.query(edge.points[:, :2])[0].min() < 1.2
        forks = turning & {("fork", edge.start), ("merge", edge.end)}
        marked.append(
            replace(edge, turn=turn) if (crosses or forks) and len(edge.points) < _LONGEST_LINK else edge
        )
    return marked
