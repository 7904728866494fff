"""Tells roads on different levels apart, and splits stacked roads into sets that a flat method can map."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from csmap_jax.geometry import polyline
from csmap_jax.geometry.ragged import group_means

CLEARANCE = 3.0  # metres; a road that passes over another is higher than this
LONGEST_STEP = 50.0  # metres between two positions of a path; a longer step is a gap
_VOXEL = np.array([6.0, 6.0, 1.5])
_BESIDE = 20.0  # metres within which roads on different levels are in each other's view
_STEEPEST = 0.25  # grade of a street
_STEP, _RAMP = 0.5, 0.15  # the rise, in metres and for each metre between them, that parts a ramp from a road
_VIEW_HOPS = 4  # voxels along its road that a frame sees
_STRETCH = np.array([1.0, 1.0, 8.0])  # Height counts more than distance in finding a point's road.


def apart(rise: np.ndarray, run: np.ndarray | float = 0.0, grade: float = 0.05) -> np.ndarray:
    """Whether two heights, `run` metres apart in plan, are of different levels. False if one is NaN."""
    return np.abs(rise) > CLEARANCE + grade * run


def datum_offset(rises: Float[np.ndarray, "n"]) -> float:
    """The usual difference between two heights of the same places, or 0 if all are NaN.

    Those of stacked roads are left out, unless nearly all differ that much, as geoid and ellipsoid do.
    """
    rises = rises[np.isfinite(rises)]
    level = rises[~apart(rises)]
    return float(np.median(level if 4 * len(level) > len(rises) else rises)) if len(rises) else 0.0


def grades(path: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n"]:
    """The rise for each metre along a path, over 15 m on either side. 0 where there is too little path."""
    steps = np.diff(polyline.arc_length(path), prepend=0)[: len(path)]
    along = np.cumsum(np.where(steps > LONGEST_STEP, 1e3, steps))
    first, last = np.searchsorted(along, along - 15), np.searchsorted(along, along + 15, "right") - 1
    rise = np.nan_to_num(path[last, 2] - path[first, 2])
    return np.clip(rise / np.maximum(along[last] - along[first], 5.0), -_STEEPEST, _STEEPEST)


class Levels(NamedTuple):
    """Sets of roads in which none passes over another. They overlap on ramps, so that no result is cut."""

    nodes: Float[np.ndarray, "nodes 3"]  # on the paths
    depths: Float[np.ndarray, "levels nodes"]  # how far along the roads a node lies inside a level; 0 outside

    @property
    def number(self) -> int:
        return len(self.depths)

    def holds(self, points: Float[np.ndarray, "n 3"]) -> Bool[np.ndarray, "levels n"]:
        """The levels of the road nearest to each point. One with no height is in none where roads stack."""
        if self.number == 1:
            return np.ones((1, len(points)), bool)
        inside, known = self.depths > 0, np.isfinite(points[:, 2])
        held = np.zeros((self.number, len(points)), bool)
        near = KDTree(self.nodes * _STRETCH).query(points[known] * _STRETCH)[1]
        step = points[known] - self.nodes[near]
        held[:, known] = inside[:, near] & ~apart(step[:, 2], np.hypot(step[:, 0], step[:, 1]))
        held[0, ~known] = KDTree(self.nodes[~inside[0], :2]).query(points[~known, :2])[0] > _BESIDE
        return held

    def owner(self, points: Float[np.ndarray, "n 3"]) -> np.ndarray:
        """The one level whose result counts at each point: that which holds most of the road around it."""
        if self.number == 1:
            return np.zeros(len(points), int)
        distance, near = KDTree(self.nodes * _STRETCH).query(points * _STRETCH, min(8, len(self.nodes)))
        weights = np.exp((distance[:, :1] - distance) / 3)
        return (self.depths[:, near] * weights).sum(-1).round(6).argmax(0)


def find_levels(paths: Sequence[Float[np.ndarray, "_n 3"]]) -> Levels:
    """The levels of the roads that these paths follow, whose heights must agree. Usually there is one."""
    nodes, links = _road_graph(paths)
    a, b = KDTree(nodes[:, :2]).query_pairs(_BESIDE, output_type="ndarray").T
    rise, run = nodes[a, 2] - nodes[b, 2], np.hypot(*(nodes[a, :2] - nodes[b, :2]).T)
    over, beside = (
        sparse.csr_array(
            (np.ones(some.sum(), bool), tuple(np.where(rise > 0, [a, b], [b, a])[:, some])), links.shape
        )
        for some in (
            apart(rise) & (np.abs(rise) > _VOXEL[2] + _STEEPEST * run),
            np.abs(rise) > _STEP + _RAMP * run,
        )
    )
    if not over.nnz:
        return Levels(nodes, np.ones((1, len(nodes))))
    # A ramp stays apart from the road beside it down to its foot, where the heights alone would not tell.
    while (grown := (links @ over @ links) * beside).nnz > over.nnz:
        over = grown
    for _ in range(_VIEW_HOPS):
        over = links @ over @ links
    rivals, waiting, depths = (over + over.T).tocsr(), np.ones(len(nodes), bool), list[np.ndarray]()
    storey = np.sign(over.sum(1)) - np.sign(over.sum(0))
    while waiting.any():
        # A level takes the lowest roads that are in none yet, and then grows along them as far as it can.
        hops = _hops_from(waiting, links)
        inside, free = np.zeros(len(nodes), bool), hops <= 4 * _VIEW_HOPS
        for node in np.lexsort((nodes[:, 2], storey, hops)):
            if free[node]:
                inside[node] = True
                free[rivals.indices[rivals.indptr[node] : rivals.indptr[node + 1]]] = False
        depths.append(np.minimum(_hops_from(~inside, links), 2 * _VIEW_HOPS))
        waiting &= ~inside
    return Levels(nodes, np.array(depths))


def _road_graph(paths: Sequence[np.ndarray]) -> tuple[Float[np.ndarray, "nodes 3"], sparse.csr_array]:
    """A node in each voxel that the paths cross, linked to itself and to those that they go on to."""
    parts = [np.zeros((0, 3))]
    for path in paths:
        known = path[np.isfinite(path).all(1)]
        gaps = np.flatnonzero(np.diff(polyline.arc_length(known)) > LONGEST_STEP) + 1
        parts += [polyline.densify(part, _VOXEL[0] / 2) for part in np.split(known, gaps) if len(part)]
    points, part = np.concatenate(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
    voxels, node = np.unique(points // _VOXEL, axis=0, return_inverse=True)
    steps = np.stack([node[:-1], node[1:]])[:, np.diff(part) == 0]
    links = sparse.csr_array((np.ones(steps.shape[1], bool), tuple(steps)), (len(voxels),) * 2)
    return group_means(node, points), links + links.T + sparse.eye_array(
        len(voxels), dtype=bool, format="csr"
    )


def _hops_from(sources: Bool[np.ndarray, "nodes"], links: sparse.csr_array) -> Float[np.ndarray, "nodes"]:
    return dijkstra(links, indices=np.flatnonzero(sources), unweighted=True, min_only=True)
