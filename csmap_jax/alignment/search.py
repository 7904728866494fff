"""The coarse search: correlates two local maps over all shifts, since lanes repeat every few metres."""

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.alignment.segments import Landmarks, Segments

_CELL = 0.5  # metres between the shifts that are tried
_BLUR = 0.6  # metres
_PARALLEL = 0.9  # cosine between two normals that may match
_SHORT_LINE = 6.0  # weighted metres; a direction with less line than this counts for less
_LOG_ODDS = 50.0  # of a perfect match against none
_SMALL_OVERLAP = 0.2  # added to the normaliser, so that a few matching points do not score as a perfect match
_OVERLAP_CELL, _STRIDE = 6.0, 3  # the normaliser is smooth: it needs few shifts, and every third landmark
_EXACT = 0.5  # standard deviation of the shift, in metres, between segments whose poses are right


def search_shifts(
    segments: Segments,
    pairs: Int[np.ndarray, "pairs 2"],
    expected: Float[np.ndarray, "pairs 2"],
    radius: float,
) -> Float[np.ndarray, "pairs 2"]:
    """The most probable shift of each pair's first segment onto its second, in metres.

    Shifts within `radius` of `expected` are tried on each axis. The prior is an even mixture of a narrow
    Gaussian at `expected` and one whose standard deviation is 0.4 `radius`.
    """
    steps = int(np.ceil(radius / _CELL))
    axis = _CELL * np.arange(-steps, steps + 1)
    blur = np.exp(-0.5 * ((axis[:, None] - axis) / _BLUR) ** 2).astype(np.float32)
    blur[blur < 1e-6] = 0  # Subnormal numbers are slow.
    squared = axis[:, None] ** 2 + axis**2
    narrow, wide = (-0.5 * squared / spread**2 - 2 * np.log(spread) for spread in (_EXACT, 0.4 * radius))
    log_prior = np.logaddexp(narrow, wide)

    nodes = np.linspace(axis[0], axis[-1], 2 * int(np.ceil(radius / _OVERLAP_CELL)) + 1)
    upsample = np.stack([np.interp(axis, nodes, unit) for unit in np.eye(len(nodes))], axis=1)
    coarse = (nodes[:, None] + 1j * nodes)[..., None]

    points, bounds, shifts = segments.landmarks, segments.bounds, expected.copy()
    for index, (a, b) in enumerate(pairs.tolist()):
        own, other, shift = (
            np.arange(*bounds[a : a + 2]),
            np.arange(*bounds[b : b + 2]),
            complex(*expected[index]),
        )
        moved = points.position[own] + shift
        other = other[
            np.abs(points.position[other] - moved.mean()) < np.abs(moved - moved.mean()).max() + radius
        ]
        ours, theirs = np.split(_balanced_weights(points, np.r_[own, other]), [len(own)])
        votes = _votes(points, own, other, ours, shift, steps)
        correlation = blur @ votes @ blur / (np.sqrt(2 * np.pi) * _BLUR)
        # Without this normalisation, the score would rise along a straight road as the views overlap more.
        seen_by_b = segments.visibility(b, moved[::_STRIDE] + coarse) @ ours[::_STRIDE]
        seen_by_a = (
            segments.visibility(a, points.position[other[::_STRIDE]] - shift - coarse) @ theirs[::_STRIDE]
        )
        overlap = upsample @ (_STRIDE * np.sqrt(seen_by_a * seen_by_b)) @ upsample.T
        score = _LOG_ODDS * correlation / (overlap + _SMALL_OVERLAP) + log_prior
        shifts[index] += axis[list(np.unravel_index(score.argmax(), score.shape))]
    return shifts


def _votes(
    points: Landmarks, own: np.ndarray, other: np.ndarray, weights: np.ndarray, shift: complex, steps: int
) -> Float[np.ndarray, "cells cells"]:
    """Each pair of parallel landmarks of one class votes for the shift that joins them."""
    normals = np.stack([points.normal[own].real, points.normal[own].imag], axis=1).astype(np.float32)
    cosine = normals @ np.stack([points.normal[other].real, points.normal[other].imag]).astype(np.float32)
    i, j = np.nonzero((np.abs(cosine) > _PARALLEL) & (points.classes[own, None] == points.classes[other]))
    cell = (points.position[other] / _CELL)[j] - ((points.position[own] + shift) / _CELL)[i]
    x, y = (np.rint(part).astype(int) + steps for part in (cell.real, cell.imag))
    size = 2 * steps + 1
    near = np.flatnonzero((np.minimum(x, y) >= 0) & (np.maximum(x, y) < size))
    votes = weights[i[near]] * points.weight[other][j[near]]
    return np.bincount(x[near] * size + y[near], votes, size**2).reshape(size, size).astype(np.float32)


def _balanced_weights(points: Landmarks, chosen: Int[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """Weights times leverages, so that a few lines across the road count as much as the many along it.

    The leverage of a normal n is n' (M + eI)^-1 n, where M is half the sum of weight * n n'.
    """
    weight, doubled = points.weight[chosen], points.normal[chosen] ** 2
    total, moment = weight.sum() / 4 + _SHORT_LINE, weight @ doubled / 4
    return weight * (total - (moment.conjugate() * doubled).real) / (total**2 - abs(moment) ** 2)
