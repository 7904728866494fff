"""Writes a map as Lanelet2, with what Autoware needs."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from csmap_jax.formats.export.lanelet2_elements import Elements
from csmap_jax.formats.export.publishing import published, warn_of_losses
from csmap_jax.formats.hd import lanelet2_tags as tags
from csmap_jax.formats.hd.lanelet2_frame import placed_for_autoware
from csmap_jax.formats.lane_features import LANE_CLASSES
from csmap_jax.formats.parsing.osm import DECLARATION, Key, Node, Relation, Way, element_xml, xml_tag
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import write_file
from csmap_jax.geometry.lanes import Curve, area_of, nearest_on, polygon
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.neighbours import components
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import SIDES, Bound, Lane
from csmap_jax.records.maps import Rule

VERSION = 2
PROJECTOR_FILE = "map_projector_info.yaml"
_STOP_REACH = 0.5  # metres from a stop line to the end of a lane that it holds for
_LEAST_OVERLAP = 0.25  # square metres of a lane that a crossing or stop line covers
_COVERED = 0.995  # of a lanelet, by its intersection area. Autoware's validator asks for 0.99.
_SAME_LINE = 0.3  # metres within which a lane's bound replaces a mapped line


def write_lanelet2(
    path: PathLike, vector_map: VectorMap, *, with_guesses: bool | None = False, autoware: bool = False
) -> None:
    """Writes the map to `path`, and `map_projector_info.yaml` beside it.

    Lines become line strings, except where they are already a lane's bound. A number that is the `id` of a
    line or lane is its id in the file. See `published` for `with_guesses`, and `Elements` for `autoware`.
    """
    vector_map = published(vector_map, with_guesses)
    lanes, place = vector_map.all_lanes, vector_map.georeference
    elements = Elements(map(str, itertools.count(1)), _wanted_ids(vector_map), autoware)
    lines, line_ids = _beside_bounds(list(_drawn_lines(vector_map)), lanes)
    lanelets = _add_lanes(elements, lanes, _add_bounds(elements, lanes, line_ids))
    names = {("relation", str(lane.id)): name for lane, name in zip(lanes, lanelets, strict=True)}
    names |= _add_lines(elements, lines, vector_map, lanelets)
    lost = _add_rules(elements, vector_map.rules, names, lanelets)

    nodes = [name for kind, name in elements.state if kind == "node"]
    xyz = np.reshape([elements.state["node", name] for name in nodes], (-1, 3))
    lonlat, local, projector = placed_for_autoware(xyz[:, :2], place)
    text = [DECLARATION, _head(vector_map).encode()]
    for name, (*at, x, y, z) in zip(nodes, np.c_[lonlat, local, xyz[:, 2]].tolist(), strict=True):
        own = {"ele": f"{z:.4f}", "local_x": f"{x:.4f}", "local_y": f"{y:.4f}"}
        text.append(element_xml(Node(name, own | elements.node_tags.get(name, {}), at)))
    for kind in (Way, Relation):
        text += [element_xml(element) for element in elements.state.values() if isinstance(element, kind)]
    write_file(path, [*text, b"\n</osm>\n"])
    write_file(Path(path).with_name(PROJECTOR_FILE), [projector.encode()])
    warn_of_losses(path, lost)


def _head(vector_map: VectorMap) -> str:
    place, side = vector_map.georeference, vector_map.lanes and vector_map.lanes.left_hand_traffic
    facts = {
        "metric_crs": place and place.crs,
        "origin": place and place.origin and "{},{}".format(*place.origin),
        "city": vector_map.city,
        "left_hand_traffic": None if side is None else "yes" if side else "no",
    }
    root = xml_tag("osm", version=0.6, generator="csmap", csmap_version=VERSION, **facts)
    return f'\n<{root}>\n  <MetaInfo format_version="1" map_version="{vector_map.version}" />'


def _wanted_ids(vector_map: VectorMap) -> set[str]:
    """The map's ids, and those that its parts had in a survey, if Lanelet2 can hold them."""
    parts: list[MapLine | Lane | Rule] = [*vector_map.lines, *vector_map.all_lanes, *vector_map.rules]
    names, origins = [part.id for part in parts], [part.properties for part in parts]
    for lane in vector_map.all_lanes:
        origins += [lane.left.properties, lane.right.properties, lane.properties.get("osm_centerline", {})]
    for origin in origins:
        names += [*map(origin.get, ("osm_way", "osm_relation", "osm_node")), *origin.get("osm_nodes", ())]
    return {x for x in map(str, names) if re.fullmatch("-?[1-9][0-9]{0,18}", x) and abs(int(x)) < 2**63}


