"""Finds junctions: the places where flows of traffic cross, fork or merge, and the rings of roundabouts."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points, tangents
from csmap_jax.geometry.vectors import unit
from csmap_jax.topology.flow import BUSY, flow_cells

_CELL = 2.5  # Metres.
_CONFLICT = np.cos(np.radians(35))  # Flows that meet at a wider angle, and not head on, cross or fork.
# Metres across and along their mean heading within which two flows meet. The width finds tangential forks.
_ACROSS, _ALONG = 6.0, 2.0
_LINK = 25.0  # Metres. Conflicts closer than this belong to one junction.
_OPPOSING = 15.0  # Metres within which opposing traffic makes a road two-way.
_SMALLEST_RING = 15.0  # Metres across.


def find_junctions(
    curves: Sequence[Points], anchor: np.ndarray | None = None, max_size: float = 135.0
) -> list[Points]:
    """For each junction, the positions at which its flows conflict. A whole roundabout is one junction.

    Args:
        curves: Directed tracks or lanes, with a point about every metre.
        anchor: The origin of the grid on which traffic is counted.
        max_size: The largest width of a junction, in metres. A longer chain of conflicts is split.
    """
    points, headings = np.concatenate(curves), np.concatenate([tangents(curve) for curve in curves])
    cell_of, poses = flow_cells(points, headings, _CELL, points.min(0) if anchor is None else anchor)
    steps = np.column_stack([cell_of[:-1], cell_of[1:]])
    steps = np.delete(steps, np.cumsum([len(curve) for curve in curves])[:-1] - 1, axis=0)
    steps = steps[steps[:, 0] != steps[:, 1]]
    passes = np.bincount(steps[:, 1], minlength=len(poses))

    # Beside busy traffic, a cell that one vehicle crossed is not evidence of a road.
    pairs = KDTree(poses[:, :2]).query_pairs(_ACROSS, output_type="ndarray")
    busiest = passes.copy()
    np.maximum.at(busiest, pairs.ravel(), passes[pairs[:, ::-1]].ravel())
    trusted = (passes > 1) | (busiest < BUSY)

    pairs, steps = (links[trusted[links].all(axis=1)] for links in (pairs, steps))
    a, b = poses[pairs[:, 0]], poses[pairs[:, 1]]
    abreast = np.abs(((a - b)[:, :2] * unit((a + b)[:, 2:])).sum(-1)) < _ALONG
    in_junction = _on_ring(poses, steps, max_size)
    in_junction[pairs[abreast & (np.abs((a * b)[:, 2:].sum(-1)) < _CONFLICT)]] = True
    return _linked(poses[in_junction, :2], _LINK, max_size) if in_junction.any() else []


def _on_ring(
    poses: Float[np.ndarray, "cells 4"], steps: Int[np.ndarray, "steps 2"], max_size: float
) -> Bool[np.ndarray, "cells"]:
    """Cells on a small one-way circuit: a strongly connected component of the graph of one-way cells."""
    scale = np.array([1, 1, 2 * _OPPOSING, 2 * _OPPOSING])
    opposed = KDTree(poses * scale).query(poses * scale * [1, 1, -1, -1], distance_upper_bound=_OPPOSING)[0]
    steps = steps[np.isinf(opposed)[steps].all(axis=1)]
    graph = coo_array((np.ones(len(steps)), tuple(steps.T)), shape=(len(poses), len(poses)))
    count, labels = connected_components(graph.tocsr(), connection="strong")
    low, high = np.full((count, 2), np.inf), np.full((count, 2), -np.inf)
    np.minimum.at(low, labels, poses[:, :2])
    np.maximum.at(high, labels, poses[:, :2])
    return ((high - low > _SMALLEST_RING) & (high - low < max_size))[labels].min(axis=1)


def _linked(places: Points, link: float, max_size: float) -> list[Points]:
    """Single-linkage clusters. One that is too wide is clustered again with a shorter link."""
    tree = KDTree(places)
    count, labels = connected_components(tree.sparse_distance_matrix(tree, link), directed=False)
    junctions: list[np.ndarray] = []
    for group in (places[labels == label] for label in range(count)):
        too_wide = np.ptp(group, axis=0).max() > max_size and link > 2 * _CELL
        junctions += _linked(group, 0.7 * link, max_size) if too_wide else [group]
    return junctions
