"""Counts, in one region, what the frames detected at the stations of the old and the new lines."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry import levels
from csmap_jax.geometry.neighbours import near_pairs
from csmap_jax.geometry.poses import to_local, to_world
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.view import View
from csmap_jax.records import Drive, MapLine
from csmap_jax.update.heights import road_under, unstacked
from csmap_jax.vector import detector as model
from csmap_jax.vector.sampling import sampled
from csmap_jax.vector.views import learn_views

FOUND = 0.75  # metres within which a detection is of the line at a place
_RIM = 0.5  # metres inside the view's edge, within which a miss means nothing
_REACH = 2.0  # of the search, in which a score of 0 counts as a metre of distance
_FRAME_CORRELATION = 0.5  # between the errors of one drive's frames at one place
_DRIVE_CORRELATION = 0.3  # between those of different drives
# A frame's weight rises from `_LEAST_TRUST` to 1 as the share of the base map that it agrees with rises.
_FIT_RANGE, _LEAST_TRUST = (0.3, 0.65), 0.04
_USUAL_FIT, _USUAL_STATIONS = 0.8, 20  # the prior on that share, and its weight


class Sightings(NamedTuple):
    """One row for each frame of a drive and place in its view."""

    frames: Int[np.ndarray, "n"]
    places: Int[np.ndarray, "n"]
    local: Float[np.ndarray, "n 2"]  # the place in the frame's pose
    weights: Float[np.ndarray, "n"]  # by range; the frames of a stop share one
    distances: Float[np.ndarray, "n"]  # metres to the best detection of the place's class, or infinity
    outcomes: Int[np.ndarray, "n"]  # a flat index of the range and the outcome

    def where(self, chosen: Bool[np.ndarray, "n"]) -> "Sightings":
        return self if chosen.all() else Sightings(*(column[chosen] for column in self))

    def on_level(self, drive: Drive, road: np.ndarray | None, heights: np.ndarray) -> "Sightings":
        """The rows whose place is on the level of their frame, given the heights of the frames and places."""
        if road is None:
            return self
        ahead = levels.grades(np.c_[drive.poses[:, :2], road])[self.frames] * self.local[:, 0]
        rises = heights[self.places] - road[self.frames] - ahead
        return self.where(~levels.apart(rises, np.hypot(*self.local.T)))


class Places(NamedTuple):
    """Where detections are counted."""

    points: Float[np.ndarray, "n 3"]
    classes: Int[np.ndarray, "n"]
    surveyed: Bool[np.ndarray, "n"]  # whether it is a station of the base map
    counted: Bool[np.ndarray, "n"]  # False for those around a region, which only weigh its frames


class Tally(NamedTuple):
    """The outcomes at each place that was seen, in independent frames, and the looks of each drive.

    A look is a place, the frames that found its line, all that had it in view, and their first and last time.
    """

    seen: Int[np.ndarray, "n"]
    counts: Float[np.ndarray, "n ranges outcomes"]  # in half precision, since a whole city's are held at once
    looks: dict[str, Float[np.ndarray, "_m 5"]]


def tally(
    places: Places, base: Sequence[MapLine], drives: Iterable[Drive], detector: model.Detector
) -> Tally:
    """The drives have been localised against the base map, whose lines around the places are `base`."""
    drives, tree, looks = sampled(drives), KDTree(places.points[:, :2]), {}
    counts = np.zeros((tree.n, model.RANGES, model.OUTCOMES), np.float32)
    for drive, view in _without_copies(drives, learn_views(drives, unstacked(base))):
        seen, heights = sightings(drive, view, tree, places.classes, detector), places.points[:, 2]
        found = seen.where(seen.distances < FOUND)
        road = road_under(drive, found.frames, found.local, heights[found.places])
        seen = seen.on_level(drive, road, heights)
        trust = _trust(seen.where(places.surveyed[seen.places]), len(drive.times))
        seen = seen.where(places.counted[seen.places])

        own, slot, frames = np.unique(seen.places, return_inverse=True, return_counts=True)
        share = model.independent_share(np.bincount(slot, seen.weights), _FRAME_CORRELATION)
        weights = (seen.weights * share[slot] * trust[seen.frames]).astype(np.float32)
        np.add.at(counts.reshape(-1), seen.places * model.RANGES * model.OUTCOMES + seen.outcomes, weights)
        first, last = np.full(len(own), np.inf), np.full(len(own), -np.inf)
        np.minimum.at(first, slot, drive.times[seen.frames])
        np.maximum.at(last, slot, drive.times[seen.frames])
        looks[drive.name] = np.c_[own, np.bincount(slot, seen.distances < FOUND), frames, first, last]
    counts *= model.independent_share(counts.sum((1, 2), keepdims=True), _DRIVE_CORRELATION)
    rows = np.flatnonzero(counts.any((1, 2)))
    return Tally(rows, counts[rows].astype(np.float16), looks)


def sightings(
    drive: Drive, view: View, places: KDTree, classes: Int[np.ndarray, "places"], detector: model.Detector
) -> Sightings:
    """`drive` is sampled, and `places` holds positions in the world."""
    weights = detector.frame_weights(drive.poses)
    used = np.flatnonzero(weights)
    reach = np.hypot(*np.abs(drive.ranges[used]).reshape(-1, 2, 2).max(axis=2).T).max(initial=0)
    row, place = near_pairs(drive.poses[used], places, reach)
    frame, local = used[row], to_local(places.data[place], drive.poses[used[row]])
    seen = (view.depth_from(frame, local) > _RIM) & view.classes[frame, classes[place]]
    frame, place, local = frame[seen], place[seen], local[seen]

    def searchable(xy: np.ndarray, frames: np.ndarray, kinds: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return np.column_stack([xy, (frames * len(drive.schema) + kinds) * 4 * _REACH, 1 - scores])

    owner = ragged_range(np.diff(drive.offsets))[0]
    xy = to_world(drive.points, drive.poses[drive.frame_of[owner]])
    scores = model.relative_scores(drive.scores)[owner]
    samples = searchable(xy, drive.frame_of[owner], drive.classes[owner], scores)
    query = searchable(places.data[place], frame, classes[place], np.ones(len(frame)))
    tree = KDTree(samples, balanced_tree=False, compact_nodes=False)
    best = tree.query(query, distance_upper_bound=_REACH)[1]
    distances = np.hypot(*(np.r_[xy, [[np.inf, np.inf]]][best] - query[:, :2]).T)
    outcomes = 2 * np.digitize(distances, model.DISTANCE_EDGES) + (np.r_[scores, 0][best] > model.CONFIDENT)
    ranges = detector.range_bin(local)
    outcomes = ranges * model.OUTCOMES + np.minimum(outcomes, model.MISS)
    return Sightings(frame, place, local, weights[frame] * model.RANGE_WEIGHTS[ranges], distances, outcomes)


def _without_copies(drives: Iterable[Drive], views: Sequence[View]) -> Iterator[tuple[Drive, View]]:
    """Each drive, less the frames that came before under another name, with the same time and detections."""
    known = set[tuple[float, float]]()
    for drive, view in zip(drives, views, strict=True):
        frame_of = np.repeat(drive.frame_of, np.diff(drive.offsets))
        sums = np.bincount(frame_of, drive.points @ [1, np.pi], len(drive.times))
        keys = list(zip(drive.times.tolist(), sums.tolist(), strict=True))
        own = np.array([key not in known for key in keys], bool)
        known.update(keys)
        if sums[own].any():  # Otherwise it is a copy, or its detector was off.
            yield drive.of_frames(own), view[own]


def _trust(on_base: Sightings, frames: int) -> Float[np.ndarray, "_frames"]:
    """Each frame's weight. One that disagrees with most of the base map is probably misplaced or confused."""
    agreeing = np.bincount(on_base.frames, on_base.distances < FOUND, frames)
    total = np.bincount(on_base.frames, minlength=frames)
    fit = (agreeing + _USUAL_FIT * _USUAL_STATIONS) / (total + _USUAL_STATIONS)
    return np.interp(fit, _FIT_RANGE, (_LEAST_TRUST, 1))
