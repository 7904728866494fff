"""Finds what lies near what, and groups or thins out items by such pairs."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from csmap_jax.geometry.levels import apart

_CLASS_GAP = 1e3  # metres between the classes on a third axis, so that one search tree serves them all
_CANDIDATES = 8  # nearest places among which one on the same level is looked for

Places = Float[np.ndarray, "_n 4"]  # x, y, the class on its own axis, and the height or NaN


def places_of(points: Float[np.ndarray, "n 3"], classes: Int[np.ndarray, "n"]) -> Places:
    return np.c_[points[:, :2], classes * _CLASS_GAP, points[:, 2]]


def nearest(
    places: Places, among: Places, reach: float, tree: KDTree | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The distance to the nearest place of the same class and level, and its index. Else infinity and -1.

    `tree` is `KDTree(among[:, :3])`, for a caller that searches many times.
    """
    tree, heights = tree or KDTree(among[:, :3]), np.r_[among[:, 3], np.nan]
    distance, index = tree.query(places[:, :3], distance_upper_bound=reach)
    if len(again := np.flatnonzero(apart(heights[index] - places[:, 3]))):
        distances, near = tree.query(places[again, :3], _CANDIDATES, distance_upper_bound=reach)
        distances[apart(heights[near] - places[again, 3:])] = np.inf
        distance[again], index[again] = distances.min(1), near[np.arange(len(near)), distances.argmin(1)]
    return distance, np.where(np.isfinite(distance), index, -1)


def near_pairs(points: np.ndarray, others: KDTree, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the points and of the tree's points that are within `reach` of each other."""
    pairs = KDTree(points[:, : others.m]).sparse_distance_matrix(others, reach, output_type="ndarray")
    return pairs["i"], pairs["j"]


def components(count: int, pairs: Sequence[Sequence[int]] | np.ndarray) -> Int[np.ndarray, "_"]:
    """A label for each of `count` items, the same for those that the pairs connect."""
    a, b = np.array(pairs, int).reshape(-1, 2).T
    return connected_components(sparse.coo_array((np.ones(len(a)), (a, b)), (count, count)), False)[1]


def strongest(count: int, rivals: Int[np.ndarray, "_pairs 2"]) -> Bool[np.ndarray, "_"]:
    """Non-maximum suppression of items that are sorted strongest first, as is each pair of `rivals`."""
    weaker = sparse.csr_array((np.ones(len(rivals)), tuple(rivals.T)), (count + 1,) * 2)
    kept = np.ones(count, bool)
    for number in range(count):
        if kept[number]:
            kept[weaker.indices[weaker.indptr[number] : weaker.indptr[number + 1]]] = False
    return kept
