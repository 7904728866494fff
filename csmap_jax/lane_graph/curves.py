"""Curve geometry that the lane graph's steps share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float, Int
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points, resample
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.records.lanes import Turn

Pose = Float[np.ndarray, "4"]  # x, y and a unit heading.

_STRAIGHT = np.radians(35)  # A smaller change of heading is no turn.
_RAYS_AT_ONCE = 4096  # Each is tested against dozens of segments, so a whole city's would fill the memory.
CROSSING = np.cos(_STRAIGHT)  # Lanes that meet at a smaller |cosine| cross.


def normals(headings: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch 2"]:
    """The headings turned a quarter to the left."""
    return headings[..., ::-1] * np.array([-1.0, 1.0])


def pose_at(points: Points, index: int, baseline: int = 2) -> Pose:
    """A point of a curve, with the heading of the chord from `baseline` points before it to as many after."""
    index %= len(points)
    chord = points[min(index + baseline, len(points) - 1)] - points[max(index - baseline, 0)]
    return np.concatenate([points[index], unit(chord)])


def turn_angle(start: Pose, end: Pose) -> float:
    """In radians, positive to the left."""
    return float(np.arctan2(cross(start[2:], end[2:]), start[2:] @ end[2:]))


def turn_of(angle: float) -> Turn:
    return "straight" if abs(angle) < _STRAIGHT else "left" if angle > 0 else "right"


def connect(start: Pose, end: Pose, tightness: float = 1.0) -> Points:
    """A smooth curve from one pose to another, with a point about every metre.

    A turn is a near-circular arc between straight ends. A `tightness` under 1 shrinks the arc towards the
    corner where the two headings meet.
    """
    first, last, step = start[:2], end[:2], end[:2] - start[:2]
    angle = turn_angle(start, end)
    if _STRAIGHT < abs(angle) < np.pi - _STRAIGHT:
        before, after = cross(step, end[2:]) / np.sin(angle), cross(start[2:], step) / np.sin(angle)
        if (leg := tightness * min(before, after)) > 1:
            first, last = first + (before - leg) * start[2:], last - (after - leg) * end[2:]
    handle = np.hypot(*(last - first)) / (3 * np.cos(angle / 4) ** 2)
    t = np.linspace(0, 1, 33)[:, None]
    bezier = (1 - t) ** 3 * first + 3 * (1 - t) ** 2 * t * (first + handle * start[2:])
    bezier += 3 * (1 - t) * t**2 * (last - handle * end[2:]) + t**3 * last
    return resample(np.vstack([start[:2], bezier, end[:2]]), 1.0)


def components(count: int, pairs: Sequence[Sequence[int]] | np.ndarray) -> Int[np.ndarray, "_"]:
    """A label for each of `count` items, the same for those that the pairs connect."""
    a, b = np.array(pairs, int).reshape(-1, 2).T
    return connected_components(coo_matrix((np.ones(len(a)), (a, b)), (count, count)), directed=False)[1]


class Hits(NamedTuple):
    """What a ray to the left (column 0) and to the right (column 1) of each point meets first."""

    distance: Float[np.ndarray, "n 2"]  # Infinite where it meets nothing.
    curve: Int[np.ndarray, "n 2"]  # -1 there.
    point: Int[np.ndarray, "n 2"]  # The curve's nearest point.
    cosine: Float[np.ndarray, "n 2"]  # Between the point's heading and the curve's.


class Curves:
    """Curves with a point at least every metre, indexed for look-ups."""

    def __init__(self, curves: Sequence[Points]) -> None:
        self._starts = np.concatenate([np.zeros((0, 2)), *(curve[:-1] for curve in curves)])
        self._steps = np.concatenate([np.zeros((0, 2)), *(np.diff(curve, axis=0) for curve in curves)])
        self._curve = np.repeat(np.arange(len(curves)), np.array([len(curve) - 1 for curve in curves], int))
        self._index = np.arange(len(self._curve)) - np.searchsorted(self._curve, self._curve)
        self._tree = KDTree(self._starts + self._steps / 2)
        self._shapes = shapely.STRtree([shapely.LineString(curve) for curve in curves])

    def beside(self, points: Points, headings: Points, reach: float, min_cosine: float = 0.0) -> Hits:
        """Casts rays sideways, up to `reach`, at the curves whose |cosine| there is above `min_cosine`."""
        parts = [
            self._beside(points[i : i + _RAYS_AT_ONCE], headings[i : i + _RAYS_AT_ONCE], reach, min_cosine)
            for i in range(0, len(points) or 1, _RAYS_AT_ONCE)
        ]
        return Hits(*map(np.concatenate, zip(*parts, strict=True)))

    def _beside(self, points: Points, headings: Points, reach: float, min_cosine: float) -> Hits:
        pairs = KDTree(points).sparse_distance_matrix(self._tree, reach + 0.6, output_type="ndarray")
        point, segment = pairs["i"], pairs["j"]
        heading, step, start = headings[point], self._steps[segment], self._starts[segment] - points[point]
        advance = (heading * step).sum(axis=1)
        cosine = advance / np.maximum(np.hypot(*step.T), 1e-9)
        share = -(heading * start).sum(axis=1) / np.where(advance == 0, 1e-12, advance)
        offset = cross(heading, start + share[:, None] * step)
        met = (np.abs(share - 0.5) < 0.51) & (np.abs(cosine) > min_cosine)
        met = np.flatnonzero(met & (np.abs(offset) > 1e-3) & (np.abs(offset) <= reach))
        met = met[np.argsort(np.abs(offset[met]), kind="stable")]
        slots, first = np.unique(2 * point[met] + (offset[met] < 0), return_index=True)
        met, shape = met[first], (len(points), 2)
        hits = Hits(np.full(shape, np.inf), np.full(shape, -1), np.zeros(shape, int), np.zeros(shape))
        index = self._index[segment[met]] + (share[met] > 0.5)
        found = np.abs(offset[met]), self._curve[segment[met]], index, cosine[met]
        for table, values in zip(hits, found, strict=True):
            table.flat[slots] = values
        return hits

    def free_length(self, points: Points) -> float:
        """How far a line runs before it first meets one of the curves. Infinite if it meets none."""
        line = shapely.LineString(points)
        met = self._shapes.geometries[self._shapes.query(line, "intersects")]
        places = shapely.points(shapely.get_coordinates(shapely.intersection(met, line)))
        return float(shapely.line_locate_point(line, places).min(initial=np.inf))
