"""Matches tracks to lanes: which lanes a vehicle followed, and where it left one for the next."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.geometry.polyline import Chain
from csmap_jax.lane_graph.curves import Curves, poses_along

IN_LANE = 0.8  # Metres from its middle within which a vehicle has reached a lane.
_SHORTEST = 6  # Metres. A vehicle that follows a lane for less, and for under half of it, only crosses it.


class Visit(NamedTuple):
    """A run of a track's points along one lane."""

    lane: int
    steps: Int[np.ndarray, "n"]  # The track's points.
    along: Int[np.ndarray, "n"]  # The lane's points abreast of them.
    aside: Float[np.ndarray, "n"]  # The metres between the two.

    def settled(self) -> Int[np.ndarray, "_n"]:
        """The lane's points at which the vehicle was in its middle, or else nearest to it."""
        return self.along[self.aside <= max(IN_LANE, self.aside.min())]


def visits_of(track: Chain, lanes: Curves, reach: float) -> list[Visit]:
    """The lanes that a track follows within `reach` metres. A return to an earlier part is a new visit."""
    aside, lane, point = lanes.along(poses_along(track), reach)

    def split(steps: np.ndarray) -> list[np.ndarray]:
        changes = (np.diff(lane[steps]) != 0) | (np.diff(point[steps]) < -3)
        return np.split(steps, 1 + np.flatnonzero(changes)) if len(steps) else []

    runs = split(np.flatnonzero(lane >= 0))
    long = [run for run in runs if len(run) >= min(_SHORTEST, lanes.sizes[lane[run[0]]] / 2)]
    runs = split(np.concatenate([np.zeros(0, int), *long]))
    return [Visit(int(lane[run[0]]), run, point[run], aside[run]) for run in runs]
