"""Lets newer drives outweigh older ones: where the road changed, earlier frames no longer count.

Old frames are cropped, not down-weighted by age, so a road that did not change keeps all its evidence.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from csmap_jax.config.update import RecencySettings
from csmap_jax.geometry import levels, polyline
from csmap_jax.geometry.poses import to_world_from
from csmap_jax.geometry.view import View
from csmap_jax.records import Drive
from csmap_jax.update.change_points import last_changes
from csmap_jax.update.cropping import without_places
from csmap_jax.update.sightings import FOUND, sightings
from csmap_jax.update.stations import places_of
from csmap_jax.vector.detector import RANGE_WEIGHTS, Detector
from csmap_jax.vector.sampling import midpoints, sampled
from csmap_jax.vector.sparse_grid import cell_keys
from csmap_jax.vector.views import learn_views

_STRIDE = 6.0  # metres between the frames that are examined
_CELL = 1.5  # metres: the spacing of the places that are tested
_GOOD_VIEW = 0.7  # range-weighted frames that a pass needs for a vote
_MISSED, _SEEN = 0.2, 0.6  # shares of a pass's frames that make a vote of 0 and of 1
_SHORTEST = 6.0  # metres of line that can change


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
    voted, times, votes = map(np.concatenate, zip(*rows, strict=True))
    since = last_changes(voted, times, votes, len(places), settings)
    changed = np.flatnonzero(since > -np.inf)
    changed = changed[_in_long_stretches(places_of(places[changed], classes[changed])[:, :3])]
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

    def merged(keys: np.ndarray, points: np.ndarray, weights: np.ndarray, least: float) -> list[np.ndarray]:
        keys, cell = np.unique(keys, return_inverse=True)
        total, *sums = (np.bincount(cell, weights * column, len(keys)) for column in (1, *points.T))
        kept = total >= least
        return [keys[kept], np.stack(sums, axis=1)[kept] / total[kept, None], np.ones(kept.sum())]

    proposals, count = [], len(passes[0].schema)
    for part in passes:
        found = midpoints(part, _CELL)
        xy = to_world_from(found.local, (part.poses - [*anchor, 0.0]).round(6), found.frames)
        z = np.full(len(xy), np.nan) if part.heights is None else part.heights[found.frames]
        storey = np.nan_to_num(z // (2 * levels.CLEARANCE) % 8 + 1).astype(int)
        cells = cell_keys(np.floor(xy / _CELL + 0.37).astype(np.int64)) * 9 + storey
        proposals.append(merged(cells * count + found.classes, np.c_[xy, z], found.weights, 1))
    keys, points, weights = map(np.concatenate, zip(*proposals, strict=True))
    keys, points, _ = merged(keys, points, weights, 2)
    return points + np.array([[*anchor, 0]]), keys % count


def _votes(
    part: Drive, view: View, places: KDTree, heights: np.ndarray, classes: Int[np.ndarray, "places"]
) -> tuple[Int[np.ndarray, "n"], Float[np.ndarray, "n"], Float[np.ndarray, "n"]]:
    """The places that a pass saw well, when it did, and how surely it found a line at each."""
    seen = sightings(part, view, places, classes, Detector())
    seen = seen.where(seen.on_level(part, part.heights, heights))
    place, slot = np.unique(seen.places, return_inverse=True)
    total, found, delay = (
        np.bincount(slot, RANGE_WEIGHTS[seen.ranges] * column, len(place))
        for column in (1, seen.distances < FOUND, part.times[seen.frames] - part.times[0])
    )
    good = total >= _GOOD_VIEW
    votes = np.interp(found[good] / total[good], (_MISSED, _SEEN), (0, 1))
    return place[good], part.times[0] + delay[good] / total[good], votes


def _in_long_stretches(points: Float[np.ndarray, "n 3"]) -> list[int]:
    """The points that link up into a stretch of `_SHORTEST` metres or more."""
    linked = DisjointSet(range(len(points)))
    for pair in KDTree(points).query_pairs(2 * _CELL):
        linked.merge(*pair)
    groups = (sorted(group) for group in linked.subsets())
    return [
        index
        for group in groups
        if np.linalg.norm(np.ptp(points[group], axis=0)) >= _SHORTEST
        for index in group
    ]
