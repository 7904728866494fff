"""The geometry of one lane: a centerline from two bounds, and bounds from a centerline or an outline."""

from typing import Any

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.geometry.polyline import Chain, Points, arc_length, interpolate, simplify, tangents
from csmap_jax.geometry.vectors import cross, normals
from csmap_jax.records.lanes import Bound, Lane, Turn
from csmap_jax.records.maps import MapLine

Heights = Float[np.ndarray, "_n"] | None
Curve = Float[np.ndarray, "_n 3"]  # x, y and height, which is NaN where it is not known
_TOLERANCE = 0.01  # Metres that a simplified line may move.
_HALF_WIDTH = 1.6  # Metres, for a survey that gives no bounds.
_STRAIGHT = 30.0  # Degrees.


def heights_of(curve: Curve) -> Heights:
    return None if np.isnan(curve[:, 2]).all() else curve[:, 2]


def line_of(class_name: str, curve: Curve, **fields: Any) -> MapLine:
    return MapLine(class_name, curve[:, :2], heights=heights_of(curve), **fields)


def located(points: Float[np.ndarray, "*batch _columns"], line: Chain) -> Any:
    """The distance along `line` at which it is nearest to each point."""
    return shapely.line_locate_point(shapely.linestrings(line[:, :2]), shapely.points(points[..., :2]))


def nearest_on(line: Chain, points: Float[np.ndarray, "*batch _columns"]) -> np.ndarray:
    """The line's nearest point to each of some points, with its height if it has one."""
    return interpolate(line, np.asarray(located(points, line)))


def simplified(curve: Chain) -> Chain:
    return simplify(curve, _TOLERANCE)


def middle(left: Curve, right: Curve) -> Curve:
    """The line between two that run the same way.

    Each vertex of one is paired with the nearest point of the other, so the outer one of a bend may be
    longer. Memory follows the number of vertices, whatever the length.
    """
    on_left = np.concatenate([arc_length(left), located(right[1:-1], left)])
    on_right = np.concatenate([arc_length(right), located(left[1:-1], right)])
    pairs = np.sort([on_left, on_right])  # Sorting each side alone keeps the pairs from crossing.
    pairs = pairs[:, np.concatenate([[True], np.diff(pairs.sum(axis=0))[1:] > 0.1, [True]])]
    return (interpolate(left, pairs[0]) + interpolate(right, pairs[1])) / 2


def directions(left: Points, right: Points) -> tuple[bool, bool]:
    """Whether each bound runs with its lane. As in Lanelet2, that follows from the side the other is on."""
    forward = _side(left, right) < 0
    return forward, _side(right, left if forward else left[::-1]) > 0


def _side(line: Points, other: Points) -> float:
    """Positive if the middle of the `other` line is to the left."""
    point = other[len(other) // 2] if len(other) > 2 else other.mean(axis=0)
    behind, ahead = interpolate(line, located(point, line) + np.array([-1e-3, 1e-3]))
    return float(cross(ahead - behind, point - behind))


def surveyed_lane(left: Bound, right: Bound, centre: Curve | None = None, **fields: Any) -> Lane:
    """Its centerline is the middle of its bounds, unless the survey has a `centre`."""
    centre = middle(left.xyz, right.xyz) if centre is None else centre
    fields.setdefault("source", "surveyed")
    return Lane(centre[:, :2], left, right, heights=heights_of(centre), **fields)


def beside(centerline: Points, heights: Heights, number: int) -> tuple[Bound, Bound]:
    """Virtual bounds of a usual width for lane `number`, with ids that no real bound has."""
    offset = _HALF_WIDTH * normals(tangents(centerline))
    return (
        Bound(-1 - 2 * number, centerline + offset, "virtual", heights),
        Bound(-2 - 2 * number, centerline - offset, "virtual", heights),
    )


def sides(outline: Chain, corners: Float[np.ndarray, "4 2"]) -> tuple[Chain, Chain] | None:
    """A closed outline's left and right side. None if its corners are in another order.

    `corners` are near the right side's start and end, and then the left side's end and start.
    """
    ring = outline[:-1][:: 1 if shapely.LinearRing(outline[:, :2]).is_ccw else -1]
    at = np.linalg.norm(ring[:, :2] - corners[:, None], axis=-1).argmin(axis=1)
    ring, at = np.roll(ring, -at[0], axis=0), (at - at[0]) % len(ring)
    return (ring[at[2] : at[3] + 1][::-1], ring[: at[1] + 1]) if (np.diff(at) > 0).all() else None


def polygon(outline: Chain, holes: tuple[Points, ...] = ()) -> shapely.Geometry:
    """A valid area from a surveyed outline, which may cross itself or be degenerate."""
    if len(outline) < 3:
        return shapely.Polygon()
    raw = shapely.Polygon(outline[:, :2], [hole for hole in holes if len(hole) >= 3])
    return shapely.make_valid(raw, method="structure", keep_collapsed=False)


def between(left: Chain, right: Chain) -> shapely.Geometry:
    return polygon(np.concatenate([left, right[::-1]]))


def area_of(lane: Lane) -> shapely.Geometry:
    return between(lane.left.points, lane.right.points)


def turn_of(centerline: Chain) -> Turn:
    first, last = tangents(centerline)[[0, -1]] @ [1, 1j]
    angle = np.angle(last * first.conjugate(), deg=True)
    return "left" if angle > _STRAIGHT else "right" if angle < -_STRAIGHT else "straight"
