"""Lanelet2 maps, including the tagging of Autoware, INTERACTION and the levelX data sets."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.hd import lanelet2_tags as tags
from csmap_jax.formats.hd import layers
from csmap_jax.formats.hd.lanelet2_crossings import Lanelet, crossing_lines, directions
from csmap_jax.formats.hd.lanelet2_frame import node_positions
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.osm import OsmFile, Relation, Way
from csmap_jax.geometry.lanes import midline
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import SIDES, VEHICLE_USES, Bound, Lane, LaneGraph
from csmap_jax.records.maps import Rule

Lines = Mapping[str, MapLine]  # by the way's id
_EARTH_RADIUS = 6.371e6


def from_lanelets(osm: OsmFile, georeference: Georeference | None = None, *, lanes: bool = True) -> VectorMap:
    """A line for each way and crossing, a lane for each lanelet, and a rule for each other relation.

    Each keeps its id and tags as properties. A virtual way that only bounds lanes is not among the lines.
    Without `lanes`, only the lines are read, which is much faster.
    """
    ways = [way for way in osm.ways.values() if len(way.nodes) > 1]
    rows = np.array([osm.rows.get(node, -1) for way in ways for node in way.nodes], int)
    starts = np.cumsum([0, *(len(way.nodes) for way in ways)])
    _refuse_strays(osm, rows, starts)
    xy, georeference = node_positions(osm, georeference)
    lines = _lines(osm, ways, _rows_of(np.column_stack([xy, osm.heights]), rows), starts)
    lanelets = _lanelets(osm, lines)
    found = VectorMap(city=osm.attributes.get("city"), georeference=georeference, version=osm.version)
    if lanes:
        found = _with_lanes(found, osm, lanelets, lines)
    in_lanes = {way for lanelet in lanelets for _, kind, way in lanelet.relation.members if kind == "way"}
    in_lanes -= {name for rule in found.rules for _, kind, name in rule.members if kind == "way"}
    kept = [line for key, line in lines.items() if line.class_name != "virtual" or key not in in_lanes]
    return replace(
        found, lines=(*crossing_lines(lanelets, kept), *kept, *(_points(osm, xy) if lanes else ()))
    )


def _rows_of(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Row -1, of a missing node, is NaN."""
    return np.vstack([table, np.full(table.shape[1], np.nan)])[rows]


def _refuse_strays(osm: OsmFile, rows: np.ndarray, starts: np.ndarray) -> None:
    """Comes before the projection, which a node on the other side of the Earth would defeat."""
    lon, lat = np.radians(osm.lonlat.T)
    on_globe = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    for positions in (osm.local, _EARTH_RADIUS * on_globe):
        if (stray := layers.stray_point(_rows_of(positions, rows), starts)) is not None:
            name = next(node for node, row in osm.rows.items() if row == rows[stray])
            raise CsmapError(f"node {name} {layers.STRAY}")


def _lines(osm: OsmFile, ways: Sequence[Way], table: np.ndarray, starts: np.ndarray) -> dict[str, MapLine]:
    """Autoware wants an `ele` on every node, so one that is always 0 is no height."""
    lines, points, heights = {}, table[:, :2].copy(), np.nan_to_num(table[:, 2])
    missing, raised = (
        np.diff(np.r_[0, flags.cumsum()][starts]).tolist()
        for flags in (np.isnan(table[:, 0]), np.isfinite(table[:, 2]) & heights.any())
    )
    for way, start, stop, cut, has_height in zip(ways, starts, starts[1:], missing, raised, strict=False):
        if not cut:
            properties = {"osm_way": way.id, "osm_tags": way.tags, "osm_nodes": way.nodes}
            if osm.node_tags and (tagged := {n: osm.node_tags[n] for n in way.nodes if n in osm.node_tags}):
                properties["osm_node_tags"] = tagged
            lines[way.id] = MapLine(
                points=points[start:stop],
                heights=heights[start:stop] if has_height else None,
                properties=properties,
                id=way.id,
                **tags.read_line(way),
            )
    if skipped := [way.id for way in ways if way.id not in lines]:
        warn(f"skipped {len(skipped)} way(s) whose nodes are missing: {values.some(skipped)}")
    return lines


def _points(osm: OsmFile, xy: np.ndarray) -> Iterator[MapLine]:
    """The tagged nodes of no way, such as poles, as lines of no length."""
    used = {node for way in osm.ways.values() for node in way.nodes}
    for node, own in osm.node_tags.items():
        rows = [osm.rows[node]] * 2
        if node not in used and np.isfinite(xy[rows]).all():
            heights = osm.heights[rows] if np.isfinite(osm.heights[rows[0]]) else None
            yield MapLine("point", xy[rows], properties={"osm_node": node, "osm_tags": own}, heights=heights)


def _lanelets(osm: OsmFile, lines: Lines) -> list[Lanelet]:
    found, broken = [], []
    for relation in (relation for relation in osm.relations.values() if relation.tag("type") == "lanelet"):
        bounds = [relation.refs(side) for side in SIDES]
        if all(ways and all(way in lines for way in ways) for ways in bounds):
            left, right = (_joined([lines[way] for way in ways], relation) for ways in bounds)
            found.append(Lanelet(relation, tags.use_of(relation), left, right))
        else:
            broken.append(relation.id)
    unknown = Counter(lanelet.use for lanelet in found if lanelet.use not in tags.USES)
    problems = (
        [f"skipped {len(broken)} lanelet(s) that lack a bound: {values.some(broken)}"] if broken else []
    )
    if unknown:
        counts = values.some([f"{count} of subtype {use!r}" for use, count in unknown.most_common()])
        problems.append(f"unknown lanelets ({counts}) are not roads: if they are, tag them subtype=road")
    if "csmap_version" not in osm.attributes and not any(lanelet.use in VEHICLE_USES for lanelet in found):
        advice = (
            "has no road lanelets, so it is not a Lanelet2 map. An OpenStreetMap extract goes to --sd-map"
        )
        raise CsmapError("; ".join(problems) or advice)
    for problem in problems:
        warn(problem)
    return found


