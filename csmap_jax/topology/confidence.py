"""The confidence of a track, from its observability, heading jitter and smoothness (Section VI-A)."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebfit, chebval

from csmap_jax.config.lanes import ConfidenceSettings
from csmap_jax.geometry.polyline import Points, spread

_T = np.linspace(-1, 1, 48)  # Where a track is sampled.
_ORDER = 15  # Enough for a route three quarters round a roundabout.
_JITTER = np.radians(4)  # A larger change of heading between samples is jitter.
_RESIDUAL = 0.2  # Metres. The mean fitting error at which smoothness is 1/e.
_FLOOR = 0.01  # Clustering divides by confidences.


def track_confidences(
    tracks: Sequence[Points], observed: Sequence[float], settings: ConfidenceSettings
) -> Float[np.ndarray, "n"]:
    """w(tau) in Eq. 17, between 0 and 1. `observed` is the share of each track's fixes that were measured."""
    curves = np.array([spread(xy - xy[0], len(_T)) @ [1, 1j] for xy in tracks])
    fitted = chebval(_T, chebfit(_T, curves.T, _ORDER))
    # The fitted curve's heading is subtracted, so that a tight corner does not count as jitter.
    headings = np.unwrap(np.angle(np.diff(curves) * np.diff(fitted).conj()))
    steady = np.mean(np.abs(np.diff(headings)) < _JITTER, axis=1)
    smooth = np.exp(-np.abs(curves - fitted).mean(axis=1) / _RESIDUAL)
    weights = settings.observed_weight, settings.heading_weight, settings.smoothness_weight
    return np.maximum(np.average([observed, steady, smooth], axis=0, weights=weights), _FLOOR)
