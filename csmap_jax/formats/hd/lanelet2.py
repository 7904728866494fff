"""Lanelet2 maps, including the tagging of Autoware, INTERACTION and the levelX data sets."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.hd import lanelet2_tags as tags
from csmap_jax.formats.hd import layers
from csmap_jax.formats.hd.lanelet2_frame import node_positions
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.osm import OsmFile, Relation, Tagged
from csmap_jax.geometry.lanes import Curve, directions, line_of, polygon, surveyed_lane
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import SIDES, VEHICLE_USES, Bound, Lane, LaneGraph
from csmap_jax.records.maps import Rule
from csmap_jax.runtime import release_freed_memory

Lines = Mapping[str, MapLine]  # by the way's id
_EARTH_RADIUS = 6.371e6
_NARROWEST, _WIDEST = 1.0, 8.0  # metres between the two lines of a crossing


class Lanelet(NamedTuple):
    relation: Relation
    use: str
    left: MapLine
    right: MapLine


def from_lanelets(osm: OsmFile, georeference: Georeference | None = None, *, lanes: bool = True) -> VectorMap:
    """A line for each way and crossing, a lane for each lanelet, and a rule for each other relation.

    Each keeps its id and tags as properties. A virtual way that only bounds lanes is not among the lines.
    Without `lanes`, only the lines are read, which is much faster.
    """
    ways = [way for way in osm.ways.values() if len(way.nodes) > 1]
    nodes, starts = [n for way in ways for n in way.nodes], np.cumsum([0, *(len(way.nodes) for way in ways)])
    # Strays come before the projection, which a node on the other side of the Earth would defeat.
    _refuse_strays(osm, nodes, starts)
    xy, georeference = node_positions(osm, georeference)
    # Autoware wants an `ele` on every node, so one that is always 0 is no height.
    table = np.c_[xy, osm.heights * (1 if np.nan_to_num(osm.heights).any() else np.nan)]
    points, lines = osm.of_nodes(nodes, table), {}
    raised = np.logical_or.reduceat(np.isfinite(points[:, 2]), starts[:-1]).repeat(np.diff(starts))
    points[raised & np.isnan(points[:, 2]), 2] = 0  # Lanelet2 takes a node with no `ele` to be at 0.
    release_freed_memory()
    for way, first, end in zip(ways, starts, starts[1:], strict=False):
        curve = points[first:end]
        own = {"osm_way": way.id, "osm_tags": way.tags, "osm_nodes": way.nodes}
        if osm.node_tags and (tagged := {n: osm.node_tags[n] for n in way.nodes if n in osm.node_tags}):
            own["osm_node_tags"] = tagged
        if not math.isnan(curve[:, 0].sum()):
            lines[way.id] = line_of(curve=curve, properties=own, id=way.id, **tags.read_line(way))
    if skipped := [way.id for way in ways if way.id not in lines]:
        warn(f"skipped {len(skipped)} way(s) whose nodes are missing: {values.some(skipped)}")
    lanelets = _lanelets(osm, lines)
    found = VectorMap(city=osm.attributes.get("city"), georeference=georeference, version=osm.version)
    found = _with_lanes(found, osm, lanelets, lines) if lanes else found
    in_lanes = {way for lanelet in lanelets for _, kind, way in lanelet.relation.members if kind == "way"}
    in_lanes -= {name for rule in found.rules for _, kind, name in rule.members if kind == "way"}
    kept = [line for key, line in lines.items() if line.class_name != "virtual" or key not in in_lanes]
    # A tagged node of no way, such as a pole, is a line of no length.
    for node in sorted(osm.node_tags.keys() - set(nodes)) if lanes else ():
        if np.isfinite((curve := table[[osm.rows[node]] * 2])[0, 0]):
            own = {"osm_node": node, "osm_tags": osm.node_tags[node]}
            kept.append(line_of("point", curve, properties=own))
    return replace(found, lines=(*_crossings(lanelets, kept), *kept))


def _refuse_strays(osm: OsmFile, nodes: Sequence[str], starts: np.ndarray) -> None:
    lon, lat = np.radians(osm.lonlat.T)
    on_globe = _EARTH_RADIUS * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    for table in (osm.local, on_globe):
        layers.refuse_stray(osm.of_nodes(nodes, table), starts, lambda index: f"node {nodes[index]}")


def _lanelets(osm: OsmFile, lines: Lines) -> list[Lanelet]:
    found, broken, problems = [], [], []
    for relation in (relation for relation in osm.relations.values() if relation.tag("type") == "lanelet"):
        bounds = [relation.refs(side) for side in SIDES]
        if all(ways and all(way in lines for way in ways) for ways in bounds):
            left, right = (_joined([lines[way] for way in ways], relation) for ways in bounds)
            found.append(Lanelet(relation, tags.use_of(relation), left, right))
        else:
            broken.append(relation.id)
    if broken:
        problems.append(f"skipped {len(broken)} lanelet(s) that lack a bound: {values.some(broken)}")
    if unknown := Counter(lanelet.use for lanelet in found if lanelet.use not in tags.USES):
        counts = values.some([f"{count} of subtype {use!r}" for use, count in unknown.most_common()])
        problems.append(f"unknown lanelets ({counts}) are not roads: if they are, tag them subtype=road")
    if "csmap_version" not in osm.attributes and not any(lanelet.use in VEHICLE_USES for lanelet in found):
        advice = "has no road lanelets, so it is no Lanelet2 map. An OpenStreetMap extract goes to --sd-map"
        raise CsmapError("; ".join(problems) or advice)
    for problem in problems:
        warn(problem)
    return found


def _joined(parts: list[MapLine], lanelet: Relation) -> MapLine:
    """Some maps split a bound into several ways, though Lanelet2 allows only one."""
    if len(parts) == 1:
        return parts[0]
    whole, *others = layers.merged_lines("", [line_of("", part.xyz) for part in parts])
    if others:
        raise CsmapError(f"the ways of a bound of lanelet {lanelet.id} do not join")
    at = {tuple(p): n for x in parts for p, n in zip(x.points, x.properties["osm_nodes"], strict=True)}
    paint = min(parts, key=lambda part: part.marking != "solid")
    own = {"osm_tags": paint.properties["osm_tags"], "osm_nodes": [at[tuple(p)] for p in whole.points]}
    name = "+".join(sorted(str(part.id) for part in parts))
    return replace(paint, points=whole.points, heights=whole.heights, properties=own, id=name)


def _with_lanes(found: VectorMap, osm: OsmFile, lanelets: Sequence[Lanelet], lines: Lines) -> VectorMap:
    # A lane whose id is not a number has it in the tag `lane_id`, if csmap wrote the file.
    stated = {name: relation.tags.get("lane_id") for name, relation in osm.relations.items()}
    counts, ours = Counter(stated.values()), osm.attributes.get("csmap_version", "1") != "1"
    names = {name: own if ours and own and counts[own] == 1 else name for name, own in stated.items()}
    numbers = {name: number for number, name in enumerate(lines)}
    lanes, rules, obeying = list[Lane](), [], defaultdict(list)
    for lanelet in lanelets:
        fields = tags.read_lane(lanelet.relation) | {"id": names[lanelet.relation.id]}
        for name in lanelet.relation.refs("regulatory_element", "relation"):
            obeying[name].append(len(lanes))
            fields["speed_limit"] = _signed_speed(osm, osm.relations.get(name)) or fields["speed_limit"]
        lanes.append(_lane(lanelet, lines, numbers, fields))
    lanes += [_opposite(lane) for lane in lanes if lane.two_way and lane.for_vehicles]
    for rule in (relation for relation in osm.relations.values() if relation.tag("type") != "lanelet"):
        parts = [(role, kind, names.get(n, n) if kind == "relation" else n) for role, kind, n in rule.members]
        kind, own = rule.tag("subtype") or rule.tag("type"), {"osm_tags": rule.tags}
        rules.append(Rule(kind, tuple(obeying[rule.id]), tuple(parts), rule.id, own))
    side = {"yes": True, "no": False}.get(osm.attributes.get("left_hand_traffic", ""))
    return replace(found, lanes=LaneGraph(tuple(_linked(lanes)), found.city, side), rules=tuple(rules))


def _lane(lanelet: Lanelet, lines: Lines, numbers: dict[str, int], fields: dict[str, Any]) -> Lane:
    """`numbers` has each way's `Bound.id`."""
    (relation, _, *ways), bounds = lanelet, []
    for way, forward in zip(ways, directions(ways[0].points, ways[1].points), strict=True):
        kind: Any = way.class_name if way.class_name in ("divider", "boundary") else "virtual"
        number = numbers.setdefault(str(way.id), len(numbers))
        bound = Bound(number, way.points, kind, way.heights, way.marking, way.colour, way.properties)
        bounds.append(bound if forward else bound.reversed())
    left, right = bounds
    own, centre = {"osm_relation": relation.id, "osm_tags": relation.tags}, None
    for stored in (lines[way] for way in relation.refs("centerline")[:1] if way in lines):
        gaps = np.hypot(*(stored.points[[0, -1]] - (left.points[0] + right.points[0]) / 2).T)
        own["osm_centerline"] = {**stored.properties, "backward": bool(gaps[0] > gaps[1])}
        centre = stored.xyz[:: -1 if gaps[0] > gaps[1] else 1]
    return surveyed_lane(left, right, centre, properties=own, **fields)


