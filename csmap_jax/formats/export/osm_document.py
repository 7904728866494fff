"""The XML of a Lanelet2 map, and the projector that gives Autoware its metres."""

import itertools
from collections.abc import Mapping
from xml.etree import ElementTree

import numpy as np

from csmap_jax.formats.georeference import Georeference
from csmap_jax.geometry.polyline import Points

VERSION = 1
Tags = Mapping[str, object]


class Document:
    """Nodes, ways and lanelets, with ids that are unique across all three.

    Points within the same millimetre are one node. That is how Lanelet2 knows that two lanelets connect.
    """

    def __init__(self) -> None:
        self._ids = itertools.count(1)
        self._nodes: dict[tuple[float, ...], int] = {}
        self._elements: dict[str, list[ElementTree.Element]] = {"way": [], "relation": []}

    def way(self, points: Points, tags: Tags) -> int:
        nodes = []
        for place in map(tuple, points.round(3).tolist()):
            if place not in self._nodes:
                self._nodes[place] = next(self._ids)
            nodes.append(self._nodes[place])
        return self._add("way", [("nd", {"ref": str(node)}) for node in nodes], tags)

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
        for number, (lon, lat), (x, y) in zip(
            self._nodes.values(), lonlat.tolist(), local.tolist(), strict=True
        ):
            place = {"id": str(number), "lat": f"{lat:.10f}", "lon": f"{lon:.10f}", "version": "1"}
            node = ElementTree.SubElement(root, "node", place)
            for key, value in {"ele": "0", "local_x": f"{x:.3f}", "local_y": f"{y:.3f}"}.items():
                ElementTree.SubElement(node, "tag", k=key, v=value)
        root.extend(self._elements["way"] + self._elements["relation"])
        ElementTree.indent(root)
        return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n", projector.encode()

    def _add(self, kind: str, children: list[tuple[str, dict[str, str]]], tags: Tags) -> int:
        number = next(self._ids)
        element = ElementTree.Element(kind, id=str(number), version="1")
        for name, attributes in [*children, *(("tag", {"k": k, "v": str(v)}) for k, v in tags.items())]:
            ElementTree.SubElement(element, name, attributes)
        self._elements[kind].append(element)
        return number
