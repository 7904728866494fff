"""What each frame of one drive detected at the stations that it had in view."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry.poses import to_local, to_world
from csmap_jax.geometry.view import View
from csmap_jax.records import CLASSES, Drive
from csmap_jax.update.likelihood import CONFIDENT, DISTANCE_EDGES, MISS, RANGE_EDGES, RANGE_UNIT
from csmap_jax.vector import sampling, screening

_USUAL = VectorSettings()
_SAMPLE_SPACING = 0.5  # metres along a detection
_RIM = 0.5  # metres inside the view's edge, within which a miss means nothing
_REACH = 2.0  # of the search, in which a score of 0 counts as a metre of distance


class Sightings(NamedTuple):
    """One row for each frame and station in its view."""

    frames: Int[np.ndarray, "n"]
    stations: Int[np.ndarray, "n"]
    weights: Float[np.ndarray, "n"]  # the frames of a stop share a weight of 1
    ranges: Int[np.ndarray, "n"]  # the bin of `likelihood.RANGE_EDGES`
    distances: Float[np.ndarray, "n"]  # metres to the best detection of the station's class, or infinity
    outcomes: Int[np.ndarray, "n"]


def sightings(
    drive: Drive,
    view: View,
    stations: KDTree,
    classes: Int[np.ndarray, "stations"],
    settings: VectorSettings = _USUAL,
) -> Sightings:
    """`stations` holds their positions in the world. A frame gives no row for what lies outside its view."""
    usable = screening.usable_frames(drive)
    weights = np.zeros(len(usable))
    weights[usable] = screening.frame_weights(drive.poses[usable], settings.stop_radius, Counter())
    used = np.flatnonzero(weights)
    reach = np.hypot(*np.abs(drive.ranges[used]).reshape(-1, 2, 2).max(axis=2).T).max(initial=0)
    near = KDTree(drive.poses[used, :2]).sparse_distance_matrix(stations, reach, output_type="ndarray")
    frame, station = used[near["i"]], near["j"]
    local = to_local(stations.data[station], drive.poses[frame])
    seen = (view.depth_from(frame, local) > _RIM) & view.classes[frame, classes[station]]
    frame, station, local = frame[seen], station[seen], local[seen]

    def searchable(xy: np.ndarray, frames: np.ndarray, kinds: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return np.column_stack([xy, (frames * len(CLASSES) + kinds) * 4 * _REACH, 1 - scores])

    wanted = (weights > 0)[drive.frame_of] & ~(drive.scores < settings.min_score)
    chosen = np.flatnonzero(screening.usable_detections(drive, wanted, Counter()))
    points, owner, _ = sampling.sample_evenly(drive, chosen, _SAMPLE_SPACING)
    scores, detection = sampling.relative_scores(drive.scores[chosen])[owner], chosen[owner]
    xy = to_world(points, drive.poses[drive.frame_of[detection]])
    samples = searchable(xy, drive.frame_of[detection], drive.classes[detection], scores)
    query = searchable(stations.data[station], frame, classes[station], np.ones(len(frame)))
    tree = KDTree(samples, balanced_tree=False, compact_nodes=False)
    best = tree.query(query, distance_upper_bound=_REACH)[1]
    distances = np.hypot(*(np.r_[xy, [[np.inf, np.inf]]][best] - query[:, :2]).T)
    outcomes = np.minimum(
        2 * np.digitize(distances, DISTANCE_EDGES) + (np.r_[scores, 0][best] > CONFIDENT), MISS
    )
    ranges = np.digitize(np.hypot(*(local / RANGE_UNIT).T), RANGE_EDGES)
    return Sightings(frame, station, weights[frame], ranges, distances, outcomes)
