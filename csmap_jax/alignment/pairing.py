"""Chooses the pairs of segments to match. Their number is linear in the segments, however busy a road is."""

import numpy as np
from jaxtyping import Bool, Int
from scipy.spatial import KDTree

from csmap_jax.alignment.segments import Segments
from csmap_jax.config.alignment import AlignmentSettings

_CELL = 25.0  # metres
_REACH = 60.0  # metres between the centres of two local maps that may overlap
_REFERENCES = 4  # segments of a cell
_CANDIDATES = 32
_SAME_PASS = 100.0  # metres of travel within which a drive's segments are not matched to each other


def choose_pairs(segments: Segments, settings: AlignmentSettings) -> Int[np.ndarray, "pairs 2"]:
    """Each segment with its nearest reference segments of other passes, and with the base map.

    Each cell has a few reference segments: those with the best stated poses, and otherwise arbitrary ones.
    Plain nearest neighbours would pair drives that happen to share an error.
    """
    landmarks, count = segments.landmarks, len(segments.drive)
    weight = np.bincount(landmarks.segment, landmarks.weight, count)
    mapped = np.flatnonzero((weight > 0) & (segments.drive >= 0))
    if not len(mapped):
        return np.zeros((0, 2), int)
    sums = [
        np.bincount(landmarks.segment, landmarks.weight * axis, count)
        for axis in (landmarks.position.real, landmarks.position.imag)
    ]
    centres = np.stack(sums, axis=1) / np.maximum(weight, 1e-9)[:, None]

    cell = np.unique((centres[mapped] - centres[mapped[0]]) // _CELL, axis=0, return_inverse=True)[1].ravel()
    repeat = _rank(cell * count + segments.drive[mapped])
    sigma = np.nan_to_num(segments.sigma[mapped], nan=1.0).clip(0.1).round(1)
    order = np.lexsort((segments.priority[mapped], sigma, repeat))
    references = mapped[order][_rank(cell[order]) < _REFERENCES]

    distance, found = KDTree(centres[references]).query(
        centres[mapped], _CANDIDATES, distance_upper_bound=_REACH
    )
    row, column = np.nonzero(np.isfinite(distance))
    own, other = mapped[row], references[found[row, column]]
    own, other = (side[~_same_pass(segments, own, other)] for side in (own, other))
    # The nearest segment of each drive comes before the second nearest of any.
    order = np.argsort(_rank(own * count + segments.drive[other]), kind="stable")
    pairs = np.stack([own, other], axis=1)[order]
    wanted = np.where(np.isin(pairs[:, 0], references), settings.partners, np.ceil(settings.partners / 3))
    pairs = pairs[_rank(pairs[:, 0]) < wanted]
    with_base = [
        np.stack([mapped, np.full(len(mapped), base)], axis=1) for base in np.flatnonzero(segments.drive < 0)
    ]
    return np.unique(np.concatenate([np.sort(pairs, axis=1), *with_base]), axis=0)


def consecutive_pairs(segments: Segments, settings: AlignmentSettings) -> Int[np.ndarray, "pairs 2"]:
    """Each segment with the next of its drive. Their match measures the drift between them."""
    first = np.flatnonzero(
        (np.diff(segments.drive) == 0) & (np.diff(segments.time) < 2 * settings.segment_time)
    )
    return np.stack([first, first + 1], axis=1)


def _same_pass(segments: Segments, a: Int[np.ndarray, "n"], b: Int[np.ndarray, "n"]) -> Bool[np.ndarray, "n"]:
    """Neighbours in time share their pose error, so they say nothing of its size."""
    close = np.abs(segments.travelled[a] - segments.travelled[b]) < _SAME_PASS
    return (segments.drive[a] == segments.drive[b]) & close & (np.abs(a - b) <= 4)


def _rank(groups: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
    """How many earlier items are in each item's group."""
    order, rank = np.argsort(groups, kind="stable"), np.empty(len(groups), int)
    rank[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return rank
