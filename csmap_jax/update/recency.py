"""Lets newer drives outweigh older ones: where the road changed, earlier frames no longer count.

Old frames are cropped, not down-weighted by age, so a road that did not change keeps all its evidence.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.special import entr

from csmap_jax.config.update import RecencySettings
from csmap_jax.geometry import levels, polyline
from csmap_jax.geometry.neighbours import components, near_pairs, places_of
from csmap_jax.geometry.poses import furthest_seen, to_local, to_world_from
from csmap_jax.geometry.ragged import equal_runs, group_means, ragged_range, stacked
from csmap_jax.records import Drive
from csmap_jax.update.tally import Looks, Places, tally
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.sampling import midpoints, of_points, sampled
from csmap_jax.vector.sparse_grid import cell_keys

_STRIDE = 6.0  # metres between the frames that are examined
_CELL = 1.5  # metres: the spacing of the places that are tested
_GOOD_VIEW = 0.7  # range-weighted frames that a pass needs for a vote
_VOTING = (0.1, 0.4)  # of a pass's support, that which makes a vote of 0 and of 1
_SHORTEST = 6.0  # metres of line that can change
_ABSENT, _PRESENT = 0.2, 0.7  # mean votes of the newer passes that leave no doubt
_LEAST_STEP = 0.3  # by which their mean must differ from the older passes'
_COST = 1.0  # log-likelihood that a change must gain, besides the log of the number of passes
_CLEARANCE = 3.0  # metres between a cropped range and the places that changed
_NARROWEST = 5.0  # metres of range below which a frame is dropped


@dataclass(frozen=True, eq=False)
class _Current:
    drives: Iterable[Drive]
    places: Float[np.ndarray, "n 3"]
    since: Float[np.ndarray, "n"]

    def __iter__(self) -> Iterator[Drive]:
        return (without_places(drive, self.places, self.since) for drive in self.drives)


def current_drives(drives: Iterable[Drive], settings: RecencySettings) -> Iterable[Drive]:
    """The drives as `sampled` gives them, without what they saw of places that have changed since."""
    drives = sampled(drives)
    starts = [time for path in drives.paths for time in path.times[[0, -1] if len(path.times) else []]]
    if not settings.min_drives or not starts or np.ptp(starts) < settings.min_gap:
        return drives
    passes = [part for drive in drives for part in _passes(drive, settings.min_gap)]
    began = sorted(part.times[0] for part in passes)
    # One old pass alone never makes `last_change` find a change, so the tally can be skipped.
    if len(passes) <= settings.min_drives or max(starts) - began[1] < settings.min_gap:
        return drives
    places, classes = _places(passes, drives.first_position())
    datable = _near_passes_far_apart(places, passes, settings.min_gap)
    if not datable.any():
        return drives
    places, classes = places[datable], classes[datable]
    everywhere = Places(places, classes, np.zeros(len(places), bool), np.ones(len(places), bool))
    looks = Looks(*stacked(own for _, own in tally(everywhere, (), passes, Detector())))
    rows, since = np.lexsort((looks.times, looks.places)), np.full(len(places), -np.inf)
    rows = rows[looks.weights[rows] >= _GOOD_VIEW]
    times, votes = looks.times[rows].round(3), np.interp(looks.support[rows], _VOTING, (0, 1))
    for own in equal_runs(place := looks.places[rows]):
        since[place[own.start]] = last_change(times[own], votes[own], settings)
    changed = np.flatnonzero(since > -np.inf)
    pairs = KDTree(places_of(places[changed], classes[changed])[:, :3]).query_pairs(2 * _CELL)
    stretch = components(len(changed), list(pairs))
    lengths = [np.hypot(*np.ptp(places[changed[stretch == one], :2], axis=0)) for one in np.unique(stretch)]
    changed = changed[np.array(lengths)[stretch] >= _SHORTEST]
    return _Current(drives, places[changed], since[changed]) if len(changed) else drives


def _passes(drive: Drive, gap: float) -> Iterator[Drive]:
    """The drive thinned to a frame every `_STRIDE` metres, and split where it pauses for `gap` seconds."""
    frames = np.flatnonzero(np.isfinite(drive.times))
    for own in np.split(frames, np.flatnonzero(np.diff(drive.times[frames]) > max(gap, 3600)) + 1):
        strides = polyline.arc_length(drive.poses[own])[: len(own)].round(6) // _STRIDE
        part = drive.of_frames(np.isin(np.arange(len(drive.times)), own[np.unique(strides, True)[1]]))
        if len(part.classes):  # Otherwise its detector was off, which says nothing about the road.
            yield part


def _places(passes: list[Drive], anchor: np.ndarray) -> tuple[Float[np.ndarray, "n 3"], Int[np.ndarray, "n"]]:
    """The mean detected position in each cell, for each class and level that two or more passes saw there."""
    rows, count = [], len(passes[0].schema)
    for part in passes:
        found = midpoints(part, _CELL)
        xy = to_world_from(found.local, (part.poses - [*anchor, 0.0]).round(6), found.frames)
        z = np.full(len(xy), np.nan) if part.heights is None else part.heights[found.frames]
        storey = np.nan_to_num(z // (2 * levels.CLEARANCE) % 8 + 1).astype(int)
        cells = cell_keys(np.floor(xy / _CELL + 0.37).astype(np.int64)) * 9 + storey
        keys, cell = np.unique(cells * count + found.classes, return_inverse=True)
        clear = np.bincount(cell, found.weights) >= 1
        rows.append((keys[clear], group_means(cell, np.c_[xy, z], found.weights)[clear]))
    keys, points = stacked(rows)
    keys, cell, seen = np.unique(keys, return_inverse=True, return_counts=True)
    return group_means(cell, points)[seen > 1] + np.array([[*anchor, 0]]), keys[seen > 1] % count


def _near_passes_far_apart(
    places: Float[np.ndarray, "n 3"], passes: list[Drive], gap: float
) -> Bool[np.ndarray, "n"]:
    """Whether frames at least `gap` seconds apart may have seen each place. No others can have changed."""
    poses, times, ranges = stacked((part.poses, part.times, part.ranges) for part in passes)
    early, late = (KDTree(poses[own, :2]) for own in (times <= times.max() - gap, times >= times.min() + gap))
    return np.maximum(early.query(places[:, :2])[0], late.query(places[:, :2])[0]) <= furthest_seen(ranges)


def last_change(
    times: Float[np.ndarray, "n"], votes: Float[np.ndarray, "n"], settings: RecencySettings
) -> float:
    """The time of the latest change in a place's history, which is in order, or -infinity.

    A pass votes 1 if it saw the line, and 0 if it looked and did not. Votes are Bernoulli, with one rate
    before a change and one after. So a line that the detector always half misses needs many more misses to go
    than one that it never missed. Binary segmentation finds the latest change. Each side is dated by its
    median pass, so that one wrong clock does not make passes of the same hour count as far apart.
    """
    if len(votes) <= settings.min_drives or np.ptp(votes) < _LEAST_STEP:
        return -np.inf
    older, sums = np.arange(1, len(votes)), np.cumsum(votes)
    newer = older[::-1]
    before, after = sums[:-1] / older, (sums[-1] - sums[:-1]) / newer
    then, now = times[older // 2], times[older + (newer - 1) // 2]
    gain = len(votes) * _entropy(votes.mean()) - older * _entropy(before) - newer * _entropy(after)
    gone = (after <= _ABSENT) & (before >= after + _LEAST_STEP)
    new = (after >= _PRESENT) & (before <= after - _LEAST_STEP)
    gain *= (
        (gone | new)
        & (newer >= settings.min_drives)
        & (now - then >= settings.min_gap)
        & (np.diff(times) > 0)
    )
    if gain.max() <= np.log(len(votes)) + _COST:
        return -np.inf
    split = gain.argmax() + 1
    return max(times[split - 1 : split + 1].mean(), last_change(times[split:], votes[split:], settings))


def _entropy(rate: np.ndarray) -> np.ndarray:
    return entr(rate.clip(0, 1)) + entr(1 - rate.clip(0, 1))


def without_places(drive: Drive, places: Float[np.ndarray, "n 3"], since: Float[np.ndarray, "n"]) -> Drive:
    """A sampled drive, as if no frame had seen a place on its level before that place's time in `since`.

    Such a frame keeps the largest part of its range that lies wholly to one side of those places.
    """
    reach = np.sqrt(2) * (np.abs(drive.ranges).max(initial=0) + _CLEARANCE)
    frame, place = near_pairs(drive.poses, KDTree(places[:, :2]), reach)
    local = to_local(places[place, :2], drive.poses[frame])
    low, high = drive.ranges[frame, ::2] - _CLEARANCE, drive.ranges[frame, 1::2] + _CLEARANCE
    stale = (drive.times[frame] < since[place]) & ((local > low) & (local < high)).all(axis=1)
    if drive.heights is not None:
        stale &= ~levels.apart(places[place, 2] - drive.heights[frame], np.hypot(*local.T))
    if not stale.any():
        return drive
    frames, slot = np.unique(frame[stale], return_inverse=True)
    # Each of the four options moves one edge of the range past all the stale places.
    edges = np.tile([-np.inf, np.inf], (len(frames), 2))
    np.maximum.at(edges[:, ::2], slot, local[stale] + _CLEARANCE)
    np.minimum.at(edges[:, 1::2], slot, local[stale] - _CLEARANCE)
    options = np.where(np.eye(4, dtype=bool)[None], edges[:, None], drive.ranges[frames, None])
    sides = options[..., 1::2] - options[..., ::2]
    areas = np.where(sides.min(axis=-1) >= _NARROWEST, sides.prod(axis=-1), 0)
    ranges, every = drive.ranges.astype(float), np.arange(len(drive.times))
    ranges[frames] = options[np.arange(len(frames)), areas.argmax(axis=1)]
    kept = ~np.isin(every, frames[areas.max(axis=1) == 0])
    return _clipped(replace(drive, ranges=ranges), np.isin(every, frames)).of_frames(kept)


def _clipped(drive: Drive, cropped: Bool[np.ndarray, "frames"]) -> Drive:
    """Cuts the `cropped` frames' detections to their ranges, as a detector does: outlines stay closed."""
    owner = ragged_range(np.diff(drive.offsets))[0]
    frame, closed = drive.frame_of[owner], np.array(drive.schema.kinds)[drive.classes[owner]] != "line"
    clamped = drive.points.clip(drive.ranges[frame, ::2], drive.ranges[frame, 1::2])
    points = np.where(cropped[frame, None], clamped, drive.points)
    inside = (points == drive.points).all(axis=1)
    return of_points(replace(drive, points=points), inside | closed & np.isin(owner, owner[inside]))
