"""Relates the heights of drives and of new lines to those of a base map, which may have another datum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry import levels, polyline
from csmap_jax.geometry.levels import datum_offset
from csmap_jax.geometry.polyline import Chain
from csmap_jax.records import Drive, MapLine, Schema
from csmap_jax.vector.stations import STEP, Stations

_BESIDE = 12.0  # metres within which a surveyed line gives the road's height
_AROUND = 500  # stations whose heights give the offset between two maps at a place
_FITTED = 24  # surveyed points that a plane is fitted to
_LEVELLING = np.diag([0, 0.01, 0.01])  # holds a slope that those points leave free at 0
_STEEPEST = 0.15  # grade of the ground between two lines of one road
_FURTHEST = 30.0  # metres for which a slope is taken to continue


def unstacked(lines: Sequence[MapLine]) -> list[MapLine]:
    """The lines that have none on another level beside them, so that any frame nearby should see them."""
    curves = [polyline.resample(line.xyz, _BESIDE / 2) for line in lines]
    points, owner = np.vstack([np.zeros((0, 3)), *curves]), np.repeat(range(len(lines)), [*map(len, curves)])
    pairs = KDTree(points[:, :2]).query_pairs(_BESIDE, output_type="ndarray")
    steps = np.subtract(*points[pairs.T])
    stacked = set(owner[pairs[levels.apart(steps[:, 2], np.hypot(*steps[:, :2].T), _STEEPEST)]].flat)
    return [line for index, line in enumerate(lines) if index not in stacked]


def on_datum(lines: Sequence[MapLine], old: Stations, schema: Schema) -> Sequence[MapLine]:
    """The new lines, each lifted by the offset between the two maps' heights around it."""
    new = Stations(lines, schema)
    twin = old.nearest(new.points * np.array([[1, 1, np.nan]]), new.classes, STEP)
    rises = np.r_[old.points[:, 2], np.nan][twin] - new.points[:, 2]
    if not (known := np.isfinite(rises)).any():
        return lines
    rises, tree = rises[known], KDTree(new.points[known, :2])
    around = tree.query([line.points.mean(axis=0) for line in lines], range(1, 1 + min(_AROUND, tree.n)))[1]
    usual = datum_offset(rises)
    return [
        line if line.heights is None else replace(line, heights=line.heights + round(usual + own, 3))
        for line, own in zip(lines, map(datum_offset, rises[around] - usual), strict=True)
    ]


def road_under(
    drive: Drive, frames: Int[np.ndarray, "n"], local: Float[np.ndarray, "n 2"], z: Float[np.ndarray, "n"]
) -> Float[np.ndarray, "_frames"]:
    """The map's height of the road under each frame, or NaN, from the map's points that `frames` found."""
    beside = (np.hypot(*local.T) < _BESIDE) & np.isfinite(z)
    frames, z = frames[beside], z[beside]
    if not len(frames):
        return np.full(len(drive.times), np.nan) if drive.heights is None else drive.heights
    if drive.heights is not None and np.isfinite(drive.heights).all():
        return drive.heights + datum_offset(z - drive.heights[frames])
    known, counts = np.unique(frames, return_counts=True)
    medians = z[np.lexsort((z, frames))][np.cumsum(counts) - (counts + 1) // 2]
    return np.interp(np.arange(len(drive.times)), known, medians)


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
