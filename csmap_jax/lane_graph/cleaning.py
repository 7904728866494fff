"""Turns raw tracks into stretches of forward driving, without jumps, standstills or reversing."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from csmap_jax.geometry.polyline import Chain, Points, length, resample
from csmap_jax.geometry.vectors import unit
from csmap_jax.lane_graph.curves import with_heights
from csmap_jax.records import Track

MIN_LENGTH = 5.0  # Metres. Shorter stretches are dropped.
_WINDOW = 9  # Fixes in a running median.
_STRIDE = 1.5  # Metres. Fixes closer together are averaged, which also removes standstills.
_TARGET_NOISE = 0.2  # Metres. Noisier fixes are smoothed down to this standard deviation.
_MEDIAN_SECOND_DIFFERENCE = 1.65  # Of white noise with a standard deviation of 1, in absolute value.
_SPIKE_STEPS = 1.5  # A spike is `max_jump` plus this many typical steps from the running median.
_MANOEUVRE = 8.0  # m/s^2. A vehicle may leave its predicted position by this times the squared interval.
_NOISE_MARGIN = 3.0  # A jump must also exceed this many times the track's median prediction error.
_CUSP = np.cos(np.radians(100))  # A sharper turn between two strides is a reversal.
_IN_LINE = np.cos(np.radians(45))  # A run resumes another if it starts within this angle of its heading.
_MAX_COORDINATE = 1e8  # Metres. No coordinate on Earth is larger.


def clean_track(track: Track, max_gap: float, max_jump: float) -> list[Chain]:
    """The usable stretches, with a point about every metre. The limits are those of the `lanes` settings."""
    usable = (np.abs(track.xy) < _MAX_COORDINATE).all(axis=1)
    if usable.sum() < 2:
        return []
    times = None if track.times is None else np.asarray(track.times, float)[usable]
    parts = _between_jumps(with_heights(track.xy, track.heights)[usable], times, max_gap, max_jump)
    return [resample(run, 1.0) for part in parts for run in _forward_runs(_thinned(_denoised(part)))]


def _running_median(values: Points) -> Points:
    return np.stack([median_filter(axis, _WINDOW, mode="nearest") for axis in values.T], axis=-1)


def _between_jumps(points: Chain, times: np.ndarray | None, max_gap: float, max_jump: float) -> list[Chain]:
    """Drops spikes, then cuts the track at gaps and at lasting jumps in position."""
    if len(xy := points[:, :2]) <= _WINDOW:
        return np.split(points, 1 + np.flatnonzero(np.hypot(*np.diff(xy, axis=0).T) > max_gap))
    if times is None or not (np.diff(times) > 0).all():
        times = np.arange(len(xy), dtype=float)
    steps = median_filter(np.hypot(*np.diff(xy, axis=0).T), _WINDOW, mode="mirror")
    keep = np.hypot(*(xy - _running_median(xy)).T) <= max_jump + _SPIKE_STEPS * np.append(steps, steps[-1])
    xy, intervals = xy[keep], np.diff(times[keep])[:, None]
    moves = np.diff(xy, axis=0)
    velocity = np.stack([median_filter(axis, _WINDOW, mode="mirror") for axis in (moves / intervals).T], -1)
    expected = velocity * intervals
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


def _forward_runs(xy: Chain) -> Iterator[Chain]:
    """Splits at cusps, drops the shorter side of each reversal, and joins what then lines up."""
    headings = unit(np.diff(xy[:, :2], axis=0))
    cusps = 1 + np.flatnonzero((headings[1:] * headings[:-1]).sum(-1) < _CUSP)
    runs = [xy[start : stop + 1] for start, stop in zip([0, *cusps], [*cusps, len(xy)], strict=True)]
    current = None
    for run in runs:
        if np.hypot(*np.ptp(run[:, :2], axis=0)) < MIN_LENGTH:
            continue
        if current is None:
            current = run
            continue
        heading = unit(current[-1, :2] - current[-3:][0, :2])
        if heading @ unit(run[:3][-1, :2] - run[0, :2]) < _CUSP:
            current = max(current, run, key=length)
            continue
        ahead = np.flatnonzero((run - current[-1])[:, :2] @ heading > _STRIDE)
        if len(ahead) and _lines_up(run[ahead[0], :2] - current[-1, :2], heading):
            current = np.concatenate([current, run[ahead[0] :]])
        else:
            yield current
            current = run
    if current is not None:
        yield current


def _lines_up(offset: np.ndarray, heading: np.ndarray) -> bool:
    return bool(np.hypot(*offset) < 2 * MIN_LENGTH and unit(offset) @ heading > _IN_LINE)