def _drawn_lines(vector_map: VectorMap) -> Iterator[MapLine]:
    """The lines, less the outlines that only repeat a survey's crosswalk or its lines."""
    lanelets = {lane.properties.get("osm_relation") for lane in vector_map.all_lanes} - {None}
    ways = {line.id for line in vector_map.lines if line.class_name != "ped_crossing"}
    for line in (line for line in vector_map.lines if line.class_name not in LANE_CLASSES):
        own = line.properties
        if line.class_name == "ped_crossing":
            if own.get("osm_relation") in lanelets or not ways.isdisjoint(own.get("osm_ways", ())):
                continue
            line = replace(line, properties={k: v for k, v in own.items() if not k.startswith("osm_")})
        if "osm_tags" in own or np.ptp(line.points, axis=0).any():
            yield line


def _same_level(one: Bound | MapLine, other: Bound | MapLine, place: shapely.Geometry) -> bool:
    """Whether two lines are on one road at a place, and not one above the other."""
    at = shapely.get_coordinates(place.point_on_surface())
    return not apart(nearest_on(one.xyz, at) - nearest_on(other.xyz, at))[:, 2].any()


def _beside_bounds(lines: Sequence[MapLine], lanes: Sequence[Lane]) -> tuple[list[MapLine], dict[int, str]]:
    """What no bound repeats of the lines, and the id of the line that each bound follows furthest."""
    every = {bound.id: bound for lane in lanes for bound in lane.bounds}.values()
    bounds = [bound for bound in every if bound.kind != "virtual" and "osm_way" not in bound.properties]
    strips = [shapely.linestrings(bound.points).buffer(_SAME_LINE, cap_style="flat") for bound in bounds]
    tree, kept, followed = shapely.STRtree(strips), [], []
    for line in lines:
        rest = shape = shapely.linestrings(line.points)
        for n in tree.query(shape, "intersects"):
            if bounds[n].kind == line.class_name and _same_level(bounds[n], line, shape & strips[n]):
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


def _add_bounds(elements: Elements, lanes: Sequence[Lane], line_ids: Mapping[int, str]) -> dict[int, str]:
    """A way for each bound, which may be crossed only where a lane has a neighbour beyond it."""
    bounds, crossed, used, ways = dict[int, Bound](), set(), set(), {}
    for lane, (index, side) in itertools.product(lanes, enumerate(SIDES)):
        bound = getattr(lane, side)
        first = bounds.setdefault(bound.id, bound.forward())
        against = not np.array_equal(first.points[:2], bound.points[:2])
        if getattr(lane, f"{side}_neighbour") is not None:
            crossed.add((bound.id, index ^ against))
        if lane.for_vehicles:
            used.add((bound.id, side, against))
    for number, bound in bounds.items():
        allowed = (number, 0) in crossed, (number, 1) in crossed
        own = tags.bound_tags(bound) | ({"line_id": line_ids[number]} if number in line_ids else {})
        # A survey's tags matter only between two lanes that run the same way.
        abreast = any(all((number, side, against) in used for side in SIDES) for against in (False, True))
        if "osm_tags" not in bound.properties or (abreast and tags.lane_changes(own) != allowed):
            own = tags.with_lane_changes(own, *allowed)
        ways[number] = elements.add_way(bound.xyz, own, bound.properties)
    return ways


def _add_lanes(elements: Elements, lanes: Sequence[Lane], ways: Mapping[int, str]) -> list[str]:
    """Returns each lane's lanelet. The two directions of a two-way lane share one."""
    both_ways = {(lane.left.id, lane.right.id): lane.routable for lane in lanes if lane.two_way}
    areas, lanelets, made = _add_intersections(elements, lanes), [], dict[tuple[int, int], str]()
    for number, lane in enumerate(lanes):
        opposite = lane.right.id, lane.left.id
        if lane.for_vehicles and both_ways.get(opposite) != lane.routable:
            lane = replace(lane, two_way=False)
        if lane.two_way and opposite in made:
            lanelets.append(made[opposite])
            continue
        members, own = [(side, "way", ways[getattr(lane, side).id]) for side in SIDES], tags.lane_tags(lane)
        if stored := lane.properties.get("osm_centerline"):
            curve = np.c_[lane.centerline, lane.heights][:: -1 if stored.get("backward") else 1]
            members.append(("centerline", "way", elements.add_way(curve, stored.get("osm_tags", {}), stored)))
        if "osm_tags" not in lane.properties:
            members.append(("centerline", "way", elements.add_way(_inside(lane), {"type": "virtual"}, {})))
            own |= {"lane_id": str(number if lane.id is None else lane.id)} | areas.get(number, {})
        name = str(lane.properties.get("osm_relation", lane.id))
        lanelets.append(elements.add(Relation(name, own, members)))
        made[opposite[::-1]] = lanelets[-1]
    return lanelets


