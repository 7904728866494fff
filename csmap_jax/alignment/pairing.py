"""Chooses the pairs of segments to match. Their number is linear in the segments, however busy a road is."""

import zlib

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.segments import Segments
from csmap_jax.geometry import levels
from csmap_jax.geometry.ragged import group_means

_CELL = 25.0  # metres
_REACH = 80.0  # metres between the centres of two local maps that may overlap
_REFERENCES = 4  # segments of a cell
_CANDIDATES = 32
_SAME_PASS = 4  # segments of a drive within which it is not matched to itself
_TILES = 6  # of a base map that a segment may reach into


def choose_pairs(
    frames: Keyframes, segments: Segments, partners: tuple[int, int]
) -> Int[np.ndarray, "pairs 2"]:
    """Each segment with its nearest reference segments of other passes on its level, and with the base map.

    Each cell has a few reference segments: those with the best stated poses, and otherwise arbitrary ones.
    Plain nearest neighbours would pair drives that happen to share an error. `partners` has the most that a
    segment gets, and the most that a reference gets.
    """
    points, drive, count = segments.upright, segments.drive, len(segments.drive)
    owners, owner = np.unique(points.owner, return_inverse=True)
    middles = segments.poses * [1, 1, 0]
    middles[owners] += group_means(owner, np.c_[points.position.real, points.position.imag, points.height])
    middles, z = middles[:, :2], middles[:, 2]
    mapped, tiles = owners[drive[owners] >= 0], np.flatnonzero(drive < 0)

    def nearest(among: np.ndarray, most: int, reach: float) -> np.ndarray:
        distance, found = KDTree(middles[among]).query(middles[mapped], most, distance_upper_bound=reach)
        row, column = np.nonzero(np.isfinite(distance))
        own, other = mapped[row], among[found[row, column]]
        return np.column_stack([own, other])[~levels.apart(z[own] - z[other], distance[row, column])]

    cell = np.unique(middles[mapped] // _CELL, axis=0, return_inverse=True)[1].ravel()
    lots = np.array([zlib.crc32(path.name.encode(errors="replace")) for path in frames.paths])[drive[mapped]]
    sigma = np.nan_to_num(frames.sigma[segments.anchor[mapped]], nan=1.0).clip(0.1).round(1)
    order = np.lexsort((lots, sigma, _rank(cell * count + drive[mapped])))
    references = np.sort(mapped[order][_rank(cell[order]) < _REFERENCES])

    pairs = nearest(references, _CANDIDATES, _REACH)
    # Neighbours in time share their pose error, so they say nothing of its size.
    run = np.cumsum(~frames.follows)[segments.anchor]
    pairs = pairs[(run[pairs[:, 0]] != run[pairs[:, 1]]) | (np.abs(np.diff(pairs)[:, 0]) > _SAME_PASS)]
    # The nearest segment of each drive comes before the second nearest of any.
    pairs = pairs[np.argsort(_rank(pairs[:, 0] * count + drive[pairs[:, 1]]), kind="stable")]
    pairs = pairs[_rank(pairs[:, 0]) < np.where(np.isin(pairs[:, 0], references), *partners[::-1])]
    return np.unique(np.r_[np.sort(pairs, axis=1), nearest(tiles, _TILES, _REACH)], axis=0)


def _rank(groups: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
    """How many earlier items are in each item's group."""
    order, rank = np.argsort(groups, kind="stable"), np.empty(len(groups), int)
    rank[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return rank
