"""Edits an OpenStreetMap file in metres. Elements that no edit names are written back as they were read."""

import copy
import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.formats.hd.lanelet2 import node_positions
from csmap_jax.formats.parsing.osm import read_osm
from csmap_jax.formats.parsing.text_xml import children, read_xml, tag_name
from csmap_jax.geometry.polyline import Points
from csmap_jax.records.georeference import Georeference

Key = tuple[str, str]  # "node", "way" or "relation", and an id
Position = Float[np.ndarray, "2"]

_KINDS = ("node", "way", "relation")
_FITTED_NODES = 200  # the nearest, which relate the file's two kinds of coordinates
_LARGE_ID = 2**62  # Ids above it are hashes, and counting on from them could overflow 64 bits.


class OsmEditor:
    """`osm`, `places` and `users` describe the file as it was read, and do not follow the edits."""

    def __init__(self, path: Path, georeference: Georeference | None):
        self.osm, self._root = read_osm(path), read_xml(path)
        self.places, self._georeference = node_positions(self.osm, georeference)
        self.relations = {relation.id: relation for relation in self.osm.relations}
        self._elements = {_key(e, tag_name(e), "id"): e for e in self._root if e.get("action") != "delete"}
        self.users: defaultdict[Key, list[Key]] = defaultdict(list)
        for key in self._elements:
            for part in dict.fromkeys(self.parts(key)):
                self.users[part].append(key)
        ids = (element.get("id", "").strip().lstrip("-") for element in self._root)
        taken = {int(text) for text in ids if text.isdecimal()}
        first = 1 + max((number for number in taken if number < _LARGE_ID), default=0)
        self._free_ids = (str(number) for number in itertools.count(first) if number not in taken)
        self._added: list[Element] = []
        self._released: set[Key] = set()

    def parts(self, key: Key) -> list[Key]:
        """A way's nodes, or a relation's members."""
        element = self._elements[key]
        nodes = [_key(reference, "node", "ref") for reference in children(element, "nd")]
        return nodes + [_key(m, m.get("type", ""), "ref") for m in children(element, "member")]

    def points(self, way: str) -> Points:
        return np.array([self.places[node] for node in self.osm.ways[way].nodes]).reshape(-1, 2)

    def height(self, node: str) -> float:
        """A node's `ele`, or NaN."""
        tag = self._tag(self._elements.get(("node", node), Element("node")), "ele")
        try:
            return np.nan if tag is None else float(tag.get("v", ""))
        except ValueError:
            return np.nan

    def add_node(self, xy: Position, height: float) -> str:
        node = self._add("node")
        self.move_node(node, xy)
        self.set_tags(("node", node), {"ele": f"{height:.3f}"} if np.isfinite(height) else {})
        return node

    def move_node(self, node: str, xy: Position) -> None:
        """Sets latitude and longitude, `local_x` and `local_y`, or both, as the nearest node has them."""
        names, tree = self._index
        near = [names[i] for i in tree.query(xy, range(1, 1 + min(_FITTED_NODES, len(names))))[1]]
        lonlat, local, element = self.osm.lonlat, self.osm.local, self._elements["node", node]
        if near[0] in local:
            x, y = self._carried(xy, {name: local[name] for name in near if name in local})
            self.set_tags(("node", node), {"local_x": f"{x:.4f}", "local_y": f"{y:.4f}"})
        element.attrib |= {"lat": "", "lon": ""}
        if near[0] in lonlat:
            plane = self._georeference if self.places is not local and self._georeference else self._plane
            located = [name for name in near if name in lonlat]
            flat = plane.from_lonlat(np.array([lonlat[name] for name in located]))
            lon, lat = plane.to_lonlat(self._carried(xy, dict(zip(located, flat, strict=True))))
            element.attrib |= {"lat": f"{lat:.11f}", "lon": f"{lon:.11f}"}

    def add_way(self, nodes: Sequence[str], tags: Mapping[str, str]) -> str:
        way = self._add("way")
        self.set_nodes(way, nodes)
        self.set_tags(("way", way), tags)
        return way

    def set_nodes(self, way: str, nodes: Sequence[str]) -> None:
        self._released.update(self.parts(("way", way)))
        element = self._elements["way", way]
        others = [child for child in element if tag_name(child) != "nd"]
        element[:] = [self._new("nd", ref=node) for node in nodes] + others

    def add_relation(self, ways: Mapping[str, str], tags: Mapping[str, str]) -> None:
        """`ways` are its members' ids by role."""
        key = "relation", self._add("relation")
        self._elements[key].extend(self._new("member", type="way", role=r, ref=w) for r, w in ways.items())
        self.set_tags(key, tags)

    def set_tags(self, key: Key, tags: Mapping[str, str | None]) -> None:
        """Sets these tags and keeps the others. A value of None removes one."""
        element = self._elements[key]
        for name, value in tags.items():
            if (tag := self._tag(element, name)) is None:
                element.append(tag := self._new("tag", k=name))
            if value is None:
                element.remove(tag)
            else:
                tag.set("v", value)

    def delete(self, keys: Iterable[Key]) -> None:
        """Deletes ways or relations, and with them the nodes that nothing else uses."""
        for key in keys:
            if key in self._elements:
                self._released.update(self.parts(key))
                self._elements.pop(key).set("action", "csmap-delete")

    def serialise(self) -> bytes:
        """The edited file. New elements follow the last of their kind."""
        used = {part for key in self._elements for part in self.parts(key)}
        self.delete([key for key in self._released - used if key[0] == "node"])
        root = copy.copy(self._root)
        kept = [element for element in root if element.get("action") != "csmap-delete"]
        for kind in _KINDS:
            after = 1 + max((i for i, e in enumerate(kept) if tag_name(e) == kind), default=len(kept) - 1)
            kept[after:after] = [element for element in self._added if tag_name(element) == kind]
        root[:] = kept
        ElementTree.indent(root)
        return ElementTree.tostring(root, "UTF-8", xml_declaration=True) + b"\n"

    @cached_property
    def _index(self) -> tuple[list[str], KDTree]:
        return list(self.places), KDTree(np.array(list(self.places.values())))

    @cached_property
    def _plane(self) -> Georeference:
        lon, lat = next(iter(self.osm.lonlat.values()))
        return Georeference.from_origin(lat, lon)

    def _carried(self, xy: Position, targets: Mapping[str, Position]) -> Position:
        """`xy` in another plane, by the similarity that takes some nodes, nearest first, to `targets`."""
        ours = np.array([self.places[name] for name in targets]) @ [1, 1j]
        theirs = np.array(list(targets.values())) @ [1, 1j]
        factor = np.linalg.lstsq((ours - ours[0])[:, None], theirs - theirs[0])[0][0]
        carried = theirs[0] + factor * (xy @ [1, 1j] - ours[0])
        return np.array([carried.real, carried.imag])

    def _add(self, kind: str) -> str:
        name = next(self._free_ids)
        self._elements[kind, name] = self._new(kind, id=name, visible="true", version="1")
        self._added.append(self._elements[kind, name])
        return name

    def _new(self, kind: str, **attributes: str) -> Element:
        return Element(self._root.tag[: -len("osm")] + kind, attributes)  # in the root's namespace

    @staticmethod
    def _tag(element: Element, name: str) -> Element | None:
        return next((t for t in children(element, "tag") if t.get("k", "").strip().lower() == name), None)


def _key(element: Element, kind: str, attribute: str) -> Key:
    return kind.strip().lower(), element.get(attribute, "").strip().lower()
