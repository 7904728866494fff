"""Fits a Chebyshev landmark to each piece's spans, in padded batches of one shape."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial.chebyshev import chebvander

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import gnc, polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.runtime import traced_once
from csmap_jax.vector.propagation import propagate
from csmap_jax.vector.spans import POINTS, Spans

_SPANS = 15  # the heaviest of a piece, so that the spanning tree's quadratic cost stays bounded
_BATCH = 32  # pieces; few, since each region pads its last batch
_SPINE_WEIGHT = 0.02  # in frames: the spine only constrains the curve where there are no spans
_MAX_ORDER = 6
_TOLERANCE = 0.08  # metres from the spine at which the order stops rising
_STAND_IN = 1.0
_SPINE_SAMPLES = 3 * POINTS - 2
_LENGTH_PER_ORDER = 1.5  # metres
_CHAMFER_TRUNCATION = 2.0


def choose_orders(
    spines: Float[np.ndarray, "pieces n 2"], lengths: Float[np.ndarray, "pieces"], tolerance: float
) -> Int[np.ndarray, "pieces"]:
    """The lowest order that follows each even spine within the tolerance, and that its length supports."""
    modes = np.linalg.qr(chebvander(np.linspace(-1, 1, spines.shape[1]), _MAX_ORDER))[0]
    explained = np.square(modes.T @ spines).sum(-1).cumsum(1)
    error = (np.square(spines).sum((1, 2))[:, None] - explained) / spines.shape[1]
    supported = 1 + lengths // _LENGTH_PER_ORDER
    needed = (error > tolerance**2).sum(1)
    return np.clip(np.minimum(needed, supported), 1, _MAX_ORDER).astype(np.int32)


def fit_landmarks(
    spines: Sequence[Points], spans: Spans, settings: VectorSettings
) -> tuple[list[Points], Bool[np.ndarray, "spans"]]:
    """Fits each piece by GNC-TLS. Returns each curve at its spine's points, and which spans are inliers."""
    count, along = len(spines), [polyline.arc_length(spine) for spine in spines]
    even = np.stack([polyline.spread(spine, _SPINE_SAMPLES) for spine in spines])
    origins, lengths = even.mean(1, keepdims=True), np.array([own[-1] for own in along])
    order = np.lexsort((-spans.weights.sum(1), spans.piece))
    piece, rank = ragged_range(np.bincount(spans.piece, minlength=count))
    chosen, slot = order[rank < _SPANS], (piece[rank < _SPANS], 1 + rank[rank < _SPANS])
    curves = np.repeat((even - origins)[:, None, ::3], 1 + _SPANS, axis=1).astype(np.float32)
    curves[slot] = spans.points[chosen] - origins[slot[0]]
    weights = np.zeros(curves.shape[:-1], np.float32)
    weights[slot] = spans.weights[chosen]
    # The spine is the ridge of all the evidence, so it stands in for the spans that are left out.
    left_out = np.bincount(piece, spans.weights.sum(1)[order] * (rank >= _SPANS), count)
    weights[:, 0] = (_SPINE_WEIGHT * lengths + _STAND_IN * left_out)[:, None] / POINTS
    orders = choose_orders(even - origins, lengths, _TOLERANCE * settings.regularise)

    batches = np.resize(np.arange(count), (-(-count // _BATCH), _BATCH))
    fits = [
        _fit(curves[rows], weights[rows], orders[rows], settings.landmarks.truncation) for rows in batches
    ]
    series, inliers = map(np.concatenate, zip(*jax.device_get(fits), strict=True))
    agrees = np.ones(len(spans.piece), bool)
    agrees[chosen] = inliers[slot] >= 0.5
    return [
        origin + chebvander(2 * own / max(own[-1], 1e-9) - 1, _MAX_ORDER) @ terms
        for own, origin, terms in zip(along, origins, series, strict=False)
    ], agrees


def fit_batch(curves: Array, weights: Array, orders: Array, truncation: float) -> tuple[Array, Array]:
    """Each piece's coefficients, and the share of each of its curves that is an inlier."""

    def fit(t: Array, points: Array, weights: Array, order: Array) -> tuple[Array, Array]:
        weights *= abs(t) < 1.05  # Chebyshev terms grow rapidly outside their interval.
        found = gnc.fit_curve(
            t.ravel(), points.reshape(-1, 2), weights.ravel(), truncation, max_order=_MAX_ORDER, order=order
        )
        return found.coefficients, found.inliers.reshape(t.shape).mean(1)

    return jax.vmap(fit)(propagate(curves, weights.any(-1), _CHAMFER_TRUNCATION), curves, weights, orders)


_fit = traced_once(fit_batch)
