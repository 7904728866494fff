"""The confidence of a track, from its observability, heading jitter and smoothness (Section VI-A)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from ml_collections import ConfigDict

from csmap_jax.config.lanes import ConfidenceSettings
from csmap_jax.geometry import chebyshev
from csmap_jax.geometry.polyline import interpolate, length
from csmap_jax.topology.cleaning import Stretch

_SAMPLES = 48
_ORDER = 15  # Enough for a route three quarters round a roundabout.
_BATCH = 256
_FLOOR = 0.01  # Clustering divides by confidences.


def track_confidences(
    stretches: Sequence[Stretch], settings: ConfidenceSettings | ConfigDict
) -> Float[np.ndarray, "n"]:
    """The weighted mean of each track's three scores, between 0 and 1: w(tau) in Eq. 17."""
    settings = ConfidenceSettings.of(settings, "lanes.confidence.")
    curves = np.zeros((len(stretches) + -len(stretches) % _BATCH, _SAMPLES, 2), np.float32)
    for curve, stretch in zip(curves, stretches, strict=False):
        curve[:] = interpolate(stretch.xy - stretch.xy[0], np.linspace(0, length(stretch.xy), _SAMPLES))
    limits = np.radians(settings.heading_degrees), settings.residual_scale
    scores = [_shape_scores(batch, *limits) for batch in curves.reshape(-1, _BATCH, _SAMPLES, 2)]
    steady, smooth = np.concatenate([np.zeros((0, 2)), *scores])[: len(stretches)].T
    weights = settings.observed_weight, settings.heading_weight, settings.smoothness_weight
    observed = [stretch.observed for stretch in stretches]
    return np.maximum(np.average([observed, steady, smooth], axis=0, weights=weights), _FLOOR)


@jax.jit
def _shape_scores(
    curves: Float[Array, "curves samples 2"], max_jitter: Float[Array, ""], residual_scale: Float[Array, ""]
) -> Float[Array, "curves 2"]:
    t = jnp.linspace(-1, 1, _SAMPLES)

    def turns(points: Array) -> Array:
        steps = jnp.diff(points[:, 0] + 1j * points[:, 1])
        return jnp.angle(steps[1:] * steps[:-1].conj())

    def score(points: Array) -> Array:
        coefficients = chebyshev.least_squares(chebyshev.design_matrix(t, _ORDER), points, jnp.ones_like(t))
        fitted = chebyshev.evaluate(coefficients, t)
        # The fitted curve's own turning is subtracted, so that a tight corner does not count as jitter.
        steady = jnp.mean(jnp.abs(turns(points) - turns(fitted)) < max_jitter)
        return jnp.stack(
            [steady, jnp.exp(-jnp.linalg.norm(points - fitted, axis=-1).mean() / residual_scale)]
        )

    return jax.vmap(score)(curves)
