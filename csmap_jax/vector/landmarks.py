"""Fits a Chebyshev landmark to each piece's spans."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import chebyshev, polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.vector.spans import POINTS, Spans

_SPANS = 15  # the heaviest of a piece, which bounds the cost of a busy street
_BATCH = 32  # pieces
_SPINE_WEIGHT = 0.02  # in frames: the spine only constrains the curve where there are no spans
_MAX_ORDER = 6
_TOLERANCE = 0.08  # metres from the spine at which the order stops rising
_LENGTH_PER_ORDER = 1.5  # metres


def choose_orders(spines: Sequence[Points], tolerance: float) -> Int[np.ndarray, "pieces"]:
    """The lowest order that follows each spine within the tolerance, and that its length can support."""
    points = np.stack([polyline.spread(spine - spine[0], 32) for spine in spines])
    modes = np.linalg.qr(chebyshev.basis(np.linspace(-1, 1, 32), _MAX_ORDER + 1))[0]
    explained = np.square(modes.T @ points).sum(-1).cumsum(1)
    needed = (np.square(points).sum((1, 2))[:, None] - explained > 32 * tolerance**2).sum(1)
    return np.clip(np.minimum(needed, 1 + _lengths(points) // _LENGTH_PER_ORDER), 1, _MAX_ORDER).astype(int)


def fit_landmarks(
    spines: Sequence[Points], spans: Spans, settings: VectorSettings
) -> tuple[list[Points], Bool[np.ndarray, "spans"]]:
    """Fits each piece by GNC-TLS. Returns each curve at its spine's points, and which spans are inliers."""
    even = np.stack([polyline.spread(spine, POINTS) for spine in spines])
    order = np.lexsort((-spans.weights.sum(1), spans.piece))
    piece, rank = ragged_range(np.bincount(spans.piece, minlength=len(spines)))
    chosen, slot = order[rank < _SPANS], (piece[rank < _SPANS], 1 + rank[rank < _SPANS])
    curves, origins = np.repeat(even[:, None], 1 + _SPANS, axis=1), even.mean(1)
    weights, t = np.zeros(curves.shape[:-1]), np.zeros(curves.shape[:-1]) + np.linspace(-1, 1, POINTS)
    curves[slot], weights[slot], t[slot] = (
        spans.points[chosen],
        spans.weights[chosen],
        spans.parameters[chosen],
    )
    curves -= origins[:, None, None]
    # The spine is the ridge of all the evidence, so it stands in for the spans that are left out.
    left_out = np.bincount(piece, spans.weights.sum(1)[order] * (rank >= _SPANS), len(spines))
    weights[:, 0] = (_SPINE_WEIGHT * _lengths(even) + left_out)[:, None] / POINTS
    if settings.as_published:
        from csmap_jax.vector.propagation import propagate_all  # Only this setting pays for starting JAX.

        t = propagate_all(curves, weights.any(-1))
    weights *= abs(t) < 1.05  # Chebyshev terms grow rapidly outside their interval.

    orders, fitted = choose_orders(spines, 0.0 if settings.as_published else _TOLERANCE), []
    inliers, batches = np.zeros(t.shape), np.array_split(np.arange(len(t)), 1 + len(t) // _BATCH)
    for rows in batches:
        design = chebyshev.design_matrix(t[rows].reshape(len(rows), -1), _MAX_ORDER, orders[rows])
        points, own = curves[rows].reshape(len(rows), -1, 2), weights[rows].reshape(len(rows), -1)
        kept = chebyshev.graduate(design, points, own, settings.landmarks.truncation).inliers
        inliers[rows] = kept.reshape(len(rows), -1, POINTS)
        for row, series in zip(rows, chebyshev.least_squares(design, points, own * kept), strict=True):
            fitted.append(origins[row] + chebyshev.evaluate(series, np.linspace(-1, 1, len(spines[row]))))
    agrees = np.ones(len(spans.piece), bool)
    agrees[chosen] = inliers[slot].mean(1) >= 0.5
    return fitted, agrees


def _lengths(curves: Float[np.ndarray, "n points 2"]) -> Float[np.ndarray, "n"]:
    return np.linalg.norm(np.diff(curves, axis=1), axis=2).sum(1)
