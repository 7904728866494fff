"""Learns the size of the fleet's pose error from the shifts at which its passes agree.

Two passes are of one road, and then their shift is the difference of their errors, or they are of different
roads or lanes, and then any shift will do at which their lines do not conflict. Look-alike roads thus say
little, and the passes that surely overlap decide. The prior favours exact poses.
"""

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.alignment.search import CELL, Surfaces
from csmap_jax.geometry.ragged import evenly

_ERRORS = np.r_[0.0, np.geomspace(0.2, 12, 32)]  # the grid, in metres
_SPREADS = np.geomspace(0.4, 18, 24)  # of a shift, at which each pair's evidence is tabulated
# The prior on an error that is not 0 is log-normal about 1.5 m, and falls faster beyond 3 m.
_LOG_PRIOR = np.r_[1.5, -0.5 * (np.log(_ERRORS[1:] / 1.5) / 0.8) ** 2 - (_ERRORS[1:] / 3) ** 3]
_LOG_ODDS_OF_OUTLIER = -4.0  # that one drive is much worse than the fleet
_LOG_ODDS_OF_LESS = -8.0  # that the error is less than the drives by themselves suggest
_LOG_ODDS_OF_ALONG = -2.0  # that the errors lie along the road only
_ALONG_SCATTER = 1.0  # the detector's own error along the road, in metres
_OUTLYING = 3.0  # times the fleet's error
_ONE_ROAD = 400.0  # m^2: the area over which the shifts between look-alike roads spread
_UNEXPLAINED = 0.2  # the likelihood of a conflict, as under a bridge or after roadworks
_LATENESS, _KNOWN_LATENESS = np.arange(-10, 16) / 10, 0.15  # seconds: those tried, and a spread that will do
_SCATTERS = (0.8, 2.0, 4.0)  # metres, of the pairs' shifts about what an offset of the whole fleet explains
_SAMPLE, _CLEAR = 96, 3.0  # the pairs that judge such an offset, and the nats that it must gain
_REPEATED = 0.7  # n pairs of the same two drives weigh n^(1 - this)


