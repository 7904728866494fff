"""Registers pairs of local maps by robust point-to-line ICP, and reduces each to one Gaussian factor."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from csmap_jax.alignment.segments import Segments, tree_points
from csmap_jax.geometry.ragged import ragged_range

# Standard deviations of a pair's measurement that no length of line averages out, in metres and radians.
BIAS_ALONG, BIAS_ACROSS, _BIAS_YAW = 0.6, 0.1, 0.005
_REACH = 1.6  # metres to the nearest landmark that may be a match
_PARALLEL = 0.9  # cosine between two normals that may match
_INLIER = 0.7  # the scale of the Geman-McClure loss, in metres
_LINE_VARIANCE = 1.2  # m^3: a line's variance of 0.35^2 m^2, times the 10 m over which its error persists
_DAMPING = np.diag(1 / np.array([2.0, 2.0, 0.02, 0.02]) ** 2)
_NORMAL_NOISE = 0.012  # the information along a straight road, relative to across, that noisy normals give
_PAIRS_AT_ONCE = 256


class Matches(NamedTuple):
    """For each pair (a, b), a measurement of (shift of a less shift of b in x and y, yaw of a, yaw of b)."""

    mean: Float[np.ndarray, "pairs 4"]
    information: Float[np.ndarray, "pairs 4 4"]
    matched: Float[np.ndarray, "pairs"]  # weighted metres of a's lines that lie on b's
    shared: Float[np.ndarray, "pairs"]  # weighted metres of a's lines that b had in view
    apart_given: Float[np.ndarray, "pairs"]  # mean distance between matched lines, by the given poses
    apart_start: Float[np.ndarray, "pairs"]  # the same, at the start of the registration

    @property
    def agreement(self) -> Float[np.ndarray, "pairs"]:
        return self.matched / np.maximum(self.shared, 1e-9)


def match_pairs(
    segments: Segments, pairs: Int[np.ndarray, "pairs 2"], start: Float[np.ndarray, "pairs 4"]
) -> Matches:
    """Registers each pair from `start`, which must be within about a metre of the answer."""
    batches = (slice(first, first + _PAIRS_AT_ONCE) for first in range(0, len(pairs), _PAIRS_AT_ONCE))
    parts = [_match(segments, pairs[batch], start[batch]) for batch in batches]
    return Matches(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _match(segments: Segments, pairs: np.ndarray, start: np.ndarray) -> Matches:
    points, count = segments.landmarks, len(pairs)
    pair, rank = ragged_range(np.diff(segments.bounds)[pairs[:, 0]])
    own, partner = segments.bounds[pairs[pair, 0]] + rank, pairs[pair, 1]
    turn = start[pair, 2] - start[pair, 3]
    moved = points.position[own] + (start[:, :2] @ [1, 1j])[pair] + 1j * turn * points.lever[own]
    distance, other = segments.tree.query(
        tree_points(moved, partner, points.classes[own]), distance_upper_bound=_REACH
    )
    in_view = points.weight[own] * segments.visibility(partner, moved)
    shared = np.bincount(pair, in_view, count)

    pair, own, other, in_view = (column[np.isfinite(distance)] for column in (pair, own, other, in_view))
    cosine = (points.normal[own] * points.normal[other].conj()).real
    parallel = np.abs(cosine) > _PARALLEL
    pair, own, other, in_view, cosine = (column[parallel] for column in (pair, own, other, in_view, cosine))
    normal = points.normal[own] + np.sign(cosine) * points.normal[other]
    across = normal.conj() / np.abs(normal)
    gap = ((points.position[own] - points.position[other]) * across).real
    jacobian = np.stack(
        [across.real, -across.imag, -(points.lever[own] * across).imag, (points.lever[other] * across).imag],
        axis=1,
    )
    outer = (jacobian[:, :, None] * jacobian[:, None, :]).reshape(-1, 16)
    weight, bounds = (
        np.sqrt(points.weight[own] * points.weight[other]),
        np.searchsorted(pair, np.arange(count + 1)),
    )

    def residuals(state: np.ndarray) -> np.ndarray:
        return gap + np.einsum("ij,ij->i", jacobian, state[pair])

    mean = start
    for _ in range(3):
        residual = residuals(mean)
        inlier = 1 / (1 + (residual / _INLIER) ** 2) ** 2
        sums = sparse.csr_array(
            (weight * inlier / _LINE_VARIANCE, np.arange(len(pair)), bounds), (count, len(pair))
        )
        information = (sums @ outer).reshape(count, 4, 4)
        gradient = sums @ (jacobian * residual[:, None])
        mean = mean - np.linalg.solve(information + _DAMPING, gradient[..., None])[..., 0]
    matched = np.bincount(pair, in_view * (np.abs(residuals(mean)) < _INLIER), count)
    total = np.maximum(np.bincount(pair, weight, count), 1e-9)
    apart = (np.bincount(pair, weight * np.abs(r), count) / total for r in (gap, residuals(start)))
    return Matches(mean, _calibrated(information), matched, shared, *apart)


def _calibrated(information: Float[np.ndarray, "pairs 4 4"]) -> Float[np.ndarray, "pairs 4 4"]:
    """Removes the information along the road that noisy normals give, and adds the detector's own bias."""
    values, vectors = np.linalg.eigh(information[:, :2, :2])
    kept = np.sqrt(np.clip(1 - _NORMAL_NOISE * values[:, 1] / np.maximum(values[:, 0], 1e-12), 0, 1))
    shrink, bias = np.tile(np.eye(4), (len(information), 1, 1)), np.zeros_like(information)
    shrink[:, :2, :2] -= (1 - kept)[:, None, None] * vectors[:, :, None, 0] * vectors[:, None, :, 0]
    information = shrink @ information @ shrink
    bias[:, :2, :2] = vectors * np.square([BIAS_ALONG, BIAS_ACROSS]) @ vectors.swapaxes(1, 2)
    bias[:, 2:, 2:] = _BIAS_YAW**2 * np.eye(2)
    information = np.linalg.solve(np.eye(4) + information @ bias, information)
    return (information + information.swapaxes(1, 2)) / 2