def _joined(parts: list[MapLine], lanelet: Relation) -> MapLine:
    """Some maps split a bound into several ways, though Lanelet2 allows only one."""
    if len(parts) == 1:
        return parts[0]
    flat = any(part.heights is None for part in parts)
    merged = layers.merged_lines([MapLine("", x.points, heights=None if flat else x.heights) for x in parts])
    if len(merged) != 1:
        raise CsmapError(f"the ways of a bound of lanelet {lanelet.id} do not join")
    paint = min(parts, key=lambda part: part.marking != "solid")
    properties = {"osm_tags": paint.properties["osm_tags"]}
    name = "+".join(sorted(str(part.id) for part in parts))
    return replace(paint, points=merged[0].points, heights=merged[0].heights, properties=properties, id=name)


def _with_lanes(found: VectorMap, osm: OsmFile, lanelets: Sequence[Lanelet], lines: Lines) -> VectorMap:
    numbers, names = {name: number for number, name in enumerate(lines)}, _names(osm)
    lanes, rules, obeying = list[Lane](), [], defaultdict(list)
    for lanelet in lanelets:
        lane = replace(_lane(lanelet, lines, numbers), id=names[lanelet.relation.id])
        for name in lanelet.relation.refs("regulatory_element", "relation"):
            obeying[name].append(len(lanes))
            lane = replace(lane, speed_limit=_signed_speed(osm, name) or lane.speed_limit)
        lanes.append(lane)
    lanes += [_opposite(lane) for lane in lanes if lane.two_way and lane.for_vehicles]
    for rule in (relation for relation in osm.relations.values() if relation.tag("type") != "lanelet"):
        parts = [(role, kind, names.get(n, n) if kind == "relation" else n) for role, kind, n in rule.members]
        kind, own = rule.tag("subtype") or rule.tag("type"), {"osm_tags": rule.tags}
        rules.append(Rule(kind, tuple(obeying[rule.id]), tuple(parts), rule.id, own))
    side = {"yes": True, "no": False}.get(osm.attributes.get("left_hand_traffic", ""))
    return replace(found, lanes=LaneGraph(tuple(_linked(lanes)), found.city, side), rules=tuple(rules))


def _lane(lanelet: Lanelet, lines: Lines, numbers: dict[str, int]) -> Lane:
    """`numbers` has each way's `Bound.id`."""

    def bound(line: MapLine, forward: bool) -> Bound:
        kind: Any = line.class_name if line.class_name in ("divider", "boundary") else "virtual"
        number = numbers.setdefault(str(line.id), len(numbers))
        made = Bound(number, line.points, kind, line.heights, line.marking, line.colour, line.properties)
        return made if forward else made.reversed()

    relation, _, *ways = lanelet
    left, right = map(bound, ways, directions(ways[0].points, ways[1].points))
    points, heights = midline(left, right)
    properties = {"osm_relation": relation.id, "osm_tags": relation.tags}
    for stored in (lines[way] for way in relation.refs("centerline")[:1] if way in lines):
        gaps = np.hypot(*(stored.points[[0, -1]] - points[0]).T)
        centre = bound(stored, gaps[0] <= gaps[1])
        points, heights = centre.points, centre.heights
        properties["osm_centerline"] = {**stored.properties, "backward": centre.backward}
    return Lane(points, left, right, heights=heights, properties=properties, **tags.read_lane(relation))


def _names(osm: OsmFile) -> dict[str, str]:
    """Each relation's id, or the `lane_id` that csmap gave a lane whose id is not a number."""
    stated = {name: relation.tags.get("lane_id") for name, relation in osm.relations.items()}
    counts, ours = Counter(stated.values()), osm.attributes.get("csmap_version", "1") != "1"
    return {name: own if ours and own and counts[own] == 1 else name for name, own in stated.items()}


def _signed_speed(osm: OsmFile, name: str) -> float | None:
    rule = osm.relations.get(name)
    if rule is None or rule.tag("subtype") != "speed_limit":
        return None
    signs = [osm.ways[way].tag("subtype") for way in rule.refs("refers") if way in osm.ways]
    return tags.speed(next(iter(signs), "") or rule.tag("sign_type"))


def _opposite(lane: Lane) -> Lane:
    return replace(
        lane,
        centerline=lane.centerline[::-1],
        left=lane.right.reversed(),
        right=lane.left.reversed(),
        heights=None if lane.heights is None else lane.heights[::-1],
        id=f"{lane.id}-back",
        turn=None,
        properties={"osm_tags": lane.properties["osm_tags"]},
    )


def _linked(lanes: Sequence[Lane]) -> Iterator[Lane]:
    """As Lanelet2 has it: a successor starts on both last nodes, and a neighbour shares a way."""

    def corners(lane: Lane, end: int) -> tuple[Any, ...]:
        """A bound that was joined from several ways has no nodes, so then positions stand in for all."""
        return lane.for_vehicles, *(
            b.properties["osm_nodes"][-1 - end if b.backward else end] if by_node else tuple(b.points[end])
            for b in lane.bounds
        )

    by_node = all("osm_nodes" in bound.properties for lane in lanes for bound in lane.bounds)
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
