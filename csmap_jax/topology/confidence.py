"""The confidence of a track, from its observability, heading jitter and smoothness (Section VI-A)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from csmap_jax.config.lanes import ConfidenceSettings
from csmap_jax.geometry import chebyshev
from csmap_jax.geometry.polyline import Points, spread

_SAMPLES = 48
_ORDER = 15  # Enough for a route three quarters round a roundabout.
_BATCH = 32
_JITTER = np.radians(4)  # A larger change of heading between samples is jitter.
_RESIDUAL = 0.2  # Metres. The mean fitting error at which smoothness is 1/e.
_FLOOR = 0.01  # Clustering divides by confidences.


def track_confidences(
    tracks: Sequence[Points], observed: Sequence[float], settings: ConfidenceSettings
) -> Float[np.ndarray, "n"]:
    """w(tau) in Eq. 17, between 0 and 1. `observed` is the share of each track's fixes that were measured."""
    curves = np.zeros((len(tracks) + -len(tracks) % _BATCH, _SAMPLES, 2), np.float32)
    for curve, xy in zip(curves, tracks, strict=False):
        curve[:] = spread(xy - xy[0], _SAMPLES)
    scores = [_shape_scores(batch) for batch in curves.reshape(-1, _BATCH, _SAMPLES, 2)]
    steady, smooth = np.concatenate([np.zeros((0, 2)), *scores])[: len(tracks)].T
    weights = settings.observed_weight, settings.heading_weight, settings.smoothness_weight
    return np.maximum(np.average([observed, steady, smooth], axis=0, weights=weights), _FLOOR)


@jax.jit
def _shape_scores(curves: Float[Array, "curves samples 2"]) -> Float[Array, "curves 2"]:
    t = jnp.linspace(-1, 1, _SAMPLES)

    def turns(points: Array) -> Array:
        steps = jnp.diff(points[:, 0] + 1j * points[:, 1])
        return jnp.angle(steps[1:] * steps[:-1].conj())

    def score(points: Array) -> Array:
        coefficients = chebyshev.least_squares(chebyshev.design_matrix(t, _ORDER), points, jnp.ones_like(t))
        fitted = chebyshev.evaluate(coefficients, t)
        # The fitted curve's own turning is subtracted, so that a tight corner does not count as jitter.
        steady = jnp.mean(jnp.abs(turns(points) - turns(fitted)) < _JITTER)
        return jnp.stack([steady, jnp.exp(-jnp.linalg.norm(points - fitted, axis=-1).mean() / _RESIDUAL)])

    return jax.vmap(score)(curves)
