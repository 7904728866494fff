"""Writes a map as Lanelet2, with what Autoware needs."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from csmap_jax.formats.export.lanelet2_elements import Elements
from csmap_jax.formats.export.lanelet2_lanes import add_lanes
from csmap_jax.formats.export.publishing import published, warn_of_losses
from csmap_jax.formats.hd.lanelet2_frame import placed_for_autoware
from csmap_jax.formats.hd.lanelet2_tags import line_tags, rule_tags
from csmap_jax.formats.hd.layers import draped
from csmap_jax.formats.lane_features import LANE_CLASSES
from csmap_jax.formats.parsing.osm import DECLARATION, Key, Node, Relation, element_xml, quoted
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import staged
from csmap_jax.geometry.lanes import area_of, curve_of, heights_along, polygon, same_level
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import VEHICLE_USES, Bound, Lane

VERSION = 2
PROJECTOR_FILE = "map_projector_info.yaml"
_SAME_LINE = 0.3  # Metres within which a lane's bound replaces a mapped line.


def write_lanelet2(
    path: PathLike, vector_map: VectorMap, *old, with_guesses: bool | None = False, autoware: bool = False
) -> None:
    """Writes the map to `path`, and `map_projector_info.yaml` beside it.

    Args:
        path: The .osm file.
        vector_map: Its lines become line strings, except where they are already a lane's bound. A number
            that is the `id` of a line or lane is its id in the file.
        with_guesses: See `publishing.published`.
        autoware: See `Elements`.
    """
    if old:
        vector_map = replace(vector_map, georeference=old[0], lanes=old[1])
    vector_map = published(vector_map, with_guesses)
    assert vector_map.lanes is not None
    lanes, taken = vector_map.lanes.lanes, set(_wanted_ids(vector_map))
    elements = Elements((str(n) for n in itertools.count(1) if str(n) not in taken), autoware)
    lines, line_ids = _beside_bounds(_drawn_lines(vector_map), lanes)
    lanelets = add_lanes(elements, lanes, line_ids)
    written = {("relation", str(lane.id)): name for lane, name in zip(lanes, lanelets, strict=True)}
    obeyed = _add_lines(elements, lines, vector_map, written)
    lost = _add_rules(elements, vector_map, written, obeyed)
    for lanelet, rule in dict.fromkeys((lanelets[lane], rule) for lane, rule in obeyed):
        relation = elements.made["relation", lanelet]
        assert isinstance(relation, Relation)
        elements.add(replace(relation, members=[*relation.members, ("regulatory_element", "relation", rule)]))
    places = np.reshape(list(elements.places.values()), (-1, 3))
    lonlat, local, projector = placed_for_autoware(places[:, :2], vector_map.georeference)
    with staged(Path(path).parent) as stage, (stage / Path(path).name).open("wb") as file:
        file.write(_head(vector_map))
        for name, angles, (x, y), z in zip(
            elements.places, lonlat.tolist(), local, places[:, 2], strict=True
        ):
            tags = {"ele": f"{z:.4f}", "local_x": f"{x:.4f}", "local_y": f"{y:.4f}"}
            file.write(element_xml(Node(name, tags | elements.node_tags.get(name, {}), angles)))
        for kind in ("way", "relation"):
            file.writelines(element_xml(one) for key, one in elements.made.items() if key[0] == kind)
        file.write(b"\n</osm>\n")
        (stage / PROJECTOR_FILE).write_text(projector, "utf-8")
    warn_of_losses(path, lost)


def _head(vector_map: VectorMap) -> bytes:
    place, side = vector_map.georeference, vector_map.lanes and vector_map.lanes.left_hand_traffic
    attributes = {
        "version": "0.6",
        "generator": "csmap",
        "csmap_version": VERSION,
        "metric_crs": place and place.crs,
        "origin": place and place.origin and "{},{}".format(*place.origin),
        "city": vector_map.city,
        "left_hand_traffic": None if side is None else "yes" if side else "no",
    }
    text = " ".join(f"{name}={quoted(value)}" for name, value in attributes.items() if value)
    meta = f'<MetaInfo format_version="1" map_version="{vector_map.version}" />'
    return DECLARATION + f"\n<osm {text}>\n  {meta}".encode()


def _wanted_ids(vector_map: VectorMap) -> Iterator[str]:
    lanes = vector_map.lanes.lanes if vector_map.lanes else ()
    named: list[MapLine | Lane] = [*vector_map.lines, *lanes]
    yield from (str(one.id) for one in (*named, *vector_map.rules))
    origins = [one.properties for one in (*named, *(b for lane in lanes for b in (lane.left, lane.right)))]
    for origin in (*origins, *(lane.properties.get("osm_centerline") or {} for lane in lanes)):
        yield from (str(origin.get(key)) for key in ("osm_way", "osm_relation", "osm_node"))
        yield from map(str, origin.get("osm_nodes") or ())


def _drawn_lines(vector_map: VectorMap) -> list[MapLine]:
    """The lines and mapped areas, less the outlines that only repeat a survey's crosswalk or its lines."""
    lanes = vector_map.lanes.lanes if vector_map.lanes else ()
    lanelets = {lane.properties.get("osm_relation") for lane in lanes} - {None}
    ways = {line.id for line in vector_map.lines if line.class_name != "ped_crossing"} - {None}
    lines = []
    for line in vector_map.lines:
        if line.class_name == "ped_crossing":
            if line.properties.get("osm_relation") in lanelets or ways & {
                *line.properties.get("osm_ways", ())
            }:
                continue
            line = replace(
                line, properties={k: v for k, v in line.properties.items() if not k.startswith("osm_")}
            )
        if line.class_name not in LANE_CLASSES and (
            "osm_tags" in line.properties or np.ptp(line.points, axis=0).any()
        ):
            lines.append(line)
    rings = [
        MapLine(name, shapely.get_coordinates(area.exterior), properties={"area": "yes"})
        for name in vector_map.schema.names
        for area in vector_map.areas.get(name, ())
    ]
    return lines + draped(rings, [curve_of(line) for line in lines] if rings else [])


