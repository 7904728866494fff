"""Learns the fleet's pose error from the shifts at which its passes agree.

Two passes are of one road, and then their shift is the difference of their errors, or they are of different
roads or lanes, and then any shift will do at which their lines do not conflict. Look-alike roads thus say
little, and the passes that surely overlap decide. The prior favours exact poses.
"""

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.alignment.search import CELL, Surfaces, gaussians
from csmap_jax.alignment.segments import Segments

USUAL_ERROR = 2.0  # metres, assumed until the fleet's is known
LOOK_ALIKE = 0.7  # the share of lines in common at which two stretches might be one
_IMPOSSIBLE = 0.05  # the likelihood of a shift for one road, against 1 for two
_MERGE_COST = 2.0  # of merging two roads, against 1 for leaving a pass unaligned
_ERRORS = np.r_[0.0, np.geomspace(0.2, 12, 32)]  # the grid, in metres
_LIKELIEST, _LARGE = 1.8, 2.5  # the prior is log-normal about the first, and falls fast beyond the second
_LOG_ODDS_OF_EXACT = 1.5
_LOG_ODDS_OF_OUTLIER, _OUTLYING = -4.0, 3.0  # that one drive's error is over so many times the fleet's
_LOG_ODDS_OF_LESS = -5.0  # that the error is less than the drives by themselves suggest
_LOG_ODDS_OF_ALONG = -2.0  # that the errors lie along the road only, as those of clocks do
_NOISE, _NOISE_ALONG = 0.4, 1.0  # metres of the detector's own error in a shift, and more along the road
_ONE_ROAD = 400.0  # m^2: the area over which the shifts between look-alike roads spread
_UNEXPLAINED = 1.0  # the weight of two roads whose lines conflict, against 1 more if they do not
_SCATTERS = np.array([0.8, 2.0, 4.0])  # metres, of the shifts about what the fleet's offset explains
_CLEAR = 3.0  # the nats that such an offset must gain
_REPEATED = 0.7  # n pairs of the same two drives weigh n^(1 - this)


def estimate_errors(
    surfaces: Surfaces, typical: int, segments: Segments, stated: Float[np.ndarray, "frames"], least: float
) -> tuple[float, Float[np.ndarray, "_drives"]]:
    """The fleet's position error and each drive's, as standard deviations on each axis in metres.

    The first `typical` pairs are a fair sample. `stated` is NaN where the error is unknown. The drives by
    themselves suggest at `least` so much.
    """
    stated = np.where(segments.drive < 0, 0, stated[segments.anchor])[surfaces.pairs]
    known, unknown = np.nansum(stated**2, 1)[:, None] + _NOISE**2, np.isnan(stated).sum(1)[:, None]
    likeliest, large = max(_LIKELIEST, least), max(_LARGE, 1.3 * least)
    log_prior = np.r_[
        _LOG_ODDS_OF_EXACT, -(np.log(_ERRORS[1:] / likeliest) ** 2) / 1.28 - (_ERRORS[1:] / large) ** 3
    ]
    log_prior += _LOG_ODDS_OF_LESS * (max(min(least, _LIKELIEST), 0.8 * least) > _ERRORS)

    variance = known + unknown * _ERRORS**2
    scores = _evidence(surfaces, segments, _density(surfaces, np.zeros(2), variance**0.5))[:typical].sum(0)
    # A ridge of the surface is two cells wide.
    on_road = surfaces.lookup(surfaces.best, surfaces.road[:, None] * surfaces.axis)[:, None] / 2
    density = (on_road * gaussians(surfaces.axis, 0 * variance, (variance + _NOISE_ALONG**2) ** 0.5)).sum(-1)
    along = _evidence(surfaces, segments, _scale(surfaces) * density)[:typical].sum(0)
    scores = np.maximum(scores, along - along[0] + scores[0] + _LOG_ODDS_OF_ALONG)
    fleet = int((scores + log_prior).argmax())

    # A drive may be much worse than the fleet. Its partners are then taken to have the fleet's error.
    variance = known + (unknown == 2) * _ERRORS[fleet] ** 2 + (unknown > 0) * _ERRORS**2
    each = _evidence(surfaces, segments, _density(surfaces, np.zeros(2), variance**0.5))
    gain = np.zeros((segments.drive.max() + 2, len(_ERRORS))) + log_prior + _LOG_ODDS_OF_OUTLIER
    np.add.at(gain, segments.drive[surfaces.pairs], (each - each[:, [fleet]])[:, None])
    gain[:, _OUTLYING * _ERRORS[max(fleet, 1)] >= _ERRORS] = -np.inf
    return float(_ERRORS[fleet]), _ERRORS[np.where(gain.max(1) > 0, gain.argmax(1), fleet)[:-1]]


