"""Writes a map as Lanelet2, with what Autoware needs."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from csmap_jax.formats.export.lanelet2_elements import Elements
from csmap_jax.formats.export.lanelet2_lanes import add_lanes, beside_bounds, same_level
from csmap_jax.formats.export.publishing import published, warn_of_losses
from csmap_jax.formats.hd.lanelet2_frame import placed_for_autoware
from csmap_jax.formats.hd.lanelet2_tags import line_tags, rule_tags
from csmap_jax.formats.lane_features import LANE_CLASSES
from csmap_jax.formats.parsing.osm import DECLARATION, Key, Node, Relation, element_xml, quoted
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import staged
from csmap_jax.geometry.lanes import area_of, polygon
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.maps import Rule

VERSION = 2
PROJECTOR_FILE = "map_projector_info.yaml"
_STOP_REACH = 0.5  # Metres from a stop line to the end of a lane that it holds for.
_LEAST_OVERLAP = 0.25  # Square metres of a lane that a crossing or stop line covers.


def write_lanelet2(
    path: PathLike, vector_map: VectorMap, *, with_guesses: bool | None = False, autoware: bool = False
) -> None:
    """Writes the map to `path`, and `map_projector_info.yaml` beside it.

    Args:
        path: The .osm file.
        vector_map: Its lines become line strings, except where they are already a lane's bound. A number
            that is the `id` of a line or lane is its id in the file.
        with_guesses: See `publishing.published`.
        autoware: See `Elements`.
    """
    vector_map = published(vector_map, with_guesses)
    lanes, taken = vector_map.all_lanes, set(map(str, _wanted_ids(vector_map)))
    elements = Elements((str(n) for n in itertools.count(1) if str(n) not in taken), autoware)
    lines, line_ids = beside_bounds(list(_drawn_lines(vector_map)), lanes)
    lanelets = add_lanes(elements, lanes, line_ids)
    names = {("relation", str(lane.id)): name for lane, name in zip(lanes, lanelets, strict=True)}
    names |= _add_lines(elements, lines, vector_map, lanelets)
    lost = _add_rules(elements, vector_map.rules, names, lanelets)
    places = np.reshape(list(elements.places.values()), (-1, 3))
    lonlat, local, projector = placed_for_autoware(places[:, :2], vector_map.georeference)
    with staged(Path(path).parent) as stage, (stage / Path(path).name).open("wb") as file:
        file.write(_head(vector_map))
        for name, (*at, x, y, z) in zip(
            elements.places, np.c_[lonlat, local, places[:, 2]].tolist(), strict=True
        ):
            tags = {"ele": f"{z:.4f}", "local_x": f"{x:.4f}", "local_y": f"{y:.4f}"}
            file.write(element_xml(Node(name, tags | elements.node_tags.get(name, {}), at)))
        others = sorted(elements.made.values(), key=lambda element: isinstance(element, Relation))
        file.writelines([*map(element_xml, others), b"\n</osm>\n"])
        (stage / PROJECTOR_FILE).write_text(projector, "utf-8")
    warn_of_losses(path, lost)


def _head(vector_map: VectorMap) -> bytes:
    place, side = vector_map.georeference, vector_map.lanes and vector_map.lanes.left_hand_traffic
    attributes = {
        "metric_crs": place and place.crs,
        "origin": place and place.origin and "{},{}".format(*place.origin),
        "city": vector_map.city,
        "left_hand_traffic": None if side is None else "yes" if side else "no",
    }
    text = "".join(f" {name}={quoted(value)}" for name, value in attributes.items() if value)
    root = f'<osm version="0.6" generator="csmap" csmap_version="{VERSION}"{text}>'
    return (
        DECLARATION
        + f'\n{root}\n  <MetaInfo format_version="1" map_version="{vector_map.version}" />'.encode()
    )


def _wanted_ids(vector_map: VectorMap) -> Iterator[object]:
    lines, lanes = vector_map.lines, vector_map.all_lanes
    yield from (one.id for some in (lines, lanes, vector_map.rules) for one in some)
    origins = [line.properties for line in lines] + [lane.properties for lane in lanes]
    origins += [bound.properties for lane in lanes for bound in lane.bounds]
    for origin in (*origins, *(lane.properties.get("osm_centerline") or {} for lane in lanes)):
        yield from (*map(origin.get, ("osm_way", "osm_relation", "osm_node")), *origin.get("osm_nodes", ()))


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


def _add_lines(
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
        own = line.properties
        if node := own.get("osm_node"):
            elements.node_tags[elements.node(tuple(line.xyz[0].tolist()), node)] = own.get("osm_tags", {})
        elif line.class_name == "ped_crossing":
            if rule := elements.crosswalk(line):
                elements.impose(rule, (lanelets[n] for n in under(line, polygon(line.points))))
        elif own.get("area") == "yes" or vector_map.schema.kind(line.class_name) == "area":
            elements.area(line.xyz, line_tags(line), line.id)
        else:
            ways["way", str(line.id)] = way = elements.line(line)
            if line.class_name == "stop_line" and line.id not in in_rules and "osm_way" not in own:
                band = shapely.linestrings(line.points).buffer(_STOP_REACH, cap_style="flat")
                starts = [(lanelets[n], lanes[n].centerline[0]) for n in under(line, band)]
                leading = (name for name, start in starts if not shapely.contains_xy(band, *start))
                elements.impose(elements.rule("road_marking", [("refers", "way", way)]), leading)
    return ways


def _add_rules(
    elements: Elements, rules: Sequence[Rule], names: dict[Key, str], lanelets: Sequence[str]
) -> Counter[str]:
    """Leaves out, and counts, the rules that name something which the map does not hold.

    `names` has the file's id for each id of the map that may differ from it.
    """
    names = {key: key[1] for key in elements.made if key[0] == "way"} | names
    names |= {("node", name): name for name in elements.places}
    kept, count = list(rules), -1
    while len(kept) != count:
        count, present = len(kept), {*names, *(("relation", rule.id) for rule in kept)}
        kept = [rule for rule in kept if all(member[1:] in present for member in rule.members)]
    ids = {rule: elements.claim("relation", rule.id) for rule in kept}
    names = {("relation", str(rule.id)): name for rule, name in ids.items()} | names
    for rule, name in ids.items():
        members = [(role, kind, names[kind, part]) for role, kind, part in rule.members]
        elements.add(Relation(name, rule_tags(rule), members))
        elements.impose(name, (lanelets[lane] for lane in rule.lanes))
    return Counter(f"{rule.kind} rule(s) that lack a part" for rule in rules if rule not in ids)