def _beside_bounds(lines: Sequence[MapLine], lanes: Sequence[Lane]) -> tuple[list[MapLine], dict[int, str]]:
    """What no bound repeats of the lines, and the id of the line that each bound follows."""
    bounds = list(
        {b.id: b for lane in lanes for b in (lane.left, lane.right) if b.kind != "virtual"}.values()
    )
    bounds = [bound for bound in bounds if "osm_way" not in bound.properties]
    strips = shapely.STRtree(
        [shapely.linestrings(b.points).buffer(_SAME_LINE, cap_style="flat") for b in bounds]
    )
    kept, followed = [], dict[int, tuple[float, str]]()
    for line in lines:
        shape = shapely.linestrings(line.points)
        near = strips.query(shape, "intersects") if line.class_name in ("divider", "boundary") else []
        near = [n for n in near if _follows(bounds[n], line, shape & strips.geometries[n])]
        if not near:
            kept.append(line)
            continue
        for n in near if line.id else ():
            overlap = (shape & strips.geometries[n]).length, str(line.id)
            followed[bounds[n].id] = max(overlap, followed.get(bounds[n].id, overlap))
        properties = {**line.properties, **({"line_id": line.id} if line.id else {})}
        for part in shapely.get_parts(
            shapely.line_merge(shape - shapely.union_all(strips.geometries[near]), directed=True)
        ):
            if part.length > _SAME_LINE:
                points = shapely.get_coordinates(part)
                kept.append(
                    replace(line, points=points, heights=heights_along(line, points), properties=properties)
                )
    return kept, {number: name for number, (_, name) in followed.items()}


def _follows(bound: Bound, line: MapLine, overlap: shapely.Geometry) -> bool:
    alike = bound.kind == line.class_name and overlap.length > 0
    return alike and same_level(bound, line, overlap)


def _add_lines(
    elements: Elements, lines: Sequence[MapLine], vector_map: VectorMap, written: dict[Key, str]
) -> list[tuple[int, str]]:
    """Returns the lanes that must obey a new crosswalk or stop line, each with that rule."""
    lanes = vector_map.lanes.lanes if vector_map.lanes else ()
    in_rules = {name for rule in vector_map.rules for _, kind, name in rule.members if kind == "way"}
    roads = shapely.STRtree([area_of(lane) if lane.use in VEHICLE_USES else None for lane in lanes])
    obeyed = []
    for line in lines:
        rule, shape = None, shapely.linestrings(line.points)
        if node := line.properties.get("osm_node"):
            written["node", str(node)] = elements.node(tuple(curve_of(line)[0].tolist()), node)
            elements.node_tags[written["node", str(node)]] = dict(line.properties["osm_tags"])
        elif line.class_name == "ped_crossing":
            rule, shape = elements.crosswalk(line), polygon(line.points)
        elif line.properties.get("area") == "yes" or vector_map.schema.kind(line.class_name) == "area":
            elements.area(curve_of(line), line_tags(line), line.id)
        else:
            written["way", str(line.id)] = way = elements.line(line)
            if (
                line.class_name == "stop_line"
                and line.id not in in_rules
                and "osm_way" not in line.properties
            ):
                rule, shape = (
                    elements.rule("road_marking", [("refers", "way", way)]),
                    shape.buffer(0.5, cap_style="flat"),
                )
        for n in sorted(roads.query(shape, "intersects")) if rule else ():
            lane, common = lanes[n], shape & roads.geometries[n]
            # A stop line is for the lanes that lead up to it.
            leads = line.class_name != "stop_line" or not shape.intersects(shapely.points(lane.centerline[0]))
            if leads and common.area > 0.25 and same_level(lane.left, line, common):
                obeyed.append((int(n), str(rule)))
    return obeyed


def _add_rules(
    elements: Elements, vector_map: VectorMap, written: dict[Key, str], obeyed: list[tuple[int, str]]
) -> Mapping[str, int]:
    """Leaves out, and counts, the rules that name something which the map does not hold."""
    written |= {("node", name): name for name in elements.places}
    written = {key: key[1] for key in elements.made if key[0] == "way"} | written
    rules, count = list(vector_map.rules), -1
    while len(rules) != count:
        count, present = len(rules), {*written, *(("relation", rule.id) for rule in rules)}
        rules = [rule for rule in rules if all(member[1:] in present for member in rule.members)]
    names = [elements.claim("relation", rule.id) for rule in rules]
    written = {("relation", str(rule.id)): name for rule, name in zip(rules, names, strict=True)} | written
    for rule, name in zip(rules, names, strict=True):
        members = [(role, kind, written[kind, part]) for role, kind, part in rule.members]
        elements.add(Relation(name, rule_tags(rule), members))
        obeyed += [(lane, name) for lane in rule.lanes]
    return Counter(f"{rule.kind} rule(s) that lack a part" for rule in vector_map.rules if rule not in rules)
