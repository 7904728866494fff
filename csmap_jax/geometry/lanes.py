"""The geometry of one lane: a centerline from two bounds, and bounds from a centerline or an outline."""

from typing import Any

import numpy as np
import shapely
from jaxtyping import Float, Int

from csmap_jax.geometry.polyline import Points, arc_length, interpolate, tangents
from csmap_jax.records.lanes import Bound, Lane, Turn
from csmap_jax.records.maps import MapLine

Heights = Float[np.ndarray, "_n"] | None
Curve = Float[np.ndarray, "_n 3"]  # x, y and height
TOLERANCE = 0.01  # Metres that a simplified line may move.
HEADROOM = 2.5  # Metres of height that set two roads on different levels.
_HALF_WIDTH = 1.6  # Metres, for a survey that gives no bounds.
_STRAIGHT = 30.0  # Degrees.


def curve_of(line: Bound | MapLine) -> Curve:
    """A line without heights lies at zero."""
    return np.column_stack(
        [line.points, np.zeros(len(line.points)) if line.heights is None else line.heights]
    )


def as_line(bound: Bound) -> MapLine:
    """The divider that a bound would be."""
    return MapLine("divider", bound.points, heights=bound.heights, marking=bound.marking, colour=bound.colour)


def located(points: Float[np.ndarray, "*batch 2"], line: Points) -> Any:
    """The distance along `line` at which it is nearest to each point."""
    return shapely.line_locate_point(shapely.linestrings(line), shapely.points(points))


def heights_along(line: Bound | MapLine, points: Points) -> Heights:
    """The line's height where it is nearest to each point."""
    return None if line.heights is None else interpolate(curve_of(line), located(points, line.points))[:, 2]


def vertices(points: Points) -> Int[np.ndarray, "_m"]:
    """The indices of the points that a simplified line keeps."""
    numbered = shapely.linestrings(np.column_stack([points, np.arange(len(points))]))
    kept = shapely.get_coordinates(numbered.simplify(TOLERANCE, preserve_topology=False), include_z=True)
    return np.union1d(kept[:, 2].astype(int), [0, len(points) - 1])


def simplified(curve: Curve) -> Curve:
    """Keeps the points at which the line bends or its slope changes."""
    profile = np.column_stack([arc_length(curve[:, :2]), curve[:, 2]])
    return curve[np.union1d(vertices(curve[:, :2]), vertices(profile))]


def middle(left: Curve, right: Curve) -> Curve:
    """The line between two that run the same way.

    Each vertex of one is paired with the nearest point of the other, so the outer one of a bend may be
    longer. Memory follows the number of vertices, whatever the length.
    """
    ours, theirs = left[:, :2], right[:, :2]
    own = arc_length(ours), arc_length(theirs)
    columns = (
        np.concatenate([own[0], located(theirs[1:-1], ours)]),
        np.concatenate([own[1], located(ours[1:-1], theirs)]),
    )
    pairs = np.sort(columns)  # Sorting each side alone keeps the pairs from crossing.
    pairs = pairs[:, np.concatenate([[True], np.diff(pairs.sum(axis=0))[1:] > 0.1, [True]])]
    return (interpolate(left, pairs[0]) + interpolate(right, pairs[1])) / 2


def midline(left: Bound, right: Bound) -> tuple[Points, Heights]:
    """The centerline between two bounds, and its heights if both have them."""
    curve = middle(curve_of(left), curve_of(right))
    return curve[:, :2], None if left.heights is None or right.heights is None else curve[:, 2]


def beside(centerline: Points, heights: Heights, number: int) -> tuple[Bound, Bound]:
    """Virtual bounds of a usual width for lane `number`, with ids that no real bound has."""
    offset = _HALF_WIDTH * tangents(centerline)[:, ::-1] * [-1, 1]
    return (
        Bound(-1 - 2 * number, centerline + offset, "virtual", heights),
        Bound(-2 - 2 * number, centerline - offset, "virtual", heights),
    )


def sides(outline: Points, corners: Float[np.ndarray, "4 2"]) -> tuple[np.ndarray, np.ndarray] | None:
    """The indices of a closed outline's left and right side. None if its corners are in another order.

    `corners` are near the right side's start and end, and then the left side's end and start.
    """
    ring = np.arange(len(outline) - 1)[:: 1 if shapely.LinearRing(outline).is_ccw else -1]
    at = np.linalg.norm(outline[ring] - corners[:, None], axis=-1).argmin(axis=1)
    ring, at = np.roll(ring, -at[0]), (at - at[0]) % len(ring)
    return (ring[at[2] : at[3] + 1][::-1], ring[: at[1] + 1]) if (np.diff(at) > 0).all() else None


def polygon(outline: Points, holes: tuple[Points, ...] = ()) -> shapely.Geometry:
    """A valid area from a surveyed outline, which may cross itself or be degenerate."""
    if len(outline) < 3:
        return shapely.Polygon()
    raw = shapely.Polygon(outline, [hole for hole in holes if len(hole) >= 3])
    return shapely.make_valid(raw, method="structure", keep_collapsed=False)


def between(left: Points, right: Points) -> shapely.Geometry:
    return polygon(np.concatenate([left, right[::-1]]))


def area_of(lane: Lane) -> shapely.Geometry:
    return between(lane.left.points, lane.right.points)


def turn_of(centerline: Points) -> Turn:
    first, last = tangents(centerline)[[0, -1]] @ [1, 1j]
    angle = np.angle(last * first.conjugate(), deg=True)
    return "left" if angle > _STRAIGHT else "right" if angle < -_STRAIGHT else "straight"


def same_level(one: Bound | MapLine, other: Bound | MapLine, place: shapely.Geometry) -> bool:
    """Whether two lines are on one road at a place, and not one above the other."""
    at = shapely.get_coordinates(place.point_on_surface())
    ours, theirs = heights_along(one, at), heights_along(other, at)
    return ours is None or theirs is None or bool((np.abs(ours - theirs) < HEADROOM).all())
