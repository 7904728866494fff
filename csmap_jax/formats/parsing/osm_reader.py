"""Reads OpenStreetMap XML without building a tree, since a city's map has millions of elements."""

import math
from array import array
from collections.abc import Mapping
from sys import intern
from typing import Any
from xml.parsers import expat

import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.formats.limits import WORLD_METRES
from csmap_jax.formats.parsing.osm import COLUMNS, KINDS, OsmFile, Relation, Way
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.parsing.text_xml import xml_bytes


def read_osm(path: PathLike) -> OsmFile:
    """Nodes, ways and relations. One that JOSM marks as deleted only keeps its id taken."""
    try:
        return _Reader(xml_bytes(path)).read()
    except expat.ExpatError as error:
        raise CsmapError(f"{path}: not valid XML: {error}") from error
    except ValueError as error:
        raise CsmapError(f"{path}: {error}") from None


class _Reader:
    def __init__(self, text: bytes):
        self.osm, self.numbers, self.parser = OsmFile(text), array("d"), expat.ParserCreate()
        self.kind = self.id = ""  # of the element that is being read
        self.tags: dict[str, str] = {}
        self.parts: list[Any] = []

    def read(self) -> OsmFile:
        self.parser.StartElementHandler, self.parser.EntityDeclHandler = self.root, self.entity
        self.parser.Parse(self.osm.text, True)
        self.osm.columns = columns = np.array(self.numbers).reshape(-1, 5)
        columns[~(np.abs(columns[:, 4]) <= WORLD_METRES), 4] = np.nan  # An extract may give "112 m".
        for axes, pair, limits in (
            (("longitude", "latitude"), self.osm.lonlat, (180, 90)),
            (("local_x", "local_y"), self.osm.local, WORLD_METRES),
        ):
            wrong = ~((np.abs(pair) <= limits).all(axis=1) | np.isnan(pair).all(axis=1))
            if name := wrong.any() and next((n for n, row in self.osm.rows.items() if wrong[row]), None):
                x, y = pair[self.osm.rows[name]]
                raise ValueError(f"node {name}: {axes[0]} {x:g}, {axes[1]} {y:g} is not a position")
        return self.osm

    def entity(self, *_: object) -> None:
        raise ValueError("defines XML entities, which are not accepted")

    def root(self, name: str, attributes: dict[str, str]) -> None:
        if name.rpartition(":")[2].lower() != "osm":
            raise ValueError(f"not OpenStreetMap XML, as it starts with <{name}>")
        self.osm.attributes, self.parser.StartElementHandler = attributes, self.start

    def start(self, name: str, attributes: dict[str, str]) -> None:
        if name == "tag":
            key, value = attributes.get("k", "").strip(), attributes.get("v", "")
            if self.kind != "node":
                self.tags[intern(key)] = intern(value.strip())
            elif column := COLUMNS.get(key.lower()):
                self.numbers[column - 5] = _number(value)
            else:
                self.osm.node_tags.setdefault(self.id, {})[intern(key)] = value.strip()
        elif name == "nd" and self.kind == "way":
            # Overpass's `out geom` puts the positions on the references, and may leave the ids out.
            self.parts.append(_word(attributes, "ref") or f"{self.id}/{len(self.parts)}")
            if "lat" in attributes and self.parts[-1] not in self.osm.rows:
                self.place(self.parts[-1], attributes)
        elif name in KINDS:
            self.begin(name, attributes)
        elif name == "member" and self.kind == "relation":
            self.parts.append(
                (_word(attributes, "role"), _word(attributes, "type"), _word(attributes, "ref"))
            )
        elif name == "metainfo":
            self.osm.attributes |= attributes
        elif (plain := name.rpartition(":")[2].lower()) != name:
            self.start(plain, attributes)

    def begin(self, kind: str, attributes: dict[str, str]) -> None:
        self.kind, self.id, self.tags, self.parts = kind, _word(attributes, "id"), {}, []
        self.osm.starts[kind][self.id] = self.parser.CurrentByteIndex
        if attributes.get("action") == "delete":
            self.kind = ""
        elif kind == "node":
            self.place(self.id, attributes)
        elif kind == "way":
            self.osm.ways[self.id] = Way(self.id, self.tags, self.parts)
        else:
            self.osm.relations[self.id] = Relation(self.id, self.tags, self.parts)

    def place(self, node: str, attributes: dict[str, str]) -> None:
        self.osm.rows[node] = len(self.numbers) // 5
        lon, lat = _number(attributes.get("lon", "")), _number(attributes.get("lat", ""))
        self.numbers.extend((lon, lat, math.nan, math.nan, math.nan))


def _word(attributes: Mapping[str, str], name: str) -> str:
    return intern(attributes.get(name, "").strip().lower())


def _number(text: str) -> float:
    """NaN for a blank, and infinity for what is not a number."""
    try:
        number = float(text)
    except ValueError:
        return math.inf if text.strip() else math.nan
    return number if number == number else math.inf
