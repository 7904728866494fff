"""Estimates the size of the fleet's pose error from the shifts between matched segments.

The estimate is the most probable value on a grid. A shift is the difference of two pose errors plus the
detector's own error, or else a false match. The prior favours exact poses, so weak evidence moves nothing.
"""

import numpy as np
from jaxtyping import Float

from csmap_jax.alignment.matching import Matches
from csmap_jax.alignment.segments import Segments
from csmap_jax.config.alignment import AUTO, AlignmentSettings

_ERRORS = np.r_[0.0, np.geomspace(0.1, 20, 47)]  # the grid, in metres
_TYPICAL_ERROR, _LOG_SPREAD = 1.5, 1.2  # of the log-normal prior on an error that is not 0
_LOG_ODDS_OF_EXACT = 1.5
_UNEVEN = 1.5  # the most that the prior charges for different errors along the road and across it, in nats
_MARGIN = np.array([1.0, 0.15]) ** 2  # variance added along the road and across it, for worse detectors
_MEASURED = 0.3  # the least information, per m^2, with which a direction counts
_FALSE_SPREAD = 3.5  # standard deviation of a false match's error, in metres: about a lane
_OUTLYING = 3.0  # times the fleet's error, above which a drive gets an error of its own
_REPEATED = 0.7  # n matches of the same two drives weigh n^(1 - this)
_COMMON_ERROR, _BASE_SCATTER = 3.0, 0.3  # standard deviations in metres: of the common shift, and about it
_CLEAR = 9.0  # the squared Mahalanobis distance from 0 that a common shift needs


def estimate_errors(
    segments: Segments, matches: Matches, settings: AlignmentSettings
) -> tuple[float, Float[np.ndarray, "segments"]]:
    """The fleet's position error, and each segment's, as standard deviations on each axis in metres.

    A stated sigma is kept. An estimated error below `negligible_error` gives a segment an error of 0,
    unless there is a base map, against which even small errors can be removed.
    """
    unknown = np.isnan(segments.sigma)
    if settings.pose_error != AUTO:
        return settings.pose_error, np.where(unknown, settings.pose_error, segments.sigma)
    stated, pairs = np.nan_to_num(segments.sigma), matches.pairs
    shares = unknown[pairs].sum(1)
    if not shares.any():
        return float(np.sqrt(np.mean(stated[segments.drive >= 0] ** 2))), stated
    # Two drives' matches repeat one difference of errors, so together they count as little more than one.
    drives = segments.drive[pairs]
    _, couple, sizes = np.unique(drives, axis=0, return_inverse=True, return_counts=True)
    weights = (sizes**-_REPEATED)[couple.ravel(), None, None]
    known = np.square(stated[pairs]).sum(1)
    fleet = _most_probable((weights * _log_likelihoods(matches, known, shares)).sum(0))
    least = settings.negligible_error if (segments.drive < 0).any() else 0.0
    sigma = np.where(unknown, fleet if fleet >= settings.negligible_error else least, stated)

    # A drive may be much worse than the fleet. Its partners are then taken to have the fleet's error.
    alone = weights * _log_likelihoods(matches, known + (shares - 1).clip(0) * fleet**2, shares.clip(0, 1))
    totals = np.zeros((len(segments.names) + 1, *alone.shape[1:]))
    np.add.at(totals, drives, alone[:, None])
    own = np.array([_most_probable(total) for total in totals])[segments.drive]
    return fleet, np.where(unknown & (own > _OUTLYING * max(fleet, settings.negligible_error)), own, sigma)


def common_shift(
    segments: Segments, matches: Matches, sigma: Float[np.ndarray, "segments"], negligible: float
) -> Float[np.ndarray, "2"]:
    """The shift from the whole fleet onto a base map, as between two datums. It is 0 unless it is clear.

    Drives that share an error agree with each other, so their `sigma` does not cover it. This is the robust
    mean of the matches with the base map, in which each drive counts about once.
    """
    own = matches.where(matches.reliable & (segments.drive[matches.pairs[:, 1]] < 0))
    drive, information = segments.drive[own.pairs[:, 0]], own.information[:, :2, :2]
    spread = sigma[own.pairs[:, 0], None, None] ** 2 + _BASE_SCATTER**2
    information = np.linalg.solve(np.eye(2) + spread * information, information)
    shift, share = np.zeros(2), np.bincount(drive)[drive] ** -_REPEATED
    for _ in range(10):
        residual = own.mean[:, :2] - shift
        cost = np.einsum("pi,pij,pj->p", residual, information, residual)
        weighted = information * (share / (1 + cost / 4))[:, None, None]
        total = weighted.sum(0) + np.eye(2) / _COMMON_ERROR**2
        shift = np.linalg.solve(total, np.einsum("pij,pj->i", weighted, own.mean[:, :2]))
    return shift * (shift @ total @ shift > _CLEAR and np.hypot(*shift) > negligible)


def _log_likelihoods(
    matches: Matches, known: Float[np.ndarray, "pairs"], shares: np.ndarray
) -> Float[np.ndarray, "pairs 2 errors"]:
    """Of each shift along the road and across it, if its variance is `known` + `shares` * error^2."""
    information, axes = np.linalg.eigh(matches.information[:, :2, :2])
    squares = np.einsum("pi,pij->pj", matches.mean[:, :2], axes)[..., None] ** 2
    noise = 1 / information.clip(_MEASURED) + _MARGIN + known[:, None]
    variance = noise[..., None] + shares[:, None, None] * _ERRORS**2
    false = (0.005 + 2 * (1 - matches.agreement) ** 2)[:, None, None].clip(0, 0.9)

    def density(variance: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * squares / variance) / np.sqrt(variance)

    mixture = (1 - false) * density(variance) + false * density(variance + _FALSE_SPREAD**2)
    return np.log(mixture + 1e-300) * (information > _MEASURED)[..., None]


def _most_probable(log_likelihood: Float[np.ndarray, "2 errors"]) -> float:
    """The errors along the road and across it are usually one, but a late clock shows only along it."""
    log_prior = -0.5 * (np.log(_ERRORS.clip(1e-3) / _TYPICAL_ERROR) / _LOG_SPREAD) ** 2
    log_prior[0] = _LOG_ODDS_OF_EXACT
    along, across = log_likelihood
    even = along + across + log_prior
    # Either direction may have the larger error, and the other any smaller one.
    uneven = np.maximum(along + np.maximum.accumulate(across), across + np.maximum.accumulate(along))
    return float(_ERRORS[np.maximum(even, uneven + log_prior - _UNEVEN).argmax()])
