"""Lets newer drives outweigh older ones: where the road changed, earlier frames no longer count.

Old frames are cropped, not down-weighted by age, so a road that did not change keeps all its evidence.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from csmap_jax.config.update import RecencySettings
from csmap_jax.geometry.poses import to_world_from
from csmap_jax.geometry.view import View
from csmap_jax.records import CLASSES, Drive
from csmap_jax.update.change_points import last_changes
from csmap_jax.update.cropping import without_places
from csmap_jax.update.likelihood import RANGE_WEIGHTS
from csmap_jax.update.sightings import sightings
from csmap_jax.update.stations import keyed
from csmap_jax.vector import sampling, screening
from csmap_jax.vector.sparse_grid import cell_keys
from csmap_jax.vector.views import learn_views

_STRIDE = 6.0  # metres between the frames that are examined
_CELL = 1.5  # metres: the spacing of the places that are tested
_CONFIRMING = 1.0  # confident detections with which a drive proposes a place
_FOUND = 1.0  # metres within which a detection is of the line at a place
_GOOD_VIEW = 0.7  # range-weighted frames that a pass needs for a vote
_MISSED, _SEEN = 0.2, 0.6  # shares of a pass's frames that make a vote of 0 and of 1
_LINKED = 2 * _CELL  # metres within which changed places are one change


@dataclass(frozen=True, eq=False)
class _Current:
    drives: Iterable[Drive]
    xy: Float[np.ndarray, "n 2"]
    since: Float[np.ndarray, "n"]

    def __iter__(self) -> Iterator[Drive]:
        return (without_places(drive, self.xy, self.since) for drive in self.drives)


def current_drives(drives: Iterable[Drive], settings: RecencySettings) -> Iterable[Drive]:
    """The drives, without what they saw of places that have changed since.

    `drives` is iterated more than once, and the result can be too. It is `drives` itself if nothing changed.
    """
    xy, since = changed_places(drives, settings)
    return _Current(drives, xy, since) if len(xy) else drives


def changed_places(
    drives: Iterable[Drive], settings: RecencySettings
) -> tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, "n"]]:
    """Points on lines that appeared or disappeared while the drives were made, and when each last did."""
    nothing = np.zeros((0, 2)), np.zeros(0)
    if not settings.min_drives:
        return nothing
    passes = [part for drive in drives for part in _passes(drive, settings.min_gap)]
    if len(passes) <= settings.min_drives or np.ptp([part.times[0] for part in passes]) < settings.min_gap:
        return nothing
    anchor = sampling.first_position(passes)
    xy, classes = _places(passes, anchor)
    tree, views = KDTree(xy), learn_views(passes, anchor=anchor)
    rows = [_votes(part, view, tree, classes) for part, view in zip(passes, views, strict=True)]
    places, times, votes = map(np.concatenate, zip(*rows, strict=True))
    since = last_changes(places, times, votes, len(xy), settings)
    changed = _long_enough(keyed(xy, classes), since > -np.inf, settings.min_length)
    return xy[changed], since[changed]


def _passes(drive: Drive, gap: float) -> Iterator[Drive]:
    """The drive thinned to a frame every `_STRIDE` metres, and split where it pauses for `gap` seconds."""
    frames = np.flatnonzero(screening.usable_frames(drive) & np.isfinite(drive.times))
    for own in np.split(frames, np.flatnonzero(np.diff(drive.times[frames]) > max(gap, 3600)) + 1):
        steps = np.hypot(*np.diff(drive.poses[own, :2], axis=0).T)
        strides = np.r_[0, np.cumsum(steps)][: len(own)].round(6) // _STRIDE
        part = drive.of_frames(np.isin(np.arange(len(drive.times)), own[np.unique(strides, True)[1]]))
        if len(part.classes):  # Otherwise its detector was off, which says nothing about the road.
            yield part


def _places(
    passes: Iterable[Drive], anchor: Float[np.ndarray, "2"]
) -> tuple[Float[np.ndarray, "n 2"], Int[np.ndarray, "n"]]:
    """The mean detected position in each cell, for each class that two or more passes saw there."""

    def merged(keys: np.ndarray, xy: np.ndarray, weights: np.ndarray, least: float) -> list[np.ndarray]:
        keys, cell = np.unique(keys, return_inverse=True)
        total, x, y = (np.bincount(cell, weights * column, len(keys)) for column in (1, *xy.T))
        kept = total >= least
        return [keys[kept], np.c_[x, y][kept] / total[kept, None], np.ones(kept.sum())]

    proposals = []
    for part in passes:
        found = sampling.sample_drive(part, np.ones(len(part.times), bool), _CELL)
        xy = to_world_from(found.local, (part.poses - [*anchor, 0.0]).round(6), found.frames)
        keys = cell_keys(np.floor(xy / _CELL + 0.37).astype(np.int64)) * len(CLASSES) + found.classes
        proposals.append(merged(keys, xy, found.weights, _CONFIRMING))
    keys, xy, weights = map(np.concatenate, zip(*proposals, strict=True))
    keys, xy, _ = merged(keys, xy, weights, 2)
    return xy + anchor, keys % len(CLASSES)


def _votes(
    part: Drive, view: View, places: KDTree, classes: Int[np.ndarray, "places"]
) -> tuple[Int[np.ndarray, "n"], Float[np.ndarray, "n"], Float[np.ndarray, "n"]]:
    """The places that a pass saw well, when it did, and how surely it found a line at each."""
    seen = sightings(part, view, places, classes)
    place, slot = np.unique(seen.stations, return_inverse=True)
    weights = RANGE_WEIGHTS[seen.ranges]
    total, found, delay = (
        np.bincount(slot, weights * column, len(place))
        for column in (1, seen.distances < _FOUND, part.times[seen.frames] - part.times[0])
    )
    good = total >= _GOOD_VIEW
    votes = np.interp(found[good] / total[good], (_MISSED, _SEEN), (0, 1))
    return place[good], part.times[0] + delay[good] / total[good], votes


def _long_enough(
    keys: Float[np.ndarray, "n 3"], changed: Bool[np.ndarray, "n"], length: float
) -> Bool[np.ndarray, "n"]:
    """The changed places that link up into a stretch of `length` metres or more."""
    own, kept = keys[changed], changed.copy()
    pairs = KDTree(own).query_pairs(_LINKED, output_type="ndarray")
    count, group = connected_components(coo_array((np.ones(len(pairs)), pairs.T), (len(own),) * 2), False)
    low, high = np.full((count, 3), np.inf), np.full((count, 3), -np.inf)
    np.minimum.at(low, group, own)
    np.maximum.at(high, group, own)
    kept[changed] = (np.linalg.norm(high - low, axis=1) >= length)[group]
    return kept
