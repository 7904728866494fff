"""A map's lines as Lanelet2's line strings, crosswalks and stop lines."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from csmap_jax.formats.export.lanelet2_elements import Elements
from csmap_jax.formats.hd.lanelet2_tags import line_tags
from csmap_jax.formats.lane_features import LANE_CLASSES
from csmap_jax.formats.parsing.osm import Key
from csmap_jax.geometry.lanes import area_of, curve_of, heights_along, polygon, same_level
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import Lane

_SAME_LINE = 0.3  # Metres within which a lane's bound replaces a mapped line.
_STOP_REACH = 0.5  # Metres from a stop line to the end of a lane that it holds for.
_LEAST_OVERLAP = 0.25  # Square metres of a lane that a crossing or stop line covers.


def drawn_lines(vector_map: VectorMap) -> list[MapLine]:
    """The lines, less the outlines that only repeat a survey's crosswalk or its lines."""
    lanelets = {lane.properties.get("osm_relation") for lane in vector_map.all_lanes} - {None}
    ways = {line.id for line in vector_map.lines if line.class_name != "ped_crossing"}
    lines = []
    for line in vector_map.lines:
        own = line.properties
        if line.class_name == "ped_crossing":
            if own.get("osm_relation") in lanelets or not ways.isdisjoint(own.get("osm_ways", ())):
                continue
            line = replace(line, properties={k: v for k, v in own.items() if not k.startswith("osm_")})
        if line.class_name not in LANE_CLASSES and ("osm_tags" in own or np.ptp(line.points, axis=0).any()):
            lines.append(line)
    return lines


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
            kept.append(replace(line, points=points, heights=heights_along(line, points)))
    return kept, {bound: name for _, bound, name in sorted(followed) if name}


def add_lines(
    elements: Elements, lines: Sequence[MapLine], vector_map: VectorMap, lanelets: Sequence[str]
) -> dict[Key, str]:
    """Gives each new crossing and stop line a rule for its lanes. Returns the way of each line."""
    lanes, ways = vector_map.all_lanes, {}
    in_rules = {name for rule in vector_map.rules for _, kind, name in rule.members if kind == "way"}
    roads = shapely.STRtree([area_of(lane) if lane.for_vehicles else None for lane in lanes])

    def under(line: MapLine, area: shapely.Geometry) -> list[int]:
        parts = {n: area & roads.geometries[n] for n in sorted(roads.query(area, "intersects"))}
        return [n for n, x in parts.items() if x.area > _LEAST_OVERLAP and same_level(lanes[n].left, line, x)]

    for line in lines:
        if node := line.properties.get("osm_node"):
            name = elements.node(tuple(curve_of(line)[0].tolist()), node)
            elements.node_tags[name] = line.properties.get("osm_tags", {})
        elif line.class_name == "ped_crossing":
            if rule := elements.crosswalk(line):
                elements.impose(rule, (lanelets[n] for n in under(line, polygon(line.points))))
        elif line.properties.get("area") == "yes" or vector_map.schema.kind(line.class_name) == "area":
            elements.area(curve_of(line), line_tags(line), line.id)
        else:
            ways["way", str(line.id)] = way = elements.line(line)
            if (
                line.class_name == "stop_line"
                and line.id not in in_rules
                and "osm_way" not in line.properties
            ):
                band = shapely.linestrings(line.points).buffer(_STOP_REACH, cap_style="flat")
                leading = (
                    n for n in under(line, band) if not shapely.contains_xy(band, *lanes[n].centerline[0])
                )
                rule = elements.rule("road_marking", [("refers", "way", way)])
                elements.impose(rule, (lanelets[n] for n in leading))
    return ways