def _signed_speed(osm: OsmFile, rule: Relation | None) -> float | None:
    if rule is None or rule.tag("subtype") != "speed_limit":
        return None
    signs = [osm.ways[way].tag("subtype") for way in rule.refs("refers") if way in osm.ways]
    return tags.speed(next(iter(signs), "") or rule.tag("sign_type"))


def _opposite(lane: Lane) -> Lane:
    heights = None if lane.heights is None else lane.heights[::-1]
    own = {"osm_tags": lane.properties["osm_tags"]}
    back = replace(lane, centerline=lane.centerline[::-1], heights=heights, turn=None, properties=own)
    return replace(back, left=lane.right.reversed(), right=lane.left.reversed(), id=f"{lane.id}-back")


def _linked(lanes: Sequence[Lane]) -> Iterator[Lane]:
    """As Lanelet2 has it: a successor starts on both last nodes, and a neighbour shares a way."""

    def corners(lane: Lane, end: int) -> tuple[Any, ...]:
        left, right = (bound.properties["osm_nodes"][:: -1 if bound.backward else 1] for bound in lane.bounds)
        return lane.for_vehicles, left[end], right[end]

    starting, beside = defaultdict(list), {}
    for number, lane in enumerate(lanes):
        starting[corners(lane, 0)].append(number)
        if lane.for_vehicles:
            beside["left", lane.right.id, lane.right.backward] = number
            beside["right", lane.left.id, lane.left.backward] = number
    for lane in lanes:
        links: dict[str, Any] = {"successors": tuple(starting[corners(lane, -1)])}
        for index, (side, bound) in enumerate(zip(SIDES, lane.bounds, strict=True)):
            if lane.for_vehicles and tags.lane_changes(bound.properties["osm_tags"])[index ^ bound.backward]:
                links[f"{side}_neighbour"] = beside.get((side, bound.id, bound.backward))
        yield replace(lane, **links)


