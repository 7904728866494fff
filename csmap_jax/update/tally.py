"""Counts what each drive's frames detected at some places, such as the stations of old and new lines."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry import levels
from csmap_jax.geometry.neighbours import near_pairs
from csmap_jax.geometry.poses import furthest_seen, to_local, to_world_from
from csmap_jax.geometry.ragged import group_means, ragged_range
from csmap_jax.geometry.view import View
from csmap_jax.records import Drive, MapLine
from csmap_jax.update.heights import road_under, unstacked
from csmap_jax.vector.detector import Detector, relative_scores
from csmap_jax.vector.sampling import sampled
from csmap_jax.vector.views import learn_views

_FOUND = 0.75  # metres within which a detection is of the line at a place
_RIM = 0.5  # metres inside the view's edge, within which a miss means nothing
_REACH = 2.0  # of the search, in which a score of 0 counts as a metre of distance
_BLUR = 0.6  # metres: the standard deviation of the kernel by which a detection supports a place
# A frame's weight rises from `_LEAST_TRUST` to 1 as the share of the base map that it agrees with rises.
_FIT_RANGE, _LEAST_TRUST = (0.3, 0.65), 0.04
_USUAL_FIT, _USUAL_STATIONS = 0.8, 20  # the prior on that share, and its weight


class Places(NamedTuple):
    """Where detections are counted."""

    points: Float[np.ndarray, "n 3"]
    classes: Int[np.ndarray, "n"]
    surveyed: Bool[np.ndarray, "n"]  # whether it is a station of the base map
    counted: Bool[np.ndarray, "n"]  # False for those around a region, which only weigh its frames


class Looks(NamedTuple):
    """A row for each place that one drive had in view. The types are small, since a whole city's are held."""

    places: Int[np.ndarray, "n"]
    frames: Int[np.ndarray, "n"]  # that had it in view
    hits: Int[np.ndarray, "n"]  # those of them that found a line
    weights: Float[np.ndarray, "n"]  # of those frames together, by range and trust; a stop's frames share one
    support: Float[np.ndarray, "n"]  # their weighted mean, from 0 to 1, by a detection's distance and score
    times: Float[np.ndarray, "n"]  # likewise


def tally(
    places: Places, base: Sequence[MapLine], drives: Iterable[Drive], detector: Detector
) -> Iterator[tuple[str, Looks]]:
    """Each drive's name and looks. The drives have been aligned with the `base` lines around the places."""
    drives, tree = sampled(drives), KDTree(places.points[:, :2])
    for drive, view in _without_copies(drives, learn_views(drives, unstacked(base))):
        weights = detector.frame_weights(drive.poses)
        frame, place, local = _in_view(drive, view, np.flatnonzero(weights), tree, places.classes)
        hit, support = _best_detections(drive, frame, tree.data[place], places.classes[place])

        heights = places.points[place, 2]
        road = road_under(drive, frame[hit], local[hit], heights[hit])
        ahead = levels.grades(np.c_[drive.poses[:, :2], road])[frame] * local[:, 0]
        on_level = ~levels.apart(heights - road[frame] - ahead, np.hypot(*local.T))
        on_base, kept = on_level & places.surveyed[place], on_level & places.counted[place]

        weights *= _trust(frame[on_base], hit[on_base], len(weights))
        weight = 1.5 * weights[frame[kept]] * detector.precision(*local[kept].T)  # 1 at a typical range
        own, slot, frames = np.unique(place[kept], return_inverse=True, return_counts=True)
        support, times = (group_means(slot, one[kept], weight) for one in (support, drive.times[frame]))
        counts = np.array([own, frames, np.bincount(slot, hit[kept])], np.int32)
        columns = [*counts, *np.array([np.bincount(slot, weight), support], np.float32), times]
        yield drive.name, Looks(*columns)


def _in_view(
    drive: Drive, view: View, used: Int[np.ndarray, "_k"], places: KDTree, classes: Int[np.ndarray, "_places"]
) -> tuple[Int[np.ndarray, "n"], Int[np.ndarray, "n"], Float[np.ndarray, "n 2"]]:
    """Each pair of a `used` frame and a place that it can see, and that place in the frame's pose."""
    row, place = near_pairs(drive.poses[used], places, furthest_seen(drive.ranges[used]))
    frame, local = used[row], to_local(places.data[place], drive.poses[used[row]])
    seen = (view.depth_from(frame, local) > _RIM) & view.classes[frame, classes[place]]
    return frame[seen], place[seen], local[seen]


def _best_detections(
    drive: Drive, frames: Int[np.ndarray, "n"], xy: Float[np.ndarray, "n 2"], classes: Int[np.ndarray, "n"]
) -> tuple[Bool[np.ndarray, "n"], Float[np.ndarray, "n"]]:
    """Whether each frame found a line of this class at this position, and its support for one."""

    def searchable(xy: np.ndarray, frames: np.ndarray, kinds: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return np.column_stack([xy, (frames * len(drive.schema) + kinds) * 4 * _REACH, 1 - scores])

    scores, owner = relative_scores(drive.scores), ragged_range(np.diff(drive.offsets))[0]
    asked = np.isin(drive.frame_of, frames)[owner]
    owner = owner[asked]
    points = to_world_from(drive.points.compress(asked, 0), drive.poses, drive.frame_of[owner])
    samples = searchable(points, drive.frame_of[owner], drive.classes[owner], scores[owner])
    tree = KDTree(samples, balanced_tree=False, compact_nodes=False)
    gaps, best = tree.query(searchable(xy, frames, classes, np.ones(len(xy))), distance_upper_bound=_REACH)
    distances = np.hypot(*(np.r_[points, [[np.inf, np.inf]]][best] - xy).T)
    return distances < _FOUND, np.exp(-0.5 * (gaps / _BLUR) ** 2)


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


def _trust(frames: Int[np.ndarray, "n"], hit: Bool[np.ndarray, "n"], count: int) -> Float[np.ndarray, "_k"]:
    """Each frame's weight. One that misses most of the base map is probably misplaced or confused."""
    agreeing, total = np.bincount(frames, hit, count), np.bincount(frames, minlength=count)
    fit = (agreeing + _USUAL_FIT * _USUAL_STATIONS) / (total + _USUAL_STATIONS)
    return np.interp(fit, _FIT_RANGE, (_LEAST_TRUST, 1))
