"""Relates the heights of drives and of new lines to those of a base map, which may have another datum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.geometry import levels, polyline
from csmap_jax.geometry.polyline import Chain
from csmap_jax.records import Drive, MapLine
from csmap_jax.update.sightings import FOUND, Sightings
from csmap_jax.update.stations import Stations, nearest, places_of

_BESIDE = 12.0  # metres within which a surveyed line gives the road's height
_AROUND = 500  # stations whose heights give the offset between two maps at a place
_FITTED = 24  # surveyed points that a plane is fitted to
_LEVELLING = np.diag([0, 0.01, 0.01])  # holds a slope that those points leave free at 0
_STEEPEST = 0.15  # grade of the ground between two lines of one road
_FURTHEST = 30.0  # metres for which a slope is taken to continue


def datum_offset(rises: Float[np.ndarray, "n"]) -> float:
    """The usual difference between two heights of the same line. Those of stacked lines are left out."""
    level = rises[~levels.apart(rises)]
    return float(np.median(level if 4 * len(level) > len(rises) else rises))


def unstacked(lines: Sequence[MapLine]) -> list[MapLine]:
    """The lines that have none on another level beside them, so that any frame nearby should see them."""
    curves = [polyline.resample(line.xyz, _BESIDE / 2) for line in lines]
    points, owner = np.vstack([np.zeros((0, 3)), *curves]), np.repeat(range(len(lines)), [*map(len, curves)])
    pairs = KDTree(points[:, :2]).query_pairs(_BESIDE, output_type="ndarray")
    steps = np.subtract(*points[pairs.T])
    stacked = set(owner[pairs[levels.apart(steps[:, 2], np.hypot(*steps[:, :2].T), _STEEPEST)]].flat)
    return [line for index, line in enumerate(lines) if index not in stacked]


def on_datum(new: Stations, old: Stations) -> Stations:
    """The new stations, lifted by the offset between the two maps' heights around each line."""
    twin = nearest(new.places * np.array([[1, 1, 1, np.nan]]), old.places, FOUND)[1]
    rises = np.r_[old.places[:, 3], np.nan][twin] - new.places[:, 3]
    if not (known := np.isfinite(rises)).any():
        return new
    rises, tree, lifts = rises[known], KDTree(new.xy[known]), np.zeros(len(new))
    usual = datum_offset(rises)
    for own in new.strands:
        around = rises[tree.query(new.xy[own].mean(axis=0), range(1, 1 + min(_AROUND, tree.n)))[1]]
        lifts[own] = usual + datum_offset(around - usual)
    edges = new.edges + lifts[:, None, None] * np.array([[[0, 0, 1]]])
    return replace(new, edges=edges, places=places_of(edges.mean(axis=1), new.classes))


def surveyed_road(drive: Drive, seen: Sightings, heights: Float[np.ndarray, "places"]) -> np.ndarray | None:
    """The survey's height of the road under each frame, from the lines that it detected beside it."""
    beside = (
        (seen.distances < FOUND) & (np.hypot(*seen.local.T) < _BESIDE) & np.isfinite(heights[seen.places])
    )
    frame, height = seen.frames[beside], heights[seen.places[beside]]
    if not len(frame):
        return drive.heights
    if drive.heights is not None and np.isfinite(drive.heights).all():
        return drive.heights + datum_offset(height - drive.heights[frame])
    frames, counts = np.unique(frame, return_counts=True)
    medians = height[np.lexsort((height, frame))][np.cumsum(counts) - (counts + 1) // 2]
    return np.interp(np.arange(len(drive.times)), frames, medians)


class Surface:
    """The surveyed road's surface, from points on its lines."""

    def __init__(self, points: Float[np.ndarray, "n 3"]):
        self.points = points[np.isfinite(points[:, 2])]
        self.tree = KDTree(self.points[:, :2])

    def under(self, line: Chain) -> Float[np.ndarray, "_n"]:
        """The heights of a new line, by a plane through the surveyed points around each of its own.

        The line's own heights, where they are not NaN, choose its level, and stay where no survey is near.
        """
        if not len(self.points):
            return line[:, 2]
        distance, near = self.tree.query(line[:, :2], range(1, 1 + min(_FITTED, len(self.points))))
        offsets, z = self.points[near, :2] - line[:, None, :2], self.points[near, 2]
        # Without heights of its own, a line is on the level of most of the points around it.
        usual = np.quantile(z, 0.5, axis=1, method="lower")
        other = levels.apart(z - np.where(np.isnan(line[:, 2]), usual, line[:, 2])[:, None], distance)
        weights = np.where(other, 1e-9, 1.0) * (1 + distance[:, :1] ** 2) / (1 + distance**2)
        offsets -= offsets[:, :1] * np.maximum(1 - _FURTHEST / (distance[:, :1, None] + 1e-9), 0)
        basis = np.concatenate([np.ones_like(z)[..., None], offsets], axis=-1)
        weighted = basis.mT * weights[:, None]
        fitted = np.linalg.solve(weighted @ basis + _LEVELLING[None], weighted @ z[..., None])[:, 0, 0]
        trust = np.clip(2 - np.where(other, np.inf, distance).min(axis=1) / _BESIDE, 0, 1)
        return np.where(np.isnan(line[:, 2]), fitted, trust * fitted + (1 - trust) * line[:, 2])
