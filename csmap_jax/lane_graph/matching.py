"""Matches tracks to lanes: which lanes a vehicle followed, and where it left one for the next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Chain
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.lane_graph.curves import Poses, offsets, poses_along, searchable
from csmap_jax.lane_graph.tracing import PARALLEL

_SHORTEST = 6  # Metres. A vehicle that follows a lane for less, and for under half of it, only crosses it.


class Visit(NamedTuple):
    """A run of a track's points along one lane."""

    lane: int
    steps: Int[np.ndarray, "n"]  # The track's points.
    along: Int[np.ndarray, "n"]  # The lane's points abreast of them.
    aside: Float[np.ndarray, "n"]  # The metres between the two.


class Matcher:
    """Directed lanes with a point about every metre. A vehicle is in one if it is within `reach` metres."""

    def __init__(self, lanes: Sequence[Chain], reach: float) -> None:
        self._poses, self._sizes, self._reach = poses_along(*lanes), [len(lane) for lane in lanes], reach
        self.lane, self._index = ragged_range(np.array(self._sizes, int))
        self._tree = KDTree(searchable(self._poses, 3.0))

    def nearest(self, poses: Poses) -> tuple[Int[np.ndarray, "_n"], Float[np.ndarray, "_n"]]:
        """For each pose, the nearest lane point that is abreast and runs its way, and how far aside that is.

        The distance is infinite where there is none within reach.
        """
        if not len(self._poses):
            return np.zeros(len(poses), int), np.full(len(poses), np.inf)
        near = self._tree.query(searchable(poses, 3.0), 6)[1] % len(self._poses)
        ahead, aside, cosine = offsets(poses[:, None], self._poses[near])
        usable = (np.abs(ahead) < 0.8) & (np.abs(aside) < self._reach) & (cosine > PARALLEL)
        best = np.arange(len(poses)), usable.argmax(axis=1)
        return near[best], np.where(usable, np.abs(aside), np.inf)[best]

    def visits(self, track: Chain) -> list[Visit]:
        """The lanes that a track follows, in order. A return to an earlier part of a lane is a new visit."""
        point, aside = self.nearest(poses_along(track))

        def split(steps: np.ndarray) -> list[np.ndarray]:
            changes = (np.diff(self.lane[point[steps]]) != 0) | (np.diff(point[steps]) < -3)
            return np.split(steps, 1 + np.flatnonzero(changes)) if len(steps) else []

        runs = split(np.flatnonzero(np.isfinite(aside)))
        long = [run for run in runs if len(run) >= min(_SHORTEST, self._sizes[self.lane[point[run[0]]]] / 2)]
        runs = split(np.concatenate([np.zeros(0, int), *long]))
        return [
            Visit(int(self.lane[point[run[0]]]), run, self._index[point[run]], aside[run]) for run in runs
        ]
