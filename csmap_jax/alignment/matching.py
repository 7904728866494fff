"""Registers pairs of local maps by robust point-to-line ICP, and reduces each to one Gaussian factor."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.alignment.segments import Segments, tree_points
from csmap_jax.geometry.ragged import ragged_range

# Standard deviations of a pair's measurement that no length of line averages out: metres, radians and m/s.
_BIAS_ALONG, _BIAS_ACROSS, _BIAS_YAW, _BIAS_RATE = 0.4, 0.1, 0.005, 0.02
_USUAL_DISAGREEMENT, _LEAST_DISAGREEMENT = 0.15, 0.05  # the errors across the road grow with their sum
_REACH = 1.6  # metres to the nearest landmark that may be a match
_PARALLEL = 0.9  # cosine between two normals that may match
_INLIER = 0.7  # the scale of the Geman-McClure loss, in metres
_LINE_VARIANCE = 1.2  # m^3: a line's variance of 0.35^2 m^2, times the 10 m over which its error persists
_DAMPING = np.diag(1 / np.repeat([2.0, 0.02, 0.1, 0.1], 2) ** 2)
_NORMAL_NOISE = 0.012  # the information along a straight road, relative to across, that noisy normals give
_MIN_MATCHED, _MIN_AGREEMENT = 4.0, 0.3  # of a reliable match: weighted metres, and their share
_PAIRS_AT_ONCE = 128


class Matches(NamedTuple):
    """For each pair (a, b), a measurement of the vector that `solver.measured` defines. Rates are in m/s."""

    pairs: Int[np.ndarray, "pairs 2"]
    mean: Float[np.ndarray, "pairs 8"]
    information: Float[np.ndarray, "pairs 8 8"]
    matched: Float[np.ndarray, "pairs"]  # weighted metres of a's lines that lie on b's
    shared: Float[np.ndarray, "pairs"]  # weighted metres of a's lines that b had in view
    apart_given: Float[np.ndarray, "pairs"]  # mean distance between matched lines, by the given poses
    apart_start: Float[np.ndarray, "pairs"]  # the same, at the start of the registration

    @property
    def agreement(self) -> Float[np.ndarray, "_pairs"]:
        return self.matched / np.maximum(self.shared, 1e-9)

    @property
    def reliable(self) -> Bool[np.ndarray, "_pairs"]:
        return (self.matched > _MIN_MATCHED) & (self.agreement > _MIN_AGREEMENT)

    def where(self, chosen: np.ndarray) -> "Matches":
        return Matches(*(column[chosen] for column in self))


def match_pairs(
    segments: Segments, pairs: Int[np.ndarray, "pairs 2"], start: Float[np.ndarray, "pairs 8"]
) -> Matches:
    """Registers each pair from `start`, which must be within about a metre of the answer."""
    batches = (slice(first, first + _PAIRS_AT_ONCE) for first in range(0, len(pairs), _PAIRS_AT_ONCE))
    parts = [_match(segments, pairs[batch], start[batch]) for batch in batches]
    return Matches(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _match(segments: Segments, pairs: np.ndarray, start: np.ndarray) -> Matches:
    points, count = segments.landmarks, len(pairs)
    pair, rank = ragged_range(np.diff(segments.bounds)[pairs[:, 0]])
    own, partner = segments.bounds[pairs[pair, 0]] + rank, pairs[pair, 1]
    turn = start[:, 2] - start[:, 3]
    moved = points.position[own] + (start[:, :2] @ [1, 1j])[pair] + 1j * turn[pair] * points.lever[own]
    in_view = points.weight[own] * segments.visibility(partner, moved)
    shared = np.bincount(pair, in_view, count)

    pair, own, partner, moved, in_view = (c[in_view > 0] for c in (pair, own, partner, moved, in_view))
    distance, other = segments.tree.query(
        tree_points(moved, partner, points.classes[own]), distance_upper_bound=_REACH
    )
    pair, own, other, in_view = (column[np.isfinite(distance)] for column in (pair, own, other, in_view))
    cosine = (points.normal[own] * points.normal[other].conj()).real
    parallel = np.abs(cosine) > _PARALLEL
    pair, own, other, in_view, cosine = (column[parallel] for column in (pair, own, other, in_view, cosine))
    normal = points.normal[own] + np.sign(cosine) * points.normal[other]
    across = normal.conj() / np.abs(normal)
    axes = np.stack([across.real, -across.imag], axis=1)

    # Each pair's correspondences are padded to one length, so that its sums are matrix products.
    slot = np.arange(len(pair)) - np.searchsorted(pair, pair)
    table = np.zeros((count, slot.max(initial=0) + 1, 11))
    table[pair, slot] = np.column_stack(
        [
            axes,
            -(points.lever[own] * across).imag,
            (points.lever[other] * across).imag,
            axes * points.age[own, None],
            -axes * points.age[other, None],
            ((points.position[own] - points.position[other]) * across).real,
            np.sqrt(points.weight[own] * points.weight[other]),
            in_view,
        ]
    )
    jacobian, (gap, weight, in_view) = table[..., :8], np.moveaxis(table[..., 8:], -1, 0)

    def residuals(state: np.ndarray) -> np.ndarray:
        return gap + (jacobian @ state[..., None])[..., 0]

    mean = start
    for damping in (1.0, 1.0, 0.03):  # The last step goes nearly all the way, so the mean holds no prior.
        residual = residuals(mean)
        weighted = jacobian.mT * (weight / _LINE_VARIANCE / (1 + (residual / _INLIER) ** 2) ** 2)[:, None]
        information = weighted @ jacobian
        mean = (
            mean - np.linalg.solve(information + damping * _DAMPING, weighted @ residual[..., None])[..., 0]
        )
    matched = (in_view * (np.abs(residuals(mean)) < _INLIER)).sum(1)
    apart = ((weight * np.abs(r)).sum(1) / np.maximum(weight.sum(1), 1e-9) for r in (gap, residuals(start)))
    found = Matches(pairs, mean, information, matched, shared, *apart)
    return found._replace(information=_calibrated(information, found.agreement))


def _calibrated(
    information: Float[np.ndarray, "pairs 8 8"], agreement: Float[np.ndarray, "pairs"]
) -> Float[np.ndarray, "pairs 8 8"]:
    """Removes the information along the road that noisy normals give, and adds the detector's own bias.

    On real detections, a match's error grows in proportion to the share of the lines that it leaves out.
    """
    doubt = (1 - agreement + _LEAST_DISAGREEMENT) / (_USUAL_DISAGREEMENT + _LEAST_DISAGREEMENT)
    doubt = doubt[:, None, None] ** 2
    values, vectors = np.linalg.eigh(information[:, :2, :2])
    kept = np.sqrt(np.clip(1 - _NORMAL_NOISE * values[:, 1] / np.maximum(values[:, 0], 1e-12), 0, 1))
    along = vectors[:, :, None, 0] * vectors[:, None, :, 0]
    shrink = np.eye(8) - (1 - kept)[:, None, None] * np.kron(np.diag([1, 0, 1, 1]), along)
    information = shrink @ information @ shrink / doubt
    bias = np.diag(np.repeat([_BIAS_ACROSS, _BIAS_YAW, _BIAS_RATE, _BIAS_RATE], 2) ** 2)
    bias = doubt * bias + _BIAS_ALONG**2 * np.kron(np.diag([1, 0, 0, 0]), along)
    information = np.linalg.solve(np.eye(8) + information @ bias, information)
    return (information + information.mT) / 2
