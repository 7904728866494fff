"""Turns raw tracks into stretches of forward driving, without jumps, standstills or reversing."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points, length, resample
from csmap_jax.geometry.vectors import unit
from csmap_jax.records import Track
from csmap_jax.topology.flow import Flow, directed

MIN_LENGTH = 5.0
_WINDOW = 9  # Fixes in a running median.
_STRIDE = 1.5  # Metres. Fixes closer together are averaged, which also removes standstills.
_QUIET = 0.2  # Metres of noise in a fix that need no smoothing.
_CUSP = np.cos(np.radians(100))
_NEIGHBOURS = 24
_RAGGED = 8.0  # Metres over which tracks begin or end at the edge of a sensor's view.
_LONGEST_TAIL = 60  # Metres. What goes on further beyond that edge is a road of its own.
_FURTHEST = 1e8  # No coordinate on Earth is larger.


@dataclass(frozen=True, eq=False)
class Stretch:
    """Part of one track, with a point about every metre."""

    xy: Points
    track: int
    observed: float = 1.0  # The share of fixes that were measured rather than filled in.
    # For its start and its end: True where traffic goes on and only this record of it stops.
    broken: tuple[bool, bool] = (False, False)

    def reversed(self) -> "Stretch":
        return replace(self, xy=self.xy[::-1], broken=self.broken[::-1])


def clean_tracks(tracks: Sequence[Track], max_gap: float, max_jump: float) -> list[Stretch]:
    """The usable stretches, in an order that does not depend on the tracks'."""
    stretches = []
    for number, track in enumerate(tracks):
        usable = (np.abs(track.xy) < _FURTHEST).all(axis=1)
        if usable.sum() < 2:
            continue
        times = None if track.times is None else np.asarray(track.times, float)[usable]
        parts = _between_jumps(np.asarray(track.xy, float)[usable], times, max_gap, max_jump)
        runs = [
            (index, run)
            for index, part in enumerate(parts)
            for run in _forward_runs(_thinned(_denoised(part)))
        ]
        observed = 1.0 if track.observed is None else float(np.mean(track.observed))
        for place, (index, run) in enumerate(runs):
            broken = (place > 0 or index > 0, place < len(runs) - 1 or index < len(parts) - 1)
            stretches.append(Stretch(resample(run, 1.0), number, observed, broken))
    return sorted(stretches, key=lambda stretch: (*stretch.xy[0], *stretch.xy[-1]))


def settle_ends(stretches: Sequence[Stretch], trim: bool) -> list[Stretch]:
    """Marks the ends that other traffic passes as broken.

    With `trim`, a place where most of a busy lane's tracks end is the edge of a sensor's view, and the
    tracks that outlast it end there too, so that all are alike in length.
    """
    for _ in ("ends", "starts"):
        stretches = [stretch.reversed() for stretch in _settle(stretches, trim)]
    return list(stretches)


def _settle(stretches: Sequence[Stretch], trim: bool) -> Iterator[Stretch]:
    flow = Flow([stretch.xy for stretch in stretches])
    ends = flow.tree.data[np.r_[flow.index[1:] == 0, True]]
    distances, near = flow.tree.query(ends, _NEIGHBOURS, distance_upper_bound=2.0)
    found = np.isfinite(distances).sum(axis=1)
    going_on = (np.append(flow.ahead, 0.0)[near] > _RAGGED).sum(axis=1) / found
    busy = found >= _NEIGHBOURS / 2
    passed = (going_on > np.where(busy & trim, 0.5, 0.15)) | [stretch.broken[1] for stretch in stretches]
    edge_of_view = KDTree(ends[busy & ~passed])
    for stretch, is_passed in zip(stretches, passed, strict=True):
        xy, broken = stretch.xy, bool(is_passed)
        at_edge = np.isfinite(edge_of_view.query(directed(xy), k=[2], distance_upper_bound=2.0)[0][:, 0])
        last = np.flatnonzero(at_edge).max(initial=0)
        if last > max(len(xy) - _LONGEST_TAIL, 2 * MIN_LENGTH):
            xy, broken = xy[: last + 1], False
        yield replace(stretch, xy=xy, broken=(stretch.broken[0], broken))


