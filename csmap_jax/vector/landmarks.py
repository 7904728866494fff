"""Fits a Chebyshev landmark to each piece's spans."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import chebyshev, polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.vector.spans import POINTS, Spans

_SPANS, _SPANS_IN_A_TREE = 63, 15  # the heaviest of a piece. CDTW's spanning tree has a quadratic cost.
_BATCH = 32  # pieces
_SPINE_WEIGHT = 0.02  # in frames: the spine only constrains the curve where there are no spans
_TRUNCATION = 1.5  # metres: the paper's threshold c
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
    most = _SPANS_IN_A_TREE if settings.as_published else _SPANS
    piece, rank = ragged_range(counts := np.bincount(spans.piece, minlength=len(spines)))
    chosen = np.lexsort((-spans.weights.sum(1), spans.piece))[rank < most]
    slot, origins = (piece[rank < most], 1 + rank[rank < most]), even.mean(1)
    curves = np.repeat(even[:, None], 1 + most, axis=1)  # The first of each piece is its spine.
    weights, t = np.zeros(curves.shape[:-1]), np.zeros(curves.shape[:-1]) + np.linspace(-1, 1, POINTS)
    curves[slot], weights[slot], t[slot] = (
        spans.points[chosen],
        spans.weights[chosen],
        spans.parameters[chosen],
    )
    curves -= origins[:, None, None]
    weights[:, 0] = _SPINE_WEIGHT * _lengths(even)[:, None] / POINTS
    if settings.as_published:
        from csmap_jax.vector.propagation import propagate_all  # Only this setting pays for starting JAX.

        t = propagate_all(curves, weights.max(-1) > 0)
    weights *= abs(t) < 1.05  # Chebyshev terms grow rapidly outside their interval.

    orders = choose_orders(spines, 0.0 if settings.as_published else _TOLERANCE)
    inliers, fitted = np.zeros(t.shape), list(spines)
    for rows in np.array_split(np.argsort(counts), 1 + len(t) // _BATCH):
        used, shape = np.s_[rows, : 1 + counts[rows].max()], (len(rows), -1)
        design = chebyshev.design_matrix(t[used].reshape(shape), _MAX_ORDER, orders[rows])
        points, own = curves[used].reshape(*shape, 2), weights[used].reshape(shape)
        kept = chebyshev.graduate(design, points, own, _TRUNCATION).inliers
        inliers[used] = kept.reshape(*shape, POINTS)
        for row, series in zip(rows, chebyshev.least_squares(design, points, own * kept), strict=True):
            fitted[row] = origins[row] + chebyshev.evaluate(series, np.linspace(-1, 1, len(spines[row])))
    agrees = np.ones(len(spans.piece), bool)
    agrees[chosen] = inliers[slot].mean(1) >= 0.5
    return fitted, agrees


def _lengths(curves: Float[np.ndarray, "n points 2"]) -> Float[np.ndarray, "n"]:
    return np.linalg.norm(np.diff(curves, axis=1), axis=2).sum(1)