def _inside(lane: Lane) -> Curve:
    """The centerline as Autoware wants it: inside the lanelet, and from one end edge to the other."""
    curve = np.c_[lane.centerline, lane.heights]
    first, last = (nearest_on(np.array([b.xyz[end] for b in lane.bounds]), curve[end]) for end in (0, -1))
    inside = shapely.contains_xy(area_of(lane).buffer(-0.06), curve[1:-1, :2])
    return np.vstack([first, curve[1:-1][inside], last])


def _add_intersections(elements: Elements, lanes: Sequence[Lane]) -> dict[int, tags.Tags]:
    """An area round each group of turning lanes that touch. Returns the tag for each of those lanes."""
    turning = [n for n, lane in enumerate(lanes) if lane.turn and "osm_tags" not in lane.properties]
    tree, found = shapely.STRtree([area_of(lanes[n]) for n in turning]), dict[int, tags.Tags]()
    areas, lefts = tree.geometries, [lanes[n].left for n in turning]
    touching = tree.query(areas, "intersects").T
    joined = [(a, b) for a, b in touching if a < b and _same_level(lefts[a], lefts[b], areas[a] & areas[b])]
    labels = components(len(turning), joined)
    for group in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        curves = [bound.xyz for n in group for bound in lanes[turning[n]].bounds]
        # The validator wants only the lanelets' corners, but those of a lone bend do not cover it.
        hull = shapely.multipoints(np.vstack([curve[[0, -1]] for curve in curves])).convex_hull
        if any((areas[n] & hull).area < _COVERED * areas[n].area for n in group):
            hull = shapely.multipoints(np.vstack(curves)).convex_hull
        if hull.area:
            ring = shapely.get_coordinates(hull, include_z=True)
            tag = {"intersection_area": elements.add_area(ring, {"type": "intersection_area"})}
            found |= {turning[n]: tag for n in group}
    return found


def _add_lines(
    elements: Elements, lines: Sequence[MapLine], vector_map: VectorMap, lanelets: Sequence[str]
) -> dict[Key, str]:
    """Gives each new crossing and stop line a rule for its lanes. Returns the way of each line."""
    lanes, ways = vector_map.all_lanes, {}
    in_rules = {name for rule in vector_map.rules for _, kind, name in rule.members if kind == "way"}
    roads = shapely.STRtree([area_of(lane) if lane.for_vehicles else None for lane in lanes])

    def under(line: MapLine, area: shapely.Geometry) -> list[int]:
        parts = ((n, area & roads.geometries[n]) for n in sorted(roads.query(area, "intersects")))
        return [n for n, x in parts if x.area > _LEAST_OVERLAP and _same_level(lanes[n].left, line, x)]

    for line in lines:
        own = line.properties
        if node := own.get("osm_node"):
            elements.node_tags[elements.node_at(line.xyz[0], str(node))] = own.get("osm_tags", {})
        elif line.class_name == "ped_crossing":
            elements.add_crosswalk(line, [lanelets[n] for n in under(line, polygon(line.points))])
        elif own.get("area") == "yes" or vector_map.schema.kind(line.class_name) == "area":
            elements.add_area(line.xyz, tags.line_tags(line), line.id)
        else:
            ways["way", str(line.id)] = way = elements.add_line(line)
            if line.class_name == "stop_line" and line.id not in in_rules and "osm_way" not in own:
                band = shapely.linestrings(line.points).buffer(_STOP_REACH, cap_style="flat")
                starts = ((lanelets[n], lanes[n].centerline[0]) for n in under(line, band))
                leading = (name for name, start in starts if not shapely.contains_xy(band, *start))
                elements.add_rule("road_marking", [("refers", "way", way)], leading)
    return ways


def _add_rules(
    elements: Elements, rules: Sequence[Rule], names: dict[Key, str], lanelets: Sequence[str]
) -> Counter[str]:
    """Leaves out, and counts, the rules that name something which the map does not hold.

    `names` has the file's id for each id of the map that may differ from it.
    """
    names = {key: key[1] for key in elements.state if key[0] != "relation"} | names
    kept, count = list(rules), -1
    while len(kept) != count:
        count, present = len(kept), {*names, *(("relation", rule.id) for rule in kept)}
        kept = [rule for rule in kept if all(member[1:] in present for member in rule.members)]
    ids = {rule: elements.add(Relation(str(rule.id), {}, ())) for rule in kept}  # Rules may name each other.
    names = {("relation", str(rule.id)): name for rule, name in ids.items()} | names
    for rule, name in ids.items():
        members = [(role, kind, names[kind, part]) for role, kind, part in rule.members]
        elements.put(Relation(name, tags.rule_tags(rule), members))
        elements.impose(name, (lanelets[lane] for lane in rule.lanes))
    return Counter(f"{rule.kind} rule(s) that lack a part" for rule in rules if rule not in ids)