def _log_evidence(
    surfaces: Surfaces, expected: Float[np.ndarray, "pairs cases 2"], spreads: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "pairs cases"]:
    """The log-likelihood of each pair, if its shift is Gaussian with each case's mean and spread."""
    density = np.zeros(expected.shape[:2])
    for rows in np.array_split(np.arange(len(expected)), 1 + len(expected) // 256):
        x, y = (gaussians(surfaces.axis, expected[rows, :, axis], spreads) for axis in (0, 1))
        density[rows] = ((x @ surfaces.best[rows].astype(np.float32)) * y).sum(-1)
    return _log_mixture(surfaces, density)


def _log_evidence_along(surfaces: Surfaces) -> Float[np.ndarray, "pairs spreads"]:
    """The same for `_SPREADS` along the road alone, as clocks that differ give."""
    middle, shifts = len(surfaces.axis) // 2, surfaces.road[:, None] * surfaces.axis / CELL
    x, y = (np.rint(axis).astype(int) + middle for axis in (shifts.real, shifts.imag))
    on_road = surfaces.best[np.arange(len(x))[:, None], x, y] / 2  # A ridge is as wide as the scatter across.
    return _log_mixture(surfaces, on_road @ gaussians(surfaces.axis, 0 * _SPREADS, _SPREADS).T)


def _log_mixture(surfaces: Surfaces, density: Float[np.ndarray, "pairs cases"]) -> np.ndarray:
    middle, one_road = (
        len(surfaces.axis) // 2,
        _ONE_ROAD * surfaces.alike / surfaces.best.sum((1, 2)) / CELL**2,
    )
    two_roads = surfaces.possible[:, middle, middle] / 255 + _UNEXPLAINED
    return np.log(one_road[:, None] * density + two_roads[:, None])


def gaussians(axis: Float[np.ndarray, "cells"], mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The probability of each cell, along a last axis."""
    squares = np.square((axis - mean[..., None]) / spread[..., None]).clip(max=50)
    return np.exp(np.log(CELL / np.sqrt(2 * np.pi) / spread[..., None]) - squares / 2, dtype=np.float32)


def _couple_weights(drives: Int[np.ndarray, "pairs 2"]) -> Float[np.ndarray, "pairs"]:
    """Two drives' pairs repeat one difference of errors, so together they count as little more than one."""
    _, couple, sizes = np.unique(drives, axis=0, return_inverse=True, return_counts=True)
    return (sizes**-_REPEATED)[couple.ravel()]


def hidden_lateness(
    surfaces: Surfaces,
    drive: Int[np.ndarray, "segments"],
    velocity: Float[np.ndarray, "segments 2"],
    spread: float,
) -> float:
    """A further time offset of the whole fleet, with a prior `spread`. It is 0 unless the passes demand it.

    At a steady speed on a straight road, only passes at other velocities show it.
    """
    if spread < _KNOWN_LATENESS:
        return 0.0
    closing = velocity[surfaces.pairs[:, 0]] - velocity[surfaces.pairs[:, 1]]
    log_prior = -0.5 * (_LATENESS / spread) ** 2
    best = _clear_best(surfaces, drive, np.hypot(*closing.T) > 1, closing, _LATENESS[:, None], log_prior)
    return float(best[0])


def common_shift(
    surfaces: Surfaces, drive: Int[np.ndarray, "segments"], spread: float
) -> Float[np.ndarray, "2"]:
    """The shift from the whole fleet onto a base map, as between two datums. It is 0 unless it is clear."""
    shifts = np.mgrid[-8:8.1:1.0, -8:8.1:1.0].reshape(2, -1).T
    log_prior = -0.5 * np.square(shifts / spread).sum(1)
    on_base = drive[surfaces.pairs[:, 1]] < 0
    return _clear_best(surfaces, drive, on_base, np.ones(surfaces.pairs.shape), shifts, log_prior)


def _clear_best(
    surfaces: Surfaces,
    drive: np.ndarray,
    telling: np.ndarray,
    effect: np.ndarray,
    candidates: np.ndarray,
    log_prior: np.ndarray,
) -> np.ndarray:
    """The candidate that shifts the `telling` pairs by its product with `effect`, if it clearly beats 0."""
    rows = np.flatnonzero(telling)[evenly(telling.sum(), _SAMPLE)]
    sample, expected = Surfaces(*(column[rows] for column in surfaces)), effect[rows, None] * candidates
    weights = _couple_weights(drive[sample.pairs])
    scores = np.max([weights @ _log_evidence(sample, expected, np.array(spread)) for spread in _SCATTERS], 0)
    scores += log_prior
    return candidates[scores.argmax()] * (scores.max() > scores[np.abs(candidates).sum(1).argmin()] + _CLEAR)


def estimate_errors(
    surfaces: Surfaces,
    drive: Int[np.ndarray, "segments"],
    stated: Float[np.ndarray, "segments"],
    least: float,
) -> tuple[float, Float[np.ndarray, "_drives"]]:
    """The fleet's position error and each drive's, as standard deviations on each axis in metres.

    `stated` is NaN where the error is unknown. The drives by themselves suggest at `least` so much.
    """
    pairs = surfaces.pairs
    weights = _couple_weights(drive[pairs])[:, None]
    even = weights * _log_evidence(surfaces, np.zeros((len(pairs), len(_SPREADS), 2)), _SPREADS)
    known, shares = np.nansum(np.square(stated[pairs]), axis=1), np.isnan(stated[pairs]).sum(1)

    def of_errors(table: np.ndarray, known: np.ndarray, shares: np.ndarray) -> np.ndarray:
        spread = np.sqrt(_SPREADS[0] ** 2 + known[:, None] + shares[:, None] * _ERRORS**2)
        at = np.interp(spread, _SPREADS, np.arange(len(_SPREADS)) * (1 - 1e-9))
        low, high = (np.take_along_axis(table, at.astype(int) + n, 1) for n in (0, 1))
        return low + at % 1 * (high - low)

    log_prior = _LOG_PRIOR + _LOG_ODDS_OF_LESS * (least > _ERRORS)
    along = of_errors(weights * _log_evidence_along(surfaces), known + _ALONG_SCATTER**2, shares).sum(0)
    scores = of_errors(even, known, shares).sum(0)
    scores[1:] = np.maximum(scores, along - along[0] + scores[0] + _LOG_ODDS_OF_ALONG)[1:]
    fleet = float(_ERRORS[(scores + log_prior).argmax()])

    # A drive may be much worse than the fleet. Its partners are then taken to have the fleet's error.
    alone = np.zeros((drive.max() + 2, len(_ERRORS)))
    each = of_errors(even, known + (shares - 1).clip(0) * fleet**2, shares.clip(0, 1))
    np.add.at(alone, drive[pairs], each[:, None])
    gain = alone - alone[:, [np.abs(_ERRORS - fleet).argmin()]] + log_prior + _LOG_ODDS_OF_OUTLIER
    gain[:, _OUTLYING * max(fleet, _ERRORS[1]) >= _ERRORS] = -np.inf
    return fleet, np.where(gain.max(1) > 0, _ERRORS[gain.argmax(1)], fleet)[:-1]
