"""Points along finished lines, at which each drive's detections are gathered."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry import polyline
from csmap_jax.geometry.neighbours import nearest, places_of
from csmap_jax.geometry.poses import rotate
from csmap_jax.geometry.vectors import cross, dot, unit
from csmap_jax.records import Drive, MapLine, Schema
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.sampling import midpoints

STEP = 1.0  # metres between stations, at most
_ALONG = 0.6  # cosine between a sample and its line


class Matches(NamedTuple):
    """The samples of one drive that lie along the lines."""

    stations: Int[np.ndarray, "n"]
    detections: Int[np.ndarray, "n"]
    xy: Float[np.ndarray, "n 2"]
    weights: Float[np.ndarray, "n"]  # by score and range
    forwards: Bool[np.ndarray, "n"]  # whether the detection runs the way of the line
    aside: Float[np.ndarray, "n"]  # metres to the left of the line
    heights: Float[np.ndarray, "n"]  # in the world; NaN where the pose has none
    rises: Float[np.ndarray, "n"]  # over the road that the vehicle was on


class Stations:
    """Evenly spaced points on one or more lines. Line i has those from `offsets[i]` to `offsets[i + 1]`."""

    def __init__(self, lines: Sequence[MapLine], schema: Schema):
        parts = [polyline.resample(line.xyz, STEP) for line in lines]
        self.points = np.concatenate([np.zeros((0, 3)), *parts])
        self.offsets = np.cumsum([0, *map(len, parts)])
        self.tangents = np.concatenate([np.zeros((0, 2)), *map(polyline.tangents, parts)])
        classes = [schema.index(x.class_name) if x.class_name in schema.names else -1 for x in lines]
        self.classes = np.repeat(np.array(classes, int), np.diff(self.offsets))
        self.places = places_of(self.points, self.classes)
        self.tree = KDTree(self.places[:, :3])

    def nearest(self, points: Float[np.ndarray, "n 3"], classes: np.ndarray, reach: float) -> np.ndarray:
        """The index of each point's nearest station of its class and level, or -1."""
        return nearest(places_of(points, classes), self.places, reach, self.tree)[1]

    def by_line(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self.offsets[1:-1])

    def match(self, drive: Drive, reach: float = 1.3, spacing: float = STEP) -> Matches:
        """Gives each sample of a sampled drive to the nearest station of its class and level, if parallel."""
        found = midpoints(drive, spacing)
        near = self.nearest(xyz := found.in_world(drive), found.classes, reach)
        found, xy, z, near = found.where(hit := near >= 0), xyz[hit, :2], xyz[hit, 2], near[hit]
        tangents = self.tangents.take(near, 0)
        cosine = dot(tangents, unit(rotate(found.steps, drive.poses[found.frames, 2])))
        aside = cross(tangents, xy - self.points[near, :2])
        weights = found.weights * Detector().precision(*found.local.T)
        columns = (near, found.detections, xy, weights, cosine > 0, aside, z, found.rises)
        return Matches(*(column.compress(np.abs(cosine) > _ALONG, 0) for column in columns))
