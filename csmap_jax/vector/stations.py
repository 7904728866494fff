"""Points along finished lines, at which each drive's detections are gathered for heights and paint."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry import levels, polyline
from csmap_jax.geometry.poses import rotate, to_world_from
from csmap_jax.geometry.vectors import unit
from csmap_jax.records import Drive, MapLine, Schema
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.sampling import midpoints

STEP = 1.0  # metres between stations, at most
_REACH = 1.3  # metres from a station to its samples
_ALONG = 0.6  # cosine between a sample and its line


class Matches(NamedTuple):
    """The samples of one drive that lie along the lines."""

    stations: Int[np.ndarray, "n"]
    detections: Int[np.ndarray, "n"]
    weights: Float[np.ndarray, "n"]  # by score and range
    forwards: Bool[np.ndarray, "n"]  # whether the detection runs the way of the line
    heights: Float[np.ndarray, "n"]  # in the world; NaN where the pose has none
    rises: Float[np.ndarray, "n"]  # over the road that the vehicle was on


class Stations:
    """Evenly spaced points on one or more lines. Line i has those from `offsets[i]` to `offsets[i + 1]`."""

    def __init__(self, lines: Sequence[MapLine], schema: Schema):
        parts = [polyline.resample(line.xyz, STEP) for line in lines]
        self.points, self.offsets = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        self._tangents = np.concatenate([polyline.tangents(part) for part in parts])
        numbers = {name: index for index, name in enumerate(schema.names)}
        classes = np.repeat([numbers.get(line.class_name, -1) for line in lines], np.diff(self.offsets))
        self._tree = KDTree(np.c_[self.points[:, :2], 2 * _REACH * classes])

    def by_line(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self.offsets[1:-1])

    def match(self, drive: Drive) -> Matches:
        """Gives each sample of a sampled drive to the nearest station of its class, direction and level."""
        found = midpoints(drive, STEP)
        xy = to_world_from(found.local, drive.poses, found.frames)
        # Lines on different levels may coincide in plan, so the nearest is not always the one.
        choices = 3 if np.isfinite(self.points[:, 2]).any() else 1
        query = np.c_[xy, 2 * _REACH * found.classes]
        distance, near = self._tree.query(query, range(1, choices + 1), distance_upper_bound=_REACH)
        near = np.minimum(near, len(self.points) - 1)
        cosine = np.einsum(
            "nki,ni->nk", self._tangents[near], unit(rotate(found.steps, drive.poses[found.frames, 2]))
        )
        z = found.heights + (np.nan if drive.heights is None else drive.heights[found.frames])
        fits = (
            np.isfinite(distance)
            & (np.abs(cosine) > _ALONG)
            & ~levels.apart(z[:, None] - self.points[near, 2])
        )
        rows = np.flatnonzero(fits.any(1))
        best, weights = (rows, fits[rows].argmax(1)), found.weights * Detector().precision(*found.local.T)
        return Matches(
            near[best], found.detections[rows], weights[rows], cosine[best] > 0, z[rows], found.rises[rows]
        )
