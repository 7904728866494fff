"""What each frame of one drive detected at the places that it had in view."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry import levels
from csmap_jax.geometry.poses import to_local, to_world
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.view import View
from csmap_jax.records import Drive
from csmap_jax.vector.detector import CONFIDENT, DISTANCE_EDGES, MISS, Detector, relative_scores

FOUND = 1.1  # metres within which a detection is of the line at a place
_RIM = 0.5  # metres inside the view's edge, within which a miss means nothing
_REACH = 2.0  # of the search, in which a score of 0 counts as a metre of distance


class Sightings(NamedTuple):
    """One row for each frame and place in its view."""

    frames: Int[np.ndarray, "n"]
    places: Int[np.ndarray, "n"]
    local: Float[np.ndarray, "n 2"]  # the place in the frame's pose
    weights: Float[np.ndarray, "n"]  # the frames of a stop share a weight of 1
    ranges: Int[np.ndarray, "n"]  # the detector's range bin
    distances: Float[np.ndarray, "n"]  # metres to the best detection of the place's class, or infinity
    outcomes: Int[np.ndarray, "n"]

    def where(self, chosen: Bool[np.ndarray, "n"]) -> "Sightings":
        return self if chosen.all() else Sightings(*(column[chosen] for column in self))

    def on_level(self, drive: Drive, road: np.ndarray | None, heights: np.ndarray) -> Bool[np.ndarray, "n"]:
        """The rows whose place is on the level of their frame, given the heights of the frames and places."""
        if road is None:
            return np.ones(len(self.frames), bool)
        ahead = levels.grades(np.c_[drive.poses[:, :2], road])[self.frames] * self.local[:, 0]
        return ~levels.apart(heights[self.places] - road[self.frames] - ahead, np.hypot(*self.local.T))


def sightings(
    drive: Drive, view: View, places: KDTree, classes: Int[np.ndarray, "places"], detector: Detector
) -> Sightings:
    """`drive` is sampled, and `places` holds positions in the world."""
    weights = detector.frame_weights(drive.poses)
    used = np.flatnonzero(weights)
    reach = np.hypot(*np.abs(drive.ranges[used]).reshape(-1, 2, 2).max(axis=2).T).max(initial=0)
    near = KDTree(drive.poses[used, :2]).sparse_distance_matrix(places, reach, output_type="ndarray")
    frame, place = used[near["i"]], near["j"]
    local = to_local(places.data[place], drive.poses[frame])
    seen = (view.depth_from(frame, local) > _RIM) & view.classes[frame, classes[place]]
    frame, place, local = frame[seen], place[seen], local[seen]

    def searchable(xy: np.ndarray, frames: np.ndarray, kinds: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return np.column_stack([xy, (frames * len(drive.schema) + kinds) * 4 * _REACH, 1 - scores])

    owner = ragged_range(np.diff(drive.offsets))[0]
    xy, scores = (
        to_world(drive.points, drive.poses[drive.frame_of[owner]]),
        relative_scores(drive.scores)[owner],
    )
    samples = searchable(xy, drive.frame_of[owner], drive.classes[owner], scores)
    query = searchable(places.data[place], frame, classes[place], np.ones(len(frame)))
    tree = KDTree(samples, balanced_tree=False, compact_nodes=False)
    best = tree.query(query, distance_upper_bound=_REACH)[1]
    distances = np.hypot(*(np.r_[xy, [[np.inf, np.inf]]][best] - query[:, :2]).T)
    outcomes = 2 * np.digitize(distances, DISTANCE_EDGES) + (np.r_[scores, 0][best] > CONFIDENT)
    ranges = detector.range_bin(local)
    return Sightings(frame, place, local, weights[frame], ranges, distances, np.minimum(outcomes, MISS))
