"""Fits a Chebyshev landmark to each piece's spans, in padded batches of a few fixed shapes."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Bool, Int
from numpy.polynomial.chebyshev import chebvander

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import gnc, polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.runtime import traced_once
from csmap_jax.vector.propagation import propagate
from csmap_jax.vector.spans import POINTS, Spans

# A spanning tree holds the spine and this many spans, so its quadratic cost stays bounded.
_PER_TREE = 11
_TREES_PER_PIECE = (1, 3, 6)  # the compiled shapes; beyond the last, the lightest spans are left out
_TREES_PER_CALL = 36  # few, since each region pads one call of each shape
_SPINE_WEIGHT = 0.02  # in frames: the spine only constrains the curve where there are no spans
_MAX_ORDER = 6
_TOLERANCE = 0.08  # metres from the spine at which the order stops rising
_ORDER_SAMPLES = 32
_LENGTH_PER_ORDER = 1.5  # metres
_CHAMFER_TRUNCATION = 2.0


def choose_orders(spines: Sequence[Points], tolerance: float) -> Int[np.ndarray, "pieces"]:
    """The lowest order that follows each spine within the tolerance, and that its length can support."""
    modes = np.linalg.qr(chebvander(np.linspace(-1, 1, _ORDER_SAMPLES), _MAX_ORDER))[0]
    points = np.stack([polyline.spread(spine - spine[0], _ORDER_SAMPLES) for spine in spines])
    explained = np.square(modes.T @ points).sum(-1).cumsum(1)
    error = (np.square(points).sum((1, 2))[:, None] - explained) / _ORDER_SAMPLES
    supported = 1 + np.array([polyline.length(spine) for spine in spines]) // _LENGTH_PER_ORDER
    needed = (error > tolerance**2).sum(1)
    return np.clip(np.minimum(needed, supported), 1, _MAX_ORDER).astype(np.int32)


def fit_landmarks(
    spines: Sequence[Points], spans: Spans, settings: VectorSettings
) -> tuple[list[Points], Bool[np.ndarray, "spans"]]:
    """Fits each piece by GNC-TLS. Returns each curve at its spine's points, and which spans are inliers."""
    orders = choose_orders(spines, _TOLERANCE * settings.regularise)
    origins = np.stack([spine.mean(0) for spine in spines])
    lengths = np.array([polyline.length(spine) for spine in spines])
    references = np.stack([polyline.spread(spine, POINTS) for spine in spines]) - origins[:, None]
    counts = np.bincount(spans.piece, minlength=len(spines))
    heaviest_first = np.lexsort((-spans.weights.sum(1), spans.piece))
    starts = np.cumsum(counts) - counts
    trees = np.clip(-(-counts // _PER_TREE), 1, _TREES_PER_PIECE[-1])
    bucket = np.searchsorted(_TREES_PER_PIECE, trees)

    coefficients = np.zeros((len(spines), _MAX_ORDER + 1, 2))
    agrees, running = np.ones(len(spans.piece), bool), []
    for index, capacity in enumerate(_TREES_PER_PIECE):
        members, batch = np.flatnonzero(bucket == index), _TREES_PER_CALL // capacity
        for begin in range(0, len(members), batch):
            pieces = members[begin : begin + batch]
            row, rank = ragged_range(np.minimum(counts[pieces], capacity * _PER_TREE))
            chosen = heaviest_first[starts[pieces][row] + rank]
            slot = (row, rank // _PER_TREE, 1 + rank % _PER_TREE)
            padded = np.resize(pieces, batch)
            curves = np.tile(references[padded, None, None], (1, capacity, 1 + _PER_TREE, 1, 1)).astype(
                np.float32
            )
            curves[slot] = spans.points[chosen] - origins[pieces][row, None]
            weights = np.zeros(curves.shape[:-1], np.float32)
            weights[:, :, 0] = (_SPINE_WEIGHT * lengths[padded] / (POINTS * capacity))[:, None, None]
            weights[slot] = spans.weights[chosen]
            by_tree = curves.reshape(_TREES_PER_CALL, -1, POINTS, 2)
            t = _propagate(by_tree, weights.reshape(by_tree.shape[:-1]).any(-1), _CHAMFER_TRUNCATION)
            fit = _fit_curves(
                t, curves, weights, orders[padded], settings.landmarks.truncation, max_order=_MAX_ORDER
            )
            running.append((pieces, chosen, slot, weights.shape, fit))
    # Results are fetched last, so that the device works while the next batch is made.
    for pieces, chosen, slot, shape, fit in running:
        series, inliers = jax.device_get(fit)
        coefficients[pieces] = series[: len(pieces)]
        agrees[chosen] = inliers.reshape(shape)[slot].mean(1) >= 0.5
    return [
        origin + chebvander(2 * polyline.arc_length(spine) / max(length, 1e-9) - 1, _MAX_ORDER) @ series
        for spine, origin, length, series in zip(spines, origins, lengths, coefficients, strict=True)
    ], agrees


def fit_curves(
    t: Array, curves: Array, weights: Array, orders: Array, truncation: float, *, max_order: int
) -> tuple[Array, Array]:
    """Each piece's coefficients, and which of its points are inliers."""

    def fit(t: Array, points: Array, weights: Array, order: Array) -> gnc.RobustFit:
        on_piece = abs(t) < 1.05  # Chebyshev terms grow rapidly outside their interval.
        return gnc.fit_curve(t, points, weights * on_piece, truncation, max_order=max_order, order=order)

    pieces = len(orders)
    fitted = jax.vmap(fit)(
        t.reshape(pieces, -1), curves.reshape(pieces, -1, 2), weights.reshape(pieces, -1), orders
    )
    return fitted.coefficients, fitted.inliers


_propagate, _fit_curves = traced_once(propagate), traced_once(fit_curves)
