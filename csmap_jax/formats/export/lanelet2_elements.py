"""Builds Lanelet2's nodes, ways and relations, for a new file or as edits to a survey."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from csmap_jax.formats.hd.lanelet2_tags import Tags, line_tags, support_tags
from csmap_jax.formats.parsing.osm import Key, Member, Relation, Way
from csmap_jax.geometry.chains import is_ring
from csmap_jax.geometry.lanes import Curve, between, polygon, sides, simplified
from csmap_jax.records import MapLine
from csmap_jax.records.lanes import SIDES

_SAME_NODE = 0.051  # metres
_SAME_LEVEL = 1.5  # metres of height
_CROSSWALK = {"type": "lanelet", "subtype": "crosswalk", "location": "urban", "one_way": "no"}
_FOUR_SIDED = 0.6  # the share of a crossing that its lanelet must cover, and the reverse


class Elements:
    """`state` maps an element's key to the way or relation, or to a node's x, y and height.

    Args:
        free_ids: For the elements that ask for none.
        reserved: The ids that elements may ask for. Each is given once for each kind of element.
        autoware: Gives rules the subtypes of Autoware's extension, which plain Lanelet2 refuses to load.
    """

    def __init__(self, free_ids: Iterator[str], reserved: Collection[str] = (), autoware: bool = False):
        self.state: dict[Key, Any] = {}
        self.node_tags: dict[str, Tags] = {}
        self.reserved, self.autoware = reserved, autoware
        self._free_ids = (name for name in free_ids if name not in reserved)
        self._cells = defaultdict[tuple[float, ...], list[tuple[int, str]]](list)  # nodes, with their order

    def relation(self, name: str) -> Relation:
        return self.state["relation", name]

    def put(self, element: Way | Relation) -> str:
        """Replaces the element of the same id, and returns that id."""
        self.state[element.key] = element
        return element.id

    def add(self, element: Way | Relation) -> str:
        """Returns its id, which is a free one unless it may have its own."""
        is_free = element.id in self.reserved and element.key not in self.state
        return self.put(element if is_free else replace(element, id=next(self._free_ids)))

    def add_nodes(self, curve: Curve) -> list[str]:
        nodes = {next(self._free_ids): place for place in curve}
        self.state.update((("node", name), place) for name, place in nodes.items())
        return list(nodes)

    def node_at(self, place: np.ndarray, wanted: str = "") -> str:
        """A survey's node keeps its id, unless it has been moved in one of its ways and not in another.

        Any other point takes the oldest node within 5 cm. Shared nodes tell Lanelet2 that two lanelets
        connect, and its validator warns of separate nodes that are closer.
        """
        x, y, _ = xyz = place.tolist()
        if wanted in self.reserved:
            self.state.setdefault(("node", wanted), place)
        if wanted not in self.reserved or not self._is_at(wanted, *xyz):
            cells = itertools.product(*({(at - _SAME_NODE) // 1, (at + _SAME_NODE) // 1} for at in (x, y)))
            for _, node in sorted(entry for cell in cells for entry in self._cells.get(cell, ())):
                if self._is_at(node, *xyz):
                    return node
            (wanted,) = self.add_nodes(place[None])
        self._cells[x // 1, y // 1].append((len(self.state), wanted))
        return wanted

    def _is_at(self, node: str, x: float, y: float, z: float) -> bool:
        place = self.state.get(("node", node), (math.inf,) * 3)  # An edit that made it may have been undone.
        return math.dist((x, y), place[:2]) < _SAME_NODE and not abs(z - place[2]) > _SAME_LEVEL

    def add_way(self, curve: Curve, tags: Tags, origin: Mapping[str, Any], wanted: str | None = None) -> str:
        """`origin` holds a survey's `osm_way` and `osm_nodes`. The same way again is not written twice."""
        named, name = origin.get("osm_nodes") or [""], str(origin.get("osm_way", wanted))
        if len(named) != len(curve):  # A survey's way that was redrawn stays linked at its ends.
            curve = simplified(curve).round(3)
            named = [named[0], *[""] * (len(curve) - 2), named[-1]]
        nodes = [node for node, _ in itertools.groupby(map(self.node_at, curve, map(str, named)))]
        way = Way(name, tags, nodes if len(nodes) > 1 else nodes * 2)
        self.node_tags |= origin.get("osm_node_tags", {})
        is_written = "osm_way" in origin and way.key in self.state and self.state[way.key].nodes == way.nodes
        return name if is_written else self.add(way)

    def add_line(self, line: MapLine) -> str:
        return self.add_way(line.xyz, line_tags(line), line.properties, line.id)

    def add_area(self, ring: Curve, tags: Tags, wanted: str | None = None) -> str:
        """Lanelet2 leaves a polygon open."""
        return self.add_way(ring[:-1] if is_ring(ring) else ring, tags | {"area": "yes"}, {}, wanted)

    def add_rule(self, subtype: str, members: Sequence[Member], lanelets: Iterable[str]) -> None:
        """A regulatory element of one of Autoware's subtypes, which `lanelets` must obey."""
        tags = {"type": "regulatory_element", "subtype": subtype}
        if not self.autoware:
            tags |= {"subtype": "regulatory_element", "autoware_subtype": subtype}
        self.impose(self.add(Relation("", tags, members)), lanelets)

    def impose(self, rule: str, lanelets: Iterable[str]) -> None:
        for lanelet in map(self.relation, dict.fromkeys(lanelets)):
            self.put(replace(lanelet, members=[*lanelet.members, ("regulatory_element", "relation", rule)]))

    def add_crosswalk(self, outline: MapLine, crossed: Iterable[str] | None) -> None:
        """The outline, a lanelet along it, and a rule for the `crossed` lanelets, unless those are None.

        An outline that is open, or far from four-sided, gets no lanelet or rule.
        """
        self.add_line(outline)
        if bounds := _long_sides(outline.xyz):
            ways = [self.add_way(bound, {"type": "virtual"}, {}) for bound in bounds]
            tags = _CROSSWALK | {"participant:pedestrian": "yes"} | support_tags(outline)
            lanelet = self.add(Relation("", tags, list(zip(SIDES, ("way", "way"), ways, strict=True))))
            if crossed is not None:
                area = self.add_area(outline.xyz, {"type": "crosswalk_polygon"})
                members = [("refers", "relation", lanelet), ("crosswalk_polygon", "way", area)]
                self.add_rule("crosswalk", members, crossed)


def _long_sides(ring: Curve) -> tuple[Curve, Curve] | None:
    area = polygon(ring)
    if len(ring) < 5 or area.area < 0.5 or not is_ring(ring):
        return None
    centred = shapely.transform(area, lambda points: points - ring[0, :2])
    corners = shapely.get_coordinates(shapely.orient_polygons(centred.oriented_envelope))[:4] + ring[0, :2]
    if math.dist(*corners[:2]) < math.dist(*corners[1:3]):
        corners = np.roll(corners, 1, axis=0)
    found = sides(ring, corners)
    covered = between(*found) if found else shapely.Polygon()
    return found if (covered & area).area > _FOUR_SIDED * (covered | area).area else None
