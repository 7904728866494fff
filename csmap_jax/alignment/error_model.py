"""Estimates the size of the fleet's pose error from the shifts between matched segments."""

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.alignment.matching import Matches
from csmap_jax.alignment.segments import Segments
from csmap_jax.config.alignment import AUTO, AlignmentSettings

_MEDIAN_SQUARE = 0.455  # of a standard normal variable
# The variance, in m^2, of the shift between two segments with exact poses: along the road, and across it.
_DETECTOR_VARIANCE = np.array([1.5, 0.15]) ** 2
_MEASURED = np.array([1.0, 10.0])  # the least information, per m^2, with which a direction counts
_MIN_PAIRS = 3  # that an estimate along the road, or for one drive, needs
_OUTLYING = 3.5  # times the fleet's error, above which a drive gets an error of its own


def estimate_errors(
    segments: Segments, pairs: Int[np.ndarray, "pairs 2"], matches: Matches, settings: AlignmentSettings
) -> tuple[float, Float[np.ndarray, "segments"]]:
    """The fleet's position error, and each segment's, as standard deviations on each axis in metres.

    A stated sigma is kept. An estimated error below `negligible_error` gives a segment an error of 0.
    """
    unknown = np.isnan(segments.sigma)
    if settings.pose_error != AUTO:
        return settings.pose_error, np.where(unknown, settings.pose_error, segments.sigma)
    stated = np.nan_to_num(segments.sigma)
    shares = unknown[pairs].sum(1)
    if not shares.any():
        return float(np.sqrt(np.mean(stated[segments.drive >= 0] ** 2))), stated
    values, vectors = np.linalg.eigh(matches.information[:, :2, :2])
    squares = np.einsum("pi,pij->pj", matches.mean[:, :2], vectors) ** 2 / _MEDIAN_SQUARE
    excess = squares - _DETECTOR_VARIANCE - np.square(stated[pairs]).sum(1, keepdims=True)
    measured = (values > _MEASURED) & (shares > 0)[:, None]
    fleet = _error(excess / np.maximum(shares, 1)[:, None], measured, 1)
    sigma = np.where(unknown, fleet * (fleet >= settings.negligible_error), stated)

    drives = segments.drive[pairs].ravel()
    order = np.argsort(drives, kind="stable")
    names, firsts = np.unique(drives[order], return_index=True)
    for drive, rows in zip(names, np.split(order // 2, firsts[1:]), strict=True):
        own = _error(_MEDIAN_SQUARE * excess[rows], measured[rows], _MIN_PAIRS)
        if own > _OUTLYING * max(fleet, settings.negligible_error):
            sigma[unknown & (segments.drive == drive)] = own
    return fleet, sigma


def _error(variances: Float[np.ndarray, "n 2"], measured: np.ndarray, least: int) -> float:
    """The root of the median variance across the road, or along it if that is larger."""
    along, across = (column[counted] for column, counted in zip(variances.T, measured.T, strict=True))
    medians = [np.median(own) for own, count in ((along, _MIN_PAIRS), (across, least)) if len(own) >= count]
    return float(np.sqrt(max([0.0, *medians])))
