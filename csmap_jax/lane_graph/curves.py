"""Curve geometry that the lane graph's steps share. A point is x, y and z, where z is NaN if unknown."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
import shapely
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry.chains import runs
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.polyline import Chain, Points, arc_length, interpolate, length, resample, tangents
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.vectors import cross, dot, normals, unit
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import Turn, with_heights

Pose = Float[np.ndarray, "_values"]  # A point and a unit heading.
Poses = Float[np.ndarray, "_n 5"]

_STRAIGHT = np.radians(35)  # A smaller change of heading is no turn.
CROSSING = np.cos(_STRAIGHT)  # Lanes that meet at a smaller |cosine| cross.
PARALLEL = 0.8  # The |cosine| above which two lanes compete for space, and do not cross.
TURNED = np.array([1, 1, 1, -1, -1])  # Times a pose, it faces the other way.


def lines_of(vector_map: VectorMap, class_name: str) -> list[tuple[MapLine, Chain]]:
    """The lines of one class, each with a point at least every metre."""
    lines = (
        line for line in vector_map.lines if line.class_name == class_name and length(line.points) > 1e-3
    )
    return [(line, resample(with_heights(line.points, line.heights), 1.0)) for line in lines]


def poses_along(*curves: Chain) -> Poses:
    return np.concatenate([np.zeros((0, 5)), *(np.hstack([c[:, :3], tangents(c[:, :2])]) for c in curves)])


def pose_at(points: Chain, index: int, baseline: int = 2) -> Pose:
    """A point of a curve, with the heading of the chord from `baseline` points before it to as many after."""
    index %= len(points)
    chord = points[min(index + baseline, len(points) - 1)] - points[max(index - baseline, 0)]
    return np.concatenate([points[index, :3], unit(chord[:2])])


def advanced(poses: np.ndarray, metres: float | np.ndarray) -> np.ndarray:
    """The poses moved straight ahead."""
    return poses + np.asarray(metres)[..., None] * poses[..., [3, 4, 3, 3, 3]] * [1, 1, 0, 0, 0]


def turn_angle(start: np.ndarray, end: np.ndarray) -> float:
    """Between two poses, in radians, positive to the left."""
    return float(np.arctan2(cross(start[-2:], end[-2:]), start[-2:] @ end[-2:]))


def turn_between(start: Pose, end: Pose) -> Turn:
    angle = turn_angle(start, end)
    return "straight" if abs(angle) < _STRAIGHT else "left" if angle > 0 else "right"


def manoeuvre(points: Chain) -> str:
    """The turn from a route's first heading to its last: straight, left, right or u_turn."""
    degrees = np.degrees(turn_angle(pose_at(points, 0, 4), pose_at(points, -1, 4)))
    if abs(degrees) > 150:
        return "u_turn"
    return "straight" if abs(degrees) < 30 else "left" if degrees > 0 else "right"


def offsets(start: np.ndarray, end: np.ndarray) -> tuple[Any, Any, Any]:
    """How far the pose `end` is ahead of `start` and to its left, and the cosine between their headings.

    Distances are measured along their mean axis, so two poses on one circular arc are not beside each other.
    A pose on another level is infinitely far to the side.
    """
    cosine = dot(start[..., 3:5], end[..., 3:5])
    axis = unit(start[..., 3:5] + np.where(cosine < 0, -1, 1)[..., None] * end[..., 3:5])
    step = end[..., :2] - start[..., :2]
    stacked = apart(start[..., 2] - end[..., 2], np.hypot(step[..., 0], step[..., 1]))
    return dot(axis, step), np.where(stacked, np.inf, cross(axis, step)), cosine


def searchable(poses: Poses, metres: float) -> Float[np.ndarray, "_n 4"]:
    """Coordinates for a k-d tree, in which a radian between two headings counts as about this many metres."""
    return np.hstack([poses[:, :2], metres * poses[:, 3:5]])


def following_lanes(lanes: Sequence[Points]) -> list[list[int]]:
    """For each lane, those that start within 0.25 m of its end and do not turn straight back."""
    near = KDTree([lane[0] for lane in lanes]).query_ball_point([lane[-1] for lane in lanes], 0.25)
    return [
        [i for i in found if i != number and (lanes[i][1] - lanes[i][0]) @ (lane[-1] - lane[-2]) > 0]
        for number, (lane, found) in enumerate(zip(lanes, near, strict=True))
    ]


def inside_parts(xy: Chain, area: shapely.Polygon | None) -> Iterator[Chain]:
    """The runs of a dense line in an area, up to its border.

    Shapely's own clipping would also cut a line where it crosses itself, and may reverse it.
    """
    if area is None:
        yield xy
        return

    def crossing(inner: int, outer: int) -> np.ndarray:
        beyond = shapely.LineString(xy[[inner, outer], :2]) - area
        return interpolate(xy[[outer, inner]], np.array(beyond.length))

    for run in runs(shapely.contains_xy(area, xy[:, :2])):
        head = [crossing(run.start, run.start - 1)] if run.start > 0 else []
        tail = [crossing(run.stop - 1, run.stop)] if run.stop < len(xy) else []
        if length(part := np.vstack([*head, xy[run], *tail])) > 0.01:
            yield part


