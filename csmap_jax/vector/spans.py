"""Clips detections to the pieces of the instances that they run along."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points, tangents
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.vectors import unit
from csmap_jax.vector.observations import Observations
from csmap_jax.vector.sampling import SPACING

POINTS = 12  # on every span
_MIN_ALIGNMENT = 0.6  # cosine between a sample and its spine; lines that merely cross it are excluded
_MAX_SKIP = 4  # samples missing, or spine points passed, within one span
_MIN_SAMPLES = 3


class Spans(NamedTuple):
    """Stretches of detections, each running the same way as its piece. Sorted by piece."""

    piece: Int[np.ndarray, "n"]
    detection: Int[np.ndarray, "n"]
    points: Float[np.ndarray, "n points 2"]
    weights: Float[np.ndarray, "n points"]  # in weighted metres
    parameters: Float[np.ndarray, "n points"]  # of their projections on the spine: -1 to 1 along the piece


def clip_to_pieces(
    observations: Observations,
    samples: Int[np.ndarray, "samples"],
    spines: Sequence[Points],
    pieces: Sequence[Int[np.ndarray, "_rows"]],
    reach: float,
) -> Spans:
    """Assigns each sample to the nearest spine within `reach` metres, and groups the samples into spans.

    `pieces` index the concatenated points of the spines.
    """
    points, directions = np.concatenate(spines), np.concatenate([tangents(spine) for spine in spines])
    owned = np.concatenate(pieces)
    used = np.unique(owned)
    distance, nearest = KDTree(points[used]).query(observations.xy[samples], distance_upper_bound=reach)
    samples, nearest = samples[np.isfinite(distance)], used[nearest[np.isfinite(distance)]]
    heading = _headings(observations, samples)
    aligned = np.abs(np.einsum("ij,ij->i", heading, directions[nearest])) > _MIN_ALIGNMENT
    samples, nearest = samples[aligned], nearest[aligned]

    beyond = np.einsum("ij,ij->i", observations.xy[samples] - points[nearest], directions[nearest]) / SPACING

    # Where pieces overlap, a sample goes to both.
    piece_of, rank_of = ragged_range(sizes := np.array([len(rows) for rows in pieces]))
    by_point = np.argsort(owned, kind="stable")
    bounds = np.searchsorted(owned[by_point], np.arange(len(points) + 1))
    source, nth = ragged_range(np.diff(bounds)[nearest])
    slots = by_point[bounds[nearest[source]] + nth]
    order = np.argsort(piece_of[slots], kind="stable")
    samples, piece, rank = samples[source][order], piece_of[slots][order], rank_of[slots][order]
    parameters = 2 * (rank + beyond[source][order]) / (sizes[piece] - 1) - 1

    detection = observations.detection_of[samples]
    begins = np.ones(len(samples), bool)
    begins[1:] = (np.diff(piece) != 0) | (np.diff(detection) != 0)
    begins[1:] |= (np.diff(samples) > _MAX_SKIP) | (np.abs(np.diff(rank)) > _MAX_SKIP)
    first = np.flatnonzero(begins)
    last = np.append(first[1:], len(samples))[: len(first)] - 1
    # A detection that doubles back along its spine covers far fewer points than it has samples.
    keep = (last - first + 1 >= _MIN_SAMPLES) & (np.abs(rank[last] - rank[first]) >= 0.6 * (last - first))
    first, last = first[keep], last[keep]
    forwards = rank[last] > rank[first]
    at = np.linspace(np.where(forwards, first, last), np.where(forwards, last, first), POINTS, axis=1)
    x, y, weights, parameters = (
        np.interp(at, np.arange(len(samples)), column) if len(at) else at
        for column in (*observations.xy[samples].T, observations.weights[samples], parameters)
    )
    metres = observations.steps[detection[first]] * (last - first + 1) / POINTS
    return Spans(piece[first], detection[first], np.stack([x, y], -1), weights * metres[:, None], parameters)


def _headings(observations: Observations, samples: Int[np.ndarray, "n"]) -> Float[np.ndarray, "n 2"]:
    owner = observations.detection_of
    before, after = np.maximum(samples - 1, 0), np.minimum(samples + 1, len(owner) - 1)
    before, after = (np.where(owner[other] == owner[samples], other, samples) for other in (before, after))
    return unit(observations.xy[after] - observations.xy[before])
