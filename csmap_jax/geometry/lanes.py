"""The geometry of a survey's lanes: centerlines and bounds from each other, and ends that meet exactly."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.geometry.neighbours import components
from csmap_jax.geometry.polyline import Chain, Points, arc_length, interpolate, simplify, tangents
from csmap_jax.geometry.ragged import group_means
from csmap_jax.geometry.vectors import cross, normals
from csmap_jax.records.lanes import SIDES, Bound, Lane, LaneGraph, Turn
from csmap_jax.records.maps import MapLine

Heights = Float[np.ndarray, "_n"] | None
Curve = Float[np.ndarray, "_n 3"]  # x, y and height, which is NaN where it is not known
_TOLERANCE = 0.01  # Metres that a simplified line may move.
_HALF_WIDTH = 1.6  # Metres, for a survey that gives no bounds.
_STRAIGHT = 30.0  # Degrees.
_SHORTEST_LANE = 0.2  # Metres, like the other distances here.
_TOUCHING = 0.15
_SAME_CORNER = 1.0
_LONGEST_GAP = 10.0
_EASING = 20.0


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


def links_of(lanes: Sequence[Lane]) -> list[tuple[int, int]]:
    return [(number, after) for number, lane in enumerate(lanes) for after in lane.successors]


def linked_where_touching(lanes: Sequence[Lane]) -> list[Lane]:
    """Links each lane that has no successor to those of its kind that start on its last corners."""
    rows = [np.column_stack([x.left.xyz[[0, -1]], x.right.xyz[[0, -1]], [x.for_vehicles] * 2]) for x in lanes]
    first, last = np.nan_to_num(np.reshape(rows, (-1, 2, 7))).swapaxes(0, 1)
    touching = KDTree(first).query_ball_point(last, _TOUCHING, p=np.inf)
    return [
        lane if lane.successors else replace(lane, successors=tuple(sorted(set(found) - {number})))
        for number, (lane, found) in enumerate(zip(lanes, touching, strict=True))
    ]


def joined_up(lanes: Sequence[Lane]) -> tuple[Lane, ...]:
    """Moves the ends at each link to their mean, so that they meet as a `LaneGraph` promises.

    Links lead past the lanes that are too short to keep.
    """
    spare = itertools.count(1 + max((abs(b.id) for lane in lanes for b in lane.bounds), default=0))
    lanes = _with_own_bounds(_without_slivers(lanes), spare)
    strands = [(x.left, x.right, Bound(next(spare), x.centerline, "virtual", x.heights)) for x in lanes]
    lines = {line.id: line.forward() for three in strands for line in three}
    rows = {name: 2 * row for row, name in enumerate(lines)}  # of each line's start. Its end follows.
    meetings = [
        (rows[ending.id] + 1 - ending.backward, rows[starting.id] + starting.backward)
        for number, after in links_of(lanes)
        for ending, starting in zip(strands[number], strands[after], strict=True)
    ]
    groups = components(2 * len(lines), meetings)
    places = group_means(groups, np.reshape([line.xyz[[0, -1]] for line in lines.values()], (-1, 3)))[groups]
    lines = {name: _eased(lines[name], places[row : row + 2]) for name, row in rows.items()}
    moved = ([lines[x.id].reversed() if x.backward else lines[x.id] for x in three] for three in strands)
    return tuple(
        replace(lane, left=left, right=right, centerline=centre.points, heights=centre.heights)
        for lane, (left, right, centre) in zip(lanes, moved, strict=True)
    )


def _without_slivers(lanes: Sequence[Lane]) -> list[Lane]:
    kept = {number: None for number, lane in enumerate(lanes) if lane.length >= _SHORTEST_LANE}

    def onward(lane: Lane) -> Lane:
        reached = list(dict.fromkeys(lane.successors))
        for number in reached:
            reached += [n for n in lanes[number].successors if number not in kept and n not in reached]
        near = (n for n in reached if math.dist(lanes[n].centerline[0], lane.centerline[-1]) < _LONGEST_GAP)
        return replace(lane, successors=tuple(near))

    return list(LaneGraph(tuple(map(onward, lanes))).subset(kept).lanes)


def _with_own_bounds(lanes: list[Lane], ids: Iterator[int]) -> list[Lane]:
    """Where a lane tapers into a wider one, its bound leaves its neighbour's and bends to that lane's."""

    def width(at: tuple[int, int]) -> float:
        return math.dist(*(bound.points[at[1]] for bound in lanes[at[0]].bounds))

    for (number, after), (side, opposite) in itertools.product(links_of(lanes), (SIDES, SIDES[::-1])):
        (narrow, end), (wide, other_end) = sorted([(number, -1), (after, 0)], key=width)
        bound, target = getattr(lanes[narrow], side), getattr(lanes[wide], side)
        if math.dist(bound.points[end], target.points[other_end]) > _SAME_CORNER:
            ends = bound.xyz[[0, -1]]
            ends[end] = target.xyz[other_end]
            changes: dict[str, Any] = {side: replace(_eased(bound, ends), id=next(ids), backward=False)}
            bent = replace(lanes[narrow], **changes | {f"{side}_neighbour": None})
            centre = middle(bent.left.xyz, bent.right.xyz)
            lanes[narrow] = replace(bent, centerline=centre[:, :2], heights=heights_of(centre))
            changes = {f"{opposite}_neighbour": None}
            for other in [n for n, x in enumerate(lanes) if getattr(x, f"{opposite}_neighbour") == narrow]:
                lanes[other] = replace(lanes[other], **changes)
    return lanes


def _eased(line: Bound, ends: Curve) -> Bound:
    """The line with these two ends. The shift of each fades along it."""
    curve, along = line.xyz, arc_length(line.points)
    fades = np.maximum(1 - np.array([along, along[-1] - along]) / min(along[-1] + 1e-9, _EASING), 0)
    ends = np.where(np.isnan(ends), curve[[0, -1]], ends)
    curve += fades.T @ (ends - curve[[0, -1]])
    curve[[0, -1]] = ends
    return replace(line, points=curve[:, :2], heights=heights_of(curve))
