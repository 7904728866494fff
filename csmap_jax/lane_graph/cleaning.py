"""Turns raw tracks into stretches of forward driving, without jumps, standstills or reversing."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from csmap_jax.geometry.polyline import Chain, length, resample
from csmap_jax.geometry.vectors import unit
from csmap_jax.records import Track
from csmap_jax.records.lanes import with_heights

MIN_LENGTH = 5.0  # Metres. Shorter stretches are dropped.
_WINDOW = 9  # Fixes in a running median.
_STRIDE = 1.5  # Metres. Fixes closer together are averaged, which also removes standstills.
_TARGET_NOISE = 0.2  # Metres. Noisier fixes are smoothed down to this standard deviation.
_MEDIAN_SECOND_DIFFERENCE = 1.65  # Of white noise with a standard deviation of 1, in absolute value.
_SPIKE_STEPS = 1.5  # A spike is `max_jump` plus this many typical steps from the running median.
_MANOEUVRE = 8.0  # m/s^2. A vehicle may leave its predicted position by this times the squared interval.
_NOISE_MARGIN = 3.0  # A jump must also exceed this many times the track's median prediction error.
_CUSP = np.cos(np.radians(100))  # A sharper turn between two strides is a reversal.
_SHUNT = 8  # Strides. A shorter reversal is cut out of its track, which stays whole.
_MAX_COORDINATE = 1e8  # Metres. No coordinate on Earth is larger.


def clean_track(track: Track, max_gap: float, max_jump: float) -> list[Chain]:
    """The usable stretches, with a point about every metre. The limits are those of the `lanes` settings."""
    usable = (np.abs(track.xy) < _MAX_COORDINATE).all(axis=1)
    if usable.sum() < 2:
        return []
    times = None if track.times is None else np.asarray(track.times, float)[usable]
    parts = _between_jumps(with_heights(track.xy, track.heights)[usable], times, max_gap, max_jump)
    return [resample(run, 1.0) for part in parts for run in _forward_runs(_thinned(_denoised(part)))]


def _running_median(values: np.ndarray, mode: str = "mirror") -> np.ndarray:
    return np.apply_along_axis(median_filter, 0, values, _WINDOW, mode=mode)


def _between_jumps(points: Chain, times: np.ndarray | None, max_gap: float, max_jump: float) -> list[Chain]:
    """Drops spikes, then cuts the track at gaps and at lasting jumps in position."""
    if len(xy := points[:, :2]) <= _WINDOW:
        return np.split(points, 1 + np.flatnonzero(np.hypot(*np.diff(xy, axis=0).T) > max_gap))
    if times is None or not (np.diff(times) > 0).all():
        times = np.arange(len(xy), dtype=float)
    steps = _running_median(np.hypot(*np.diff(xy, axis=0).T))
    misses = np.hypot(*(xy - _running_median(xy, "nearest")).T)
    keep = misses <= max_jump + _SPIKE_STEPS * np.append(steps, steps[-1])
    xy, intervals = xy[keep], np.diff(times[keep])[:, None]
    moves = np.diff(xy, axis=0)
    expected = _running_median(moves / intervals) * intervals
    errors = np.hypot(*(moves - expected).T)
    manoeuvring = np.minimum(np.hypot(*expected.T), _MANOEUVRE * intervals[:, 0] ** 2)
    allowed = max_jump + manoeuvring + _NOISE_MARGIN * np.median(errors)
    return np.split(points[keep], 1 + np.flatnonzero((errors > allowed) | (np.hypot(*moves.T) > max_gap)))


def _denoised(xy: Chain) -> Chain:
    """Smooths noisy fixes over at most two strides, so that zigzags are not mistaken for reversing."""
    if len(xy) <= _WINDOW:
        return xy
    noise = np.median(np.abs(np.diff(xy[:, :2], 2, axis=0))) / _MEDIAN_SECOND_DIFFERENCE
    if noise <= _TARGET_NOISE:
        return xy
    step = np.percentile(np.hypot(*(xy[_WINDOW:] - xy[:-_WINDOW]).T[:2]), 75) / _WINDOW
    width = min((noise / _TARGET_NOISE) ** 2 / (2 * np.sqrt(np.pi)), 2 * _STRIDE / max(step, 0.1))
    return gaussian_filter1d(xy, width, axis=0, mode="nearest")


def _thinned(xy: Chain) -> Chain:
    """Replaces each run of fixes that stays within a stride of its first fix by its mean."""
    firsts, (x0, y0) = [0], xy[0, :2].tolist()
    for index, (x, y) in enumerate(xy[:, :2].tolist()):
        if (x - x0) ** 2 + (y - y0) ** 2 > _STRIDE**2:
            firsts.append(index)
            x0, y0 = x, y
    return np.add.reduceat(xy, firsts) / np.diff([*firsts, len(xy)])[:, None]


def _forward_runs(xy: Chain) -> list[Chain]:
    """A vehicle changes gear at each cusp, and the gear in which it drives further is forward."""

    def cusps(points: Chain) -> np.ndarray:
        headings = unit(np.diff(points[:, :2], axis=0))
        return 1 + np.flatnonzero((headings[1:] * headings[:-1]).sum(axis=1) < _CUSP)

    for _ in range(_SHUNT):
        xy = np.delete(xy, cusps(xy), axis=0)
    runs = [xy[first : last + 1] for first, last in pairwise([0, *cusps(xy), len(xy)])]
    forward = max(runs[::2], runs[1::2], key=lambda some: sum(map(length, some)))
    return [run for run in forward if np.hypot(*np.ptp(run[:, :2], axis=0)) >= MIN_LENGTH]
