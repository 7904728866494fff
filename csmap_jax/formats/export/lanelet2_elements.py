"""Makes Lanelet2's nodes, ways and relations, for a new file or as additions to a survey."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import shapely

from csmap_jax.formats.hd.lanelet2_tags import Tags, line_tags, support_tags
from csmap_jax.formats.parsing.osm import Key, Member, Relation, Tagged, Way
from csmap_jax.geometry.lanes import Curve, between, polygon, sides, simplified
from csmap_jax.records import MapLine
from csmap_jax.records.lanes import SIDES

Place = tuple[float, float, float]
_SAME_NODE = 0.051  # metres
_SAME_LEVEL = 1.5  # metres of height
_CROSSWALK = {"type": "lanelet", "subtype": "crosswalk", "location": "urban", "one_way": "no"}
_CROSSWALK |= {"participant:pedestrian": "yes"}
_FOUR_SIDED = 0.6  # the share of a crossing that its lanelet must cover, and the reverse


def is_id(name: object) -> bool:
    return re.fullmatch(r"-?[1-9][0-9]{0,18}", str(name)) is not None and abs(int(str(name))) < 2**63


class Elements:
    """`made` gathers the ways and relations, and `places` the nodes' x, y and height.

    New points within 5 cm are one node. Shared nodes tell Lanelet2 that two lanelets connect, and its
    validator warns of separate nodes that are closer.

    Args:
        free_ids: Ids that nothing else will ask for.
        autoware: Gives rules the subtypes of Autoware's extension, which plain Lanelet2 refuses to load.
    """

    def __init__(self, free_ids: Iterator[str], autoware: bool = False):
        self.made: dict[Key, Tagged] = {}
        self.places: dict[str, Place] = {}
        self.node_tags: dict[str, Tags] = {}
        self._free_ids, self._autoware = free_ids, autoware
        self._taken: set[Key] = set()
        self._node_at: dict[Place, str] = {}  # so that a point gets the same node each time
        self._cells: defaultdict[tuple[float, ...], list[Place]] = defaultdict(list)

    def claim(self, kind: str, wanted: object = None) -> str:
        """The `wanted` id if it is valid and still free, and else a new one."""
        is_free = is_id(wanted) and (kind, str(wanted)) not in self._taken
        name = str(wanted) if is_free else next(self._free_ids)
        self._taken.add((kind, name))
        return name

    def node(self, place: Place, wanted: object = None) -> str:
        """A survey's node keeps its id, unless it has been moved in one of its ways and not in another."""
        if is_id(wanted) and math.dist(self.places.setdefault(str(wanted), place), place) < _SAME_NODE:
            self._node_at.setdefault(place, str(wanted))
            return str(wanted)
        if place not in self._node_at:
            cells = itertools.product(*({(x - _SAME_NODE) // 1, (x + _SAME_NODE) // 1} for x in place[:2]))
            for other in (other for cell in cells for other in self._cells.get(cell, ())):
                if math.dist(place[:2], other[:2]) < _SAME_NODE and abs(place[2] - other[2]) < _SAME_LEVEL:
                    return self._node_at.setdefault(place, self._node_at[other])
            self._cells[place[0] // 1, place[1] // 1].append(place)
            self._node_at[place] = self.claim("node")
            self.places[self._node_at[place]] = place
        return self._node_at[place]

    def way(
        self, curve: Curve, tags: Tags, origin: Mapping[str, Any] | None = None, wanted: object = None
    ) -> str:
        """`origin` holds a survey's `osm_way` and `osm_nodes`. The same way again is not written twice."""
        origin = origin or {}
        if len(named := origin.get("osm_nodes") or ()) == len(curve):
            nodes = list(map(self.node, map(tuple, curve.tolist()), named))
            self.node_tags |= origin.get("osm_node_tags") or {}
        else:
            places = map(tuple, simplified(curve).round(3).tolist())
            nodes = [node for node, _ in itertools.groupby(map(self.node, places))]
        nodes *= 1 + (len(nodes) == 1)  # A way needs two nodes, however short it is.
        twin = self.made.get(("way", str(origin.get("osm_way"))))
        if isinstance(twin, Way) and twin.nodes == nodes:
            return twin.id
        return self.add(Way(self.claim("way", origin.get("osm_way", wanted)), tags, nodes))

    def add(self, element: Way | Relation) -> str:
        self.made[type(element).__name__.lower(), element.id] = element
        return element.id

    def relation(self, members: Iterable[Member], tags: Tags, wanted: object = None) -> str:
        return self.add(Relation(self.claim("relation", wanted), tags, list(members)))

    def line(self, line: MapLine) -> str:
        return self.way(line.xyz, line_tags(line), line.properties, line.id)

    def area(self, ring: Curve, tags: Tags, wanted: object = None) -> str:
        """Lanelet2 leaves a polygon open."""
        corners = ring[:-1] if np.array_equal(ring[0], ring[-1]) else ring
        return self.way(corners, tags | {"area": "yes"}, None, wanted)

    def rule(self, subtype: str, members: Sequence[Member]) -> str:
        """A regulatory element of one of Autoware's subtypes."""
        plain = {} if self._autoware else {"subtype": "regulatory_element", "autoware_subtype": subtype}
        return self.relation(members, {"type": "regulatory_element", "subtype": subtype} | plain)

    def impose(self, rule: str, lanelets: Iterable[str]) -> None:
        """Makes lanelets that are in `made` name a rule."""
        for name in dict.fromkeys(lanelets):
            lanelet = cast(Relation, self.made["relation", name])
            self.add(replace(lanelet, members=[*lanelet.members, ("regulatory_element", "relation", rule)]))

    def crosswalk(self, outline: MapLine) -> str | None:
        """The outline, a lanelet along it, and a rule for the road's lanelets to name, whose id is returned.

        An outline that is open, or far from four-sided, gets no lanelet or rule.
        """
        self.line(outline := replace(outline, heights=np.nan_to_num(outline.xyz[:, 2])))
        if not (bounds := _crosswalk_bounds(ring := outline.xyz)):
            return None
        ways = [(side, "way", self.way(curve, {"type": "virtual"})) for side, curve in bounds.items()]
        lanelet = self.relation(ways, _CROSSWALK | support_tags(outline))
        area = self.area(ring, {"type": "crosswalk_polygon"})
        return self.rule("crosswalk", [("refers", "relation", lanelet), ("crosswalk_polygon", "way", area)])


def _crosswalk_bounds(ring: Curve) -> dict[str, Curve]:
    """The long sides of a closed outline."""
    area = polygon(ring)
    if len(ring) < 5 or area.area < 0.5 or not np.array_equal(ring[0, :2], ring[-1, :2]):
        return {}
    centred = shapely.transform(area, lambda points: points - ring[0, :2])
    corners = shapely.get_coordinates(shapely.orient_polygons(centred.oriented_envelope))[:4] + ring[0, :2]
    if np.hypot(*(corners[1] - corners[0])) < np.hypot(*(corners[2] - corners[1])):
        corners = np.roll(corners, 1, axis=0)
    found = sides(ring, corners)
    covered = between(*found) if found else shapely.Polygon()
    fits = (covered & area).area > _FOUR_SIDED * (covered | area).area
    return dict(zip(SIDES, found, strict=True)) if found and fits else {}
