"""Lets newer drives outweigh older ones: where the road changed, earlier frames no longer count.

Old frames are cropped, not down-weighted by age, so a road that did not change keeps all its evidence.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.special import entr

from csmap_jax.config.update import RecencySettings
from csmap_jax.geometry import levels, polyline
from csmap_jax.geometry.neighbours import components, places_of
from csmap_jax.geometry.poses import to_world_from
from csmap_jax.geometry.ragged import group_means, stacked
from csmap_jax.geometry.view import View
from csmap_jax.records import Drive
from csmap_jax.update.cropping import without_places
from csmap_jax.update.tally import sightings
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.sampling import midpoints, sampled
from csmap_jax.vector.sparse_grid import cell_keys
from csmap_jax.vector.views import learn_views

_STRIDE = 6.0  # metres between the frames that are examined
_CELL = 1.5  # metres: the spacing of the places that are tested
_GOOD_VIEW = 0.7  # range-weighted frames that a pass needs for a vote
_FOUND = 1.1  # metres within which a detection is of the line at such a place
_MISSED, _SEEN = 0.2, 0.6  # shares of a pass's frames that make a vote of 0 and of 1
_SHORTEST = 6.0  # metres of line that can change
_ABSENT, _PRESENT = 0.2, 0.7  # mean votes of the newer passes that leave no doubt
_LEAST_STEP = 0.3  # by which their mean must differ from the older passes'
_COST = 1.0  # log-likelihood that a change must gain, besides the log of the number of passes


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
    if len(passes) <= settings.min_drives:
        return drives
    anchor = drives.first_position()
    places, classes = _places(passes, anchor)
    tree, views = KDTree(places[:, :2]), learn_views(passes, anchor=anchor)
    rows = [_votes(part, view, tree, places[:, 2], classes) for part, view in zip(passes, views, strict=True)]
    voted, times, votes = stacked(rows)
    since = last_changes(voted, times, votes, len(places), settings)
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


def _votes(
    part: Drive, view: View, places: KDTree, heights: np.ndarray, classes: Int[np.ndarray, "places"]
) -> tuple[Int[np.ndarray, "n"], Float[np.ndarray, "n"], Float[np.ndarray, "n"]]:
    """The places that a pass saw well, when it did, and how surely it found a line at each."""
    seen = sightings(part, view, places, classes, Detector()).on_level(part, part.heights, heights)
    place, slot = np.unique(seen.places, return_inverse=True)
    good = np.bincount(slot, seen.weights) >= _GOOD_VIEW
    columns = np.c_[seen.distances < _FOUND, part.times[seen.frames]]
    found, times = group_means(slot, columns, seen.weights)[good].T
    return place[good], times.round(3), np.clip((found - _MISSED) / (_SEEN - _MISSED), 0, 1)


def last_changes(
    stations: Int[np.ndarray, "n"],
    times: Float[np.ndarray, "n"],
    votes: Float[np.ndarray, "n"],
    count: int,
    settings: RecencySettings,
) -> Float[np.ndarray, "_count"]:
    """The time of the latest change at each of `count` stations, or -infinity.

    Each row is one pass's vote at a station: 1 if it saw the line, and 0 if it looked and did not. Votes are
    Bernoulli, with one rate before a change and one after. So a line that the detector always half misses
    needs many more misses to go than one that it never missed. Binary segmentation finds the latest change.
    """
    order = np.lexsort((times, stations))
    stations, times, votes = stations[order], times[order], votes[order]
    found = np.full(count, -np.inf)
    while len(stations):
        split = _best_splits(stations, times, votes, settings)
        found[stations[split]] = (times[split - 1] + times[split]) / 2
        later = np.isin(stations, stations[split]) & (times > found[stations])
        stations, times, votes = stations[later], times[later], votes[later]
    return found


def _best_splits(
    stations: np.ndarray, times: np.ndarray, votes: np.ndarray, settings: RecencySettings
) -> np.ndarray:
    """For each station that changed, the row of the first pass after the likeliest change."""
    row = np.arange(len(stations))
    first, end = (np.searchsorted(stations, stations, side) for side in ("left", "right"))
    older, newer = row - first, end - row

    def means(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = np.r_[0, np.cumsum(values)]
        return (total[row] - total[first]) / np.maximum(older, 1), (total[end] - total[row]) / newer

    def entropy(rate: np.ndarray) -> np.ndarray:
        return entr(rate.clip(0, 1)) + entr(1 - rate.clip(0, 1))

    (before, after), (then, now) = means(votes), means(times - times[first])
    gain = (older + newer) * entropy(after[first]) - older * entropy(before) - newer * entropy(after)
    gain -= np.log(older + newer) + _COST
    gone = (after <= _ABSENT) & (before >= after + _LEAST_STEP)
    new = (after >= _PRESENT) & (before <= after - _LEAST_STEP)
    enough = (older > 0) & (newer >= settings.min_drives) & (now - then >= settings.min_gap)
    rows = np.flatnonzero((gain > 0) & (gone | new) & enough & (times > times[row - 1]))
    rows = rows[np.lexsort((-gain[rows], stations[rows]))]
    return rows[np.unique(stations[rows], return_index=True)[1]]
