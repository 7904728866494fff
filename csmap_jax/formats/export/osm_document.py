"""The XML of a Lanelet2 map, and the projector that gives Autoware its metres."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from xml.etree import ElementTree

import numpy as np

from csmap_jax.geometry.polyline import Points
from csmap_jax.records.georeference import Georeference

VERSION = 1
Tags = Mapping[str, object]
Place = tuple[float, float]
_SAME_NODE = 0.051  # Metres.
# Nodes hold only numbers, so they need no escaping, and as text they take a tenth of the memory.
_NODE = b"""\
  <node id="%d" lat="%.10f" lon="%.10f" version="1">
    <tag k="ele" v="0" />
    <tag k="local_x" v="%.3f" />
    <tag k="local_y" v="%.3f" />
  </node>
"""


class Document:
    """Nodes, ways and lanelets, with ids that are unique across all three.

    Points within 5 cm are one node. Shared nodes tell Lanelet2 that two lanelets connect, and its validator
    warns of separate nodes that are closer.
    """

    def __init__(self) -> None:
        self._ids = itertools.count(1)
        self._nodes: dict[Place, int] = {}
        self._node_at: dict[Place, int] = {}  # so that a point gets the same node each time
        self._cells: defaultdict[Place, list[Place]] = defaultdict(list)
        self._elements: dict[str, list[ElementTree.Element]] = {"way": [], "relation": []}

    def way(self, points: Points, tags: Tags) -> int:
        places = [(x, y) for x, y in points.round(3).tolist()]
        nodes = [node for node, _ in itertools.groupby(map(self._node, places))]
        if len(nodes) == 1:  # A way needs two nodes, however short it is.
            nodes.append(self._nodes.setdefault((places[-1][0] + 1e-4, places[-1][1]), next(self._ids)))
        return self._add("way", [("nd", {"ref": str(node)}) for node in nodes], tags)

    def _node(self, place: Place) -> int:
        if place not in self._node_at:
            self._node_at[place] = self._nearby_node(place)
        return self._node_at[place]

    def _nearby_node(self, place: Place) -> int:
        for x, y in itertools.product(
            *({(axis - _SAME_NODE) // 1, (axis + _SAME_NODE) // 1} for axis in place)
        ):
            for other in self._cells.get((x, y), ()):
                if math.dist(place, other) < _SAME_NODE:
                    return self._nodes[other]
        self._cells[place[0] // 1, place[1] // 1].append(place)
        return self._nodes.setdefault(place, next(self._ids))

    def lanelet(self, ways: Mapping[str, int], tags: Tags) -> int:
        members = [("member", {"type": "way", "role": role, "ref": str(way)}) for role, way in ways.items()]
        return self._add("relation", members, {"type": "lanelet", **tags})

    def serialise(self, georeference: Georeference | None) -> tuple[bytes, bytes]:
        """The map, and its `map_projector_info.yaml`. With no georeference, (0, 0) is put at 0 N, 0 E."""
        root = ElementTree.Element("osm", version="0.6", generator="csmap", csmap_version=str(VERSION))
        ElementTree.SubElement(root, "MetaInfo", format_version="1", map_version="1")
        local = np.reshape(list(self._nodes), (-1, 2))
        if georeference is None:
            projector = "projector_type: Local\n"
            # Scaled at the equator, since a projection may not reach metres as large as these.
            lonlat = local / np.array([111_319.49, 110_574.28])
            lonlat -= np.round(lonlat.mean(axis=0)) if len(local) else 0
        else:
            root.set("metric_crs", georeference.crs)
            lonlat = georeference.to_lonlat(local)
            if georeference.origin is not None:
                root.set("origin", "{},{}".format(*georeference.origin))
            middle = np.median(lonlat, axis=0) if len(local) else np.zeros(2)
            latitude, longitude = georeference.origin or middle[::-1].round(3).tolist()
            projector = "projector_type: LocalCartesian\nvertical_datum: WGS84\nmap_origin:\n"
            projector += f"  latitude: {latitude:.10f}\n  longitude: {longitude:.10f}\n  altitude: 0.0\n"
            local = Georeference.from_origin(latitude, longitude).from_lonlat(lonlat)
        root.extend(self._elements["way"] + self._elements["relation"])
        ElementTree.indent(root)
        text = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"
        after_meta = text.index(b"\n", text.index(b"<MetaInfo")) + 1
        nodes = (
            _NODE % (number, lat, lon, x, y)
            for number, (lon, lat), (x, y) in zip(self._nodes.values(), lonlat, local, strict=True)
        )
        return b"".join([text[:after_meta], *nodes, text[after_meta:]]), projector.encode()

    def _add(self, kind: str, children: list[tuple[str, dict[str, str]]], tags: Tags) -> int:
        number = next(self._ids)
        element = ElementTree.Element(kind, id=str(number), version="1")
        for name, attributes in [*children, *(("tag", {"k": k, "v": str(v)}) for k, v in tags.items())]:
            ElementTree.SubElement(element, name, attributes)
        self._elements[kind].append(element)
        return number