def of_one_road(
    surfaces: Surfaces, sample: Surfaces, segments: Segments, sigma: Float[np.ndarray, "segments"]
) -> Bool[np.ndarray, "_pairs"]:
    """The pairs that are likelier to be of one road than of two, under errors of `sigma` metres.

    The prior odds of two roads come from the pairs of the `sample` that agree only at an impossible shift.
    They fall with the number of drives that passed a place, since a busy road explains one more pass better.
    """

    def likelihoods(own: Surfaces) -> np.ndarray:
        spread = np.sqrt(np.square(sigma[own.pairs]).sum(1, keepdims=True) + _NOISE**2)
        return _density(own, np.zeros(2), spread)[:, 0]

    impossible = likelihoods(sample.where(sample.agreement > LOOK_ALIKE)) < _IMPOSSIBLE
    odds = max(impossible.sum() - 1, 0) / ((~impossible).sum() + 3)  # One such pair may be chance.
    met = np.unique(np.c_[surfaces.pairs.ravel(), segments.drive[surfaces.pairs[:, ::-1]].ravel()], axis=0)
    return likelihoods(surfaces) * np.bincount(met[:, 0])[surfaces.pairs].max(1) >= _MERGE_COST * odds


def hidden_lateness(surfaces: Surfaces, segments: Segments, rates: Float[np.ndarray, "frames 3"]) -> float:
    """A further time offset of the fleet. On a straight road, only passes at other velocities show it."""
    first, second = (rates[segments.anchor, :2] * (segments.drive >= 0)[:, None])[surfaces.pairs.T]
    closing = (first - second) * (np.hypot(*(first - second).T) > 1)[:, None]
    return float(_clear_best(surfaces, segments, closing, np.arange(-10, 16)[:, None] / 10, 0.5)[0])


def common_shift(surfaces: Surfaces, segments: Segments, spread: float) -> Float[np.ndarray, "2"]:
    """The shift from the whole fleet onto a base map, as between two datums."""
    on_base = np.outer(segments.drive[surfaces.pairs[:, 1]] < 0, [1, 1])
    return _clear_best(surfaces, segments, on_base, np.mgrid[-8:9.0, -8:9.0].reshape(2, -1).T, spread)


def _clear_best(
    surfaces: Surfaces, segments: Segments, effect: np.ndarray, candidates: np.ndarray, spread: float
) -> np.ndarray:
    """The candidate that shifts each pair by its product with `effect`, if it clearly beats 0, or else 0."""
    rows, squares = effect.any(1), np.square(candidates / spread).sum(1)
    moved, expected = surfaces.where(rows), effect[rows, None] * candidates
    scores = [
        _evidence(moved, segments, _density(moved, expected, one)).sum(0) - squares / 2 for one in _SCATTERS
    ]
    best = np.max(scores, 0)
    return candidates[best.argmax()] * (best.max() > best[squares.argmin()] + _CLEAR)


def _density(surfaces: Surfaces, mean: np.ndarray, spread: np.ndarray) -> Float[np.ndarray, "pairs cases"]:
    """The likelihood of each pair if its shift is Gaussian, against that for two roads that look alike."""
    x, y = (gaussians(surfaces.axis, mean[..., axis], spread) for axis in (0, 1))
    return _scale(surfaces) * ((x @ surfaces.best.astype(np.float32)) * y).sum(-1)


def _scale(surfaces: Surfaces) -> Float[np.ndarray, "_pairs 1"]:
    return (_ONE_ROAD * surfaces.alike / surfaces.best.sum((1, 2)) / CELL**2)[:, None]


def _evidence(
    surfaces: Surfaces, segments: Segments, density: np.ndarray
) -> Float[np.ndarray, "pairs cases"]:
    """Log-likelihoods. Two drives' pairs repeat one difference of errors, and so count as about one."""
    two_roads = surfaces.lookup(surfaces.possible, np.zeros((len(density), 1), complex)) / 255 + _UNEXPLAINED
    _, couple, sizes = np.unique(
        segments.drive[surfaces.pairs] @ [1, 1j], return_inverse=True, return_counts=True
    )
    return sizes[couple, None] ** -_REPEATED * np.log(density + two_roads)
