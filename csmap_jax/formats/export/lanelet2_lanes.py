"""Lanes as lanelets, and the junctions that they cross as Autoware's intersection areas."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import shapely

from csmap_jax.formats.export.lanelet2_elements import Elements
from csmap_jax.formats.hd.lanelet2_tags import bound_tags, lane_changes, lane_tags, with_lane_changes
from csmap_jax.geometry.lanes import Curve, area_of, nearest_on
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.neighbours import components
from csmap_jax.records import MapLine
from csmap_jax.records.lanes import SIDES, Bound, Lane

_COVERED = 0.995  # of a lanelet, by its intersection area. Autoware's validator asks for 0.99.
_SAME_LINE = 0.3  # Metres within which a lane's bound replaces a mapped line.


def same_level(one: Bound | MapLine, other: Bound | MapLine, place: shapely.Geometry) -> bool:
    """Whether two lines are on one road at a place, and not one above the other."""
    at = shapely.get_coordinates(place.point_on_surface())
    return not apart(nearest_on(one.xyz, at) - nearest_on(other.xyz, at))[:, 2].any()


def beside_bounds(lines: Sequence[MapLine], lanes: Sequence[Lane]) -> tuple[list[MapLine], dict[int, str]]:
    """What no bound repeats of the lines, and the id of the line that each bound follows furthest."""
    every = {bound.id: bound for lane in lanes for bound in lane.bounds}.values()
    bounds = [bound for bound in every if bound.kind != "virtual" and "osm_way" not in bound.properties]
    strips = [shapely.linestrings(bound.points).buffer(_SAME_LINE, cap_style="flat") for bound in bounds]
    tree, kept, followed = shapely.STRtree(strips), [], []
    for line in lines:
        rest = shape = shapely.linestrings(line.points)
        for n in tree.query(shape, "intersects"):
            if bounds[n].kind == line.class_name and same_level(bounds[n], line, shape & strips[n]):
                followed.append(((shape & strips[n]).length, bounds[n].id, line.id or ""))
                rest = rest - strips[n]
        if rest is shape:
            kept.append(line)
            continue
        line = replace(line, properties={**line.properties, "line_id": line.id})
        parts = shapely.get_parts(shapely.line_merge(rest, directed=True))
        for points in (shapely.get_coordinates(part) for part in parts if part.length > _SAME_LINE):
            kept.append(replace(line, points=points, heights=nearest_on(line.xyz, points)[:, 2]))
    return kept, {bound: name for _, bound, name in sorted(followed) if name}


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
    bounds, crossed, used = dict[int, Bound](), set(), set()
    for lane, (index, side) in itertools.product(lanes, enumerate(SIDES)):
        bound = getattr(lane, side)
        first = bounds.setdefault(bound.id, bound.forward())
        against = not np.array_equal(first.points[:2], bound.points[:2])
        if getattr(lane, f"{side}_neighbour") is not None:
            crossed.add((bound.id, index ^ against))
        if lane.for_vehicles:
            used.add((bound.id, side, against))
    ways = {}
    for number, bound in bounds.items():
        allowed = [(number, way) in crossed for way in (0, 1)]
        tags = bound_tags(bound) | ({"line_id": line_ids[number]} if number in line_ids else {})
        # A survey's tags matter only between two lanes that run the same way.
        abreast = any(all((number, side, against) in used for side in SIDES) for against in (False, True))
        if "osm_tags" not in bound.properties or (abreast and list(lane_changes(tags)) != allowed):
            tags = with_lane_changes(tags, *allowed)
        ways[number] = elements.way(bound.xyz, tags, bound.properties)
    return ways


def _centerline(lane: Lane) -> Curve:
    """Autoware wants it to stay inside the lanelet, and to end on the edges between its corners."""
    curve, edges = (
        np.c_[lane.centerline, lane.heights],
        [[b.xyz[end] for b in lane.bounds] for end in (0, -1)],
    )
    first, last = map(nearest_on, np.array(edges), curve[[0, -1]])
    inside = shapely.contains_xy(area_of(lane).buffer(-0.06), curve[1:-1, 0], curve[1:-1, 1])
    return np.vstack([first, curve[1:-1][inside], last])


def _add_intersections(elements: Elements, lanes: Sequence[Lane]) -> dict[int, dict[str, str]]:
    """An area round each group of turning lanes that touch. Returns the tag for each of those lanes."""
    turning = [n for n, lane in enumerate(lanes) if lane.turn and "osm_tags" not in lane.properties]
    tree, tags = shapely.STRtree([area_of(lanes[n]) for n in turning]), dict[int, dict[str, str]]()
    areas, lefts = tree.geometries, [lanes[n].left for n in turning]
    touching = tree.query(areas, "intersects").T
    joined = [(a, b) for a, b in touching if a < b and same_level(lefts[a], lefts[b], areas[a] & areas[b])]
    labels = components(len(turning), joined)
    for group in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        curves = [bound.xyz for n in group for bound in lanes[turning[n]].bounds]
        # The validator wants only the lanelets' corners, but those of a lone bend do not cover it.
        for points in ([curve[[0, -1]] for curve in curves], curves):
            hull = shapely.multipoints(np.concatenate(points)).convex_hull
            if all((areas[n] & hull).area >= _COVERED * areas[n].area for n in group):
                break
        if hull.area:
            name = elements.area(shapely.get_coordinates(hull, include_z=True), {"type": "intersection_area"})
            tags |= {turning[n]: {"intersection_area": name} for n in group}
    return tags