def _running_median(values: Points) -> Points:
    return np.stack([median_filter(axis, _WINDOW, mode="nearest") for axis in values.T], axis=-1)


def _between_jumps(xy: Points, times: np.ndarray | None, max_gap: float, max_jump: float) -> list[Points]:
    """Drops brief excursions, then cuts at gaps and wherever the position leaps and stays."""
    if len(xy) <= _WINDOW:
        return np.split(xy, 1 + np.flatnonzero(np.hypot(*np.diff(xy, axis=0).T) > max_gap))
    if times is None or not (np.diff(times) > 0).all():
        times = np.arange(len(xy), dtype=float)
    steps = median_filter(np.hypot(*np.diff(xy, axis=0).T), _WINDOW, mode="mirror")
    keep = np.hypot(*(xy - _running_median(xy)).T) <= max_jump + 1.5 * np.append(steps, steps[-1])
    xy, intervals = xy[keep], np.diff(times[keep])[:, None]
    moves = np.diff(xy, axis=0)
    velocity = np.stack([median_filter(axis, _WINDOW, mode="mirror") for axis in (moves / intervals).T], -1)
    expected = velocity * intervals
    surprise = np.hypot(*(moves - expected).T)
    # Sparse or noisy fixes surprise all the time, and that is no jump.
    allowed = max_jump + np.minimum(np.hypot(*expected.T), 8 * intervals[:, 0] ** 2) + 3 * np.median(surprise)
    return np.split(xy, 1 + np.flatnonzero((surprise > allowed) | (np.hypot(*moves.T) > max_gap)))


def _denoised(xy: Points) -> Points:
    """Smooths noisy fixes, whose zigzags would pass for reversing, but over no more than two strides."""
    if len(xy) <= _WINDOW:
        return xy
    noise = np.median(np.abs(np.diff(xy, 2, axis=0))) / 1.65  # The standard deviation, if it is white.
    if noise <= _QUIET:
        return xy
    step = np.percentile(np.hypot(*(xy[_WINDOW:] - xy[:-_WINDOW]).T), 75) / _WINDOW
    width = min((noise / _QUIET) ** 2 / (2 * np.sqrt(np.pi)), 2 * _STRIDE / max(step, 0.1))
    return gaussian_filter1d(xy, width, axis=0, mode="nearest")


def _thinned(xy: Points) -> Points:
    """The means of runs of fixes that stay within a stride of their first."""
    firsts, (x0, y0) = [0], xy[0].tolist()
    for index, (x, y) in enumerate(xy.tolist()):
        if (x - x0) ** 2 + (y - y0) ** 2 > _STRIDE**2:
            firsts.append(index)
            x0, y0 = x, y
    return np.add.reduceat(xy, firsts) / np.diff([*firsts, len(xy)])[:, None]


def _forward_runs(xy: Points) -> Iterator[Points]:
    """Splits at cusps, drops the shorter side of each reversal, and joins what then lines up."""
    headings = unit(np.diff(xy, axis=0))
    cusps = 1 + np.flatnonzero((headings[1:] * headings[:-1]).sum(-1) < _CUSP)
    runs = [xy[start : stop + 1] for start, stop in zip([0, *cusps], [*cusps, len(xy)], strict=True)]
    current = None
    for run in runs:
        if np.hypot(*np.ptp(run, axis=0)) < MIN_LENGTH:
            continue
        if current is None:
            current = run
            continue
        heading = unit(current[-1] - current[-3:][0])
        if heading @ unit(run[:3][-1] - run[0]) < _CUSP:
            current = max(current, run, key=length)
            continue
        ahead = np.flatnonzero((run - current[-1]) @ heading > _STRIDE)
        if len(ahead) and _lines_up(run[ahead[0]] - current[-1], heading):
            current = np.concatenate([current, run[ahead[0] :]])
        else:
            yield current
            current = run
    if current is not None:
        yield current


def _lines_up(offset: np.ndarray, heading: np.ndarray) -> bool:
    return bool(np.hypot(*offset) < 2 * MIN_LENGTH and unit(offset) @ heading > 0.7)
