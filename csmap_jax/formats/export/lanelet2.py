"""Writes a map as Lanelet2, with what Autoware needs."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from csmap_jax.formats.export.lanelet2_elements import Elements
from csmap_jax.formats.export.lanelet2_lanes import add_lanes
from csmap_jax.formats.export.lanelet2_lines import add_lines, beside_bounds, drawn_lines
from csmap_jax.formats.export.publishing import published, warn_of_losses
from csmap_jax.formats.hd.lanelet2_frame import placed_for_autoware
from csmap_jax.formats.hd.lanelet2_tags import rule_tags
from csmap_jax.formats.parsing.osm import DECLARATION, Key, Node, Relation, element_xml, quoted
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import staged
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import Lane
from csmap_jax.records.maps import Rule

VERSION = 2
PROJECTOR_FILE = "map_projector_info.yaml"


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
    lanes, taken = vector_map.all_lanes, set(_wanted_ids(vector_map))
    elements = Elements((str(n) for n in itertools.count(1) if str(n) not in taken), autoware)
    lines, line_ids = beside_bounds(drawn_lines(vector_map), lanes)
    lanelets = add_lanes(elements, lanes, line_ids)
    names = {("relation", str(lane.id)): name for lane, name in zip(lanes, lanelets, strict=True)}
    names |= add_lines(elements, lines, vector_map, lanelets)
    lost = _add_rules(elements, vector_map.rules, names, lanelets)
    with staged(Path(path).parent) as stage, (stage / Path(path).name).open("wb") as file:
        nodes, projector = _nodes(elements, vector_map)
        others = sorted(elements.made.values(), key=lambda element: isinstance(element, Relation))
        file.writelines([_head(vector_map), *map(element_xml, (*nodes, *others)), b"\n</osm>\n"])
        (stage / PROJECTOR_FILE).write_text(projector, "utf-8")
    warn_of_losses(path, lost)


def _nodes(elements: Elements, vector_map: VectorMap) -> tuple[list[Node], str]:
    """Also returns the projector."""
    places = np.reshape(list(elements.places.values()), (-1, 3))
    lonlat, local, projector = placed_for_autoware(places[:, :2], vector_map.georeference)
    nodes = []
    for name, (lon, lat, x, y, z) in zip(
        elements.places, np.c_[lonlat, local, places[:, 2]].tolist(), strict=True
    ):
        tags = {"ele": f"{z:.4f}", "local_x": f"{x:.4f}", "local_y": f"{y:.4f}"}
        nodes.append(Node(name, tags | elements.node_tags.get(name, {}), (lon, lat)))
    return nodes, projector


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
    lanes = vector_map.all_lanes
    named: list[MapLine | Lane] = [*vector_map.lines, *lanes]
    yield from (str(one.id) for one in (*named, *vector_map.rules))
    origins = [one.properties for one in (*named, *(b for lane in lanes for b in lane.bounds))]
    for origin in (*origins, *(lane.properties.get("osm_centerline") or {} for lane in lanes)):
        yield from (str(origin.get(key)) for key in ("osm_way", "osm_relation", "osm_node"))
        yield from map(str, origin.get("osm_nodes") or ())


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