def _crossings(lanelets: Sequence[Lanelet], lines: Sequence[MapLine]) -> list[MapLine]:
    """Their outlines, which a map draws as lanelets, polygons or pairs of lines."""
    crosswalks, sides = [lanelet for lanelet in lanelets if lanelet.use == "crosswalk"], []
    walks = [_crossing(_outline(x.left, x.right), x.relation, osm_relation=x.relation.id) for x in crosswalks]
    mapped = shapely.STRtree([polygon(walk.points).buffer(0.5, quad_segs=2) for walk in walks])
    for mark in (line for line in lines if line.class_name == tags.CROSSING_MARK):
        line, closed = shapely.linestrings(mark.points), math.dist(*mark.points[[0, -1]]) < 0.1
        if (line & shapely.union_all(mapped.geometries[mapped.query(line)])).length >= line.length / 2:
            continue
        if len(mark.points) > 2 + closed and (closed or mark.properties["osm_tags"].get("area") == "yes"):
            walks.append(_marked(mark.xyz[:-1] if closed else mark.xyz, mark))
        else:
            sides.append(mark)
    return [*walks, *_paired(sides, [x for x in lanelets if sides and x.use in VEHICLE_USES])]


def _outline(left: MapLine, right: MapLine) -> Curve:
    forward, also = directions(left.points, right.points)
    return np.vstack([left.xyz, right.xyz[:: -1 if forward == also else 1]])


def _crossing(corners: Curve, element: Tagged, **origin: Any) -> MapLine:
    fields = tags.read_line(element) | {"class_name": "ped_crossing", "id": element.id}
    ring = np.vstack([corners, corners[:1]])
    return line_of(curve=ring, properties=origin | {"osm_tags": element.tags}, **fields)


def _marked(corners: Curve, *marks: MapLine) -> MapLine:
    first = Tagged(str(marks[0].id), marks[0].properties["osm_tags"])
    return _crossing(corners, first, osm_way=first.id, osm_ways=[mark.id for mark in marks])


def _paired(sides: Sequence[MapLine], roads: Sequence[Lanelet]) -> Iterator[MapLine]:
    """The crossings between two lines that lie side by side on the road, unlike those of an island."""
    lines = np.array([shapely.linestrings(side.points) for side in sides], object)
    pairs = shapely.STRtree(lines).query(lines, "dwithin", _WIDEST)
    nearest, furthest = shapely.distance(*lines[pairs]), shapely.hausdorff_distance(*lines[pairs])
    tree, free = shapely.STRtree([shapely.linestrings(road.left.points) for road in roads]), set(sides)
    for n in np.argsort(furthest):
        first, second = (sides[index] for index in pairs[:, n])
        if nearest[n] >= _NARROWEST and furthest[n] <= _WIDEST and {first, second} <= free:
            area = polygon(corners := _outline(first, second))
            near = [polygon(_outline(*roads[k][2:])) for k in tree.query(area, "dwithin", _WIDEST)]
            if (area & shapely.union_all(near)).area > area.area / 3:
                free -= {first, second}
                yield _marked(corners, first, second)