def connect(start: Pose, end: Pose) -> Chain:
    """The cubic Hermite curve from one pose to another, with a point about every metre."""
    ends = np.array([start, end])
    spline = scipy.interpolate.CubicHermiteSpline([0, 1], ends[:, :2], length(ends) * ends[:, 3:])
    return sloping(spline(np.linspace(0, 1, 33)), start, end)


def sloping(xy: Points, start: Pose, end: Pose) -> Chain:
    """The line with a point about every metre, an even slope, and its ends exactly at the two poses."""
    xy = resample(xy, 1.0)
    return np.vstack([start[:3], with_heights(xy, np.linspace(start[2], end[2], len(xy)))[1:-1], end[:3]])


class Hits(NamedTuple):
    """What a ray to the left (column 0) and to the right (column 1) of each point meets first."""

    distance: Float[np.ndarray, "n 2"]  # Infinite where it meets nothing.
    curve: Int[np.ndarray, "n 2"]  # -1 there.
    point: Int[np.ndarray, "n 2"]  # The curve's nearest point.
    cosine: Float[np.ndarray, "n 2"]  # Between the point's heading and the curve's.


class Curves:
    """Curves that are indexed for casting rays at. Those on other levels are not met."""

    def __init__(self, curves: Sequence[Chain]) -> None:
        self.sizes = np.array([len(curve) for curve in curves], int)
        self._curve, self._index = ragged_range(self.sizes - 1)
        self._starts = np.concatenate([np.zeros((0, 3)), *(curve[:-1, :3] for curve in curves)])
        self._steps = np.concatenate([np.zeros((0, 2)), *(np.diff(curve[:, :2], axis=0) for curve in curves)])
        self._tree = shapely.STRtree(_boxes(self._starts, self._steps))

    @classmethod
    def of(cls, vector_map: VectorMap, *classes: str) -> "Curves":
        return cls([points for name in classes for _, points in lines_of(vector_map, name)])

    def beside(self, poses: Poses, reach: float, min_cosine: float = 0.0, *, same_way: bool = False) -> Hits:
        """Casts rays sideways, up to `reach`, at the curves whose |cosine| there is above `min_cosine`.

        With `same_way`, they pass curves that run the other way. Without, they pass the pose's own curve.
        """
        across = 2 * reach * normals(poses[:, 3:5])
        ray, segment, ours, theirs = self._met(poses[:, :3] - np.pad(across, ((0, 0), (0, 1))) / 2, across)
        offset, cosine = reach * (2 * ours - 1), dot(poses[ray, 3:5], unit(self._steps[segment]))
        met = np.flatnonzero((cosine if same_way else np.abs(cosine) * (np.abs(offset) > 1e-3)) > min_cosine)
        met = met[np.argsort(np.abs(offset[met]), kind="stable")]
        slots, nearest = np.unique(2 * ray[met] + (offset[met] < 0), return_index=True)
        hits = Hits(*(np.full((len(poses), 2), nothing) for nothing in (np.inf, -1, 0, 0.0)))
        found = np.abs(offset), self._curve[segment], self._index[segment] + (theirs > 0.5), cosine
        for table, values in zip(hits, found, strict=True):
            table.flat[slots] = values[met[nearest]]
        return hits

    def along(self, poses: Poses, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distance to the nearest curve that runs each pose's way, that curve or -1, and its point."""
        hits = self.beside(poses, reach, PARALLEL, same_way=True)
        nearer = np.arange(len(poses)), hits.distance.argmin(axis=1)
        return hits.distance[nearer], hits.curve[nearer], hits.point[nearer]

    def free_length(self, points: Chain) -> float:
        """How far a line runs before it first meets one of the curves. Infinite if it meets none."""
        return float(self.crossings(points).min(initial=np.inf))

    def crossings(self, points: Chain) -> Float[np.ndarray, "_n"]:
        """The distances along a line at which it meets the curves."""
        ray, _, share, _ = self._met(points[:-1, :3], np.diff(points[:, :2], axis=0))
        return np.sort(np.interp(ray + share, np.arange(len(points)), arc_length(points)))

    def _met(self, starts: Chain, steps: Points) -> tuple[np.ndarray, ...]:
        """The rays and the segments that cross, and the share of each that lies before the crossing."""
        ray, segment = self._tree.query(_boxes(starts, steps))
        gap, turn = self._starts[segment] - starts[ray], cross(steps[ray], self._steps[segment]) + 1e-12
        ours, theirs = cross(gap[:, :2], self._steps[segment]) / turn, cross(gap[:, :2], steps[ray]) / turn
        met = (np.abs(ours - 0.5) <= 0.5) & (np.abs(theirs - 0.5) < 0.51) & ~apart(gap[:, 2])
        return ray[met], segment[met], ours[met], theirs[met]


def _boxes(starts: Chain, steps: Points) -> np.ndarray:
    """The segments' bounding boxes, with a margin so that a ray at the very end of a curve meets it."""
    low, high = starts[:, :2] + np.minimum(steps, 0) - 0.01, starts[:, :2] + np.maximum(steps, 0) + 0.01
    return shapely.box(*low.T, *high.T)
