"""Lanes as lanelets, and the junctions that they cross as Autoware's intersection areas."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import shapely
from scipy.cluster.hierarchy import DisjointSet

from csmap_jax.formats.export.lanelet2_elements import Elements
from csmap_jax.formats.hd.lanelet2_tags import bound_tags, lane_changes, lane_tags, with_lane_changes
from csmap_jax.geometry.lanes import Curve, area_of, curve_of, located, same_level
from csmap_jax.geometry.polyline import interpolate
from csmap_jax.records.lanes import SIDES, Bound, Lane

_COVERED = 0.995  # of a lanelet, by its intersection area. Autoware's validator asks for 0.99.


def add_lanes(elements: Elements, lanes: Sequence[Lane], line_ids: Mapping[int, str]) -> list[str]:
    """Returns each lane's lanelet. The two directions of a two-way lane share one."""
    ways, areas = _add_bounds(elements, lanes, line_ids), _add_intersections(elements, lanes)
    both_ways = {(lane.left.id, lane.right.id): lane.routable for lane in lanes if lane.two_way}
    lanelets, made = [], dict[tuple[int, int], str]()
    for number, lane in enumerate(lanes):
        opposite = lane.right.id, lane.left.id
        if lane.for_vehicles:
            lane = replace(lane, two_way=lane.two_way and both_ways.get(opposite) == lane.routable)
        if lane.two_way and opposite in made:
            lanelets.append(made[opposite])
            continue
        members = [(side, "way", ways[getattr(lane, side).id]) for side in SIDES]
        tags, stored = lane_tags(lane), lane.properties.get("osm_centerline")
        if stored:
            curve = np.c_[lane.centerline, lane.heights][:: -1 if stored.get("backward") else 1]
            members.append(("centerline", "way", elements.way(curve, stored.get("osm_tags", {}), stored)))
        if "osm_tags" not in lane.properties:
            members.append(("centerline", "way", elements.way(_centerline(lane), {"type": "virtual"})))
            tags |= {"lane_id": str(number if lane.id is None else lane.id)} | areas.get(number, {})
        lanelets.append(elements.relation(members, tags, lane.properties.get("osm_relation", lane.id)))
        made[opposite[::-1]] = lanelets[-1]
    return lanelets


def _add_bounds(elements: Elements, lanes: Sequence[Lane], line_ids: Mapping[int, str]) -> dict[int, str]:
    """A way for each bound, which may be crossed only where a lane has a neighbour beyond it."""
    bounds: dict[int, Bound] = {}
    users = defaultdict(list)  # of each bound: the lane, and the bound's side that lies away from it
    for lane, (index, side) in itertools.product(lanes, enumerate(SIDES)):
        bound = getattr(lane, side)
        first = bounds.setdefault(bound.id, bound.forward())
        against = not np.array_equal(first.points[:2], bound.points[:2])
        users[bound.id].append(
            (lane, index ^ against, against, getattr(lane, f"{side}_neighbour") is not None)
        )
    ways = {}
    for number, bound in bounds.items():
        allowed = [any(open_ and side == way for _, side, _, open_ in users[number]) for way in (0, 1)]
        tags = bound_tags(bound) | ({"line_id": line_ids[number]} if number in line_ids else {})
        # A survey's tags matter only between two lanes that run the same way.
        facing = {(side, against) for lane, side, against, _ in users[number] if lane.for_vehicles}
        abreast = any((1 - side, against) in facing for side, against in facing)
        if "osm_tags" not in bound.properties or (abreast and list(lane_changes(tags)) != allowed):
            tags = with_lane_changes(tags, *allowed)
        ways[number] = elements.way(curve_of(bound), tags, bound.properties)
    return ways


def _centerline(lane: Lane) -> Curve:
    """Autoware wants it to stay inside the lanelet, and to end on the edges between its corners."""
    curve, left, right = np.c_[lane.centerline, lane.heights], curve_of(lane.left), curve_of(lane.right)
    edges = {end: np.array([left[end], right[end]]) for end in (0, -1)}
    first, last = (interpolate(edge, located(curve[[end], :2], edge[:, :2])) for end, edge in edges.items())
    inside = shapely.contains_xy(area_of(lane).buffer(-0.06), curve[1:-1, 0], curve[1:-1, 1])
    return np.vstack([first, curve[1:-1][inside], last])


def _add_intersections(elements: Elements, lanes: Sequence[Lane]) -> dict[int, dict[str, str]]:
    """An area round each group of turning lanes that touch. Returns the tag for each of those lanes."""
    turning = [n for n, lane in enumerate(lanes) if lane.turn and "osm_tags" not in lane.properties]
    areas = {number: area_of(lanes[number]) for number in turning}
    groups, tree = DisjointSet(turning), shapely.STRtree(list(areas.values()))
    for first, second in tree.query(tree.geometries, "intersects").T if turning else ():
        one, other = turning[first], turning[second]
        if first < second and same_level(lanes[one].left, lanes[other].left, areas[one] & areas[other]):
            groups.merge(one, other)
    tags: dict[int, dict[str, str]] = {}
    for group in map(sorted, groups.subsets()):
        curves = [curve_of(bound) for n in group for bound in lanes[n].bounds]
        # The validator wants only the lanelets' corners, but those of a lone bend do not cover it.
        for points in ([curve[[0, -1]] for curve in curves], curves):
            hull = shapely.multipoints(np.concatenate(points)).convex_hull
            if all((areas[n] & hull).area >= _COVERED * areas[n].area for n in group):
                break
        if hull.area:
            name = elements.area(shapely.get_coordinates(hull, include_z=True), {"type": "intersection_area"})
            tags |= {number: {"intersection_area": name} for number in group}
    return tags
