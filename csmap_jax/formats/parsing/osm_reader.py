"""Parses OpenStreetMap XML into an `OsmFile`."""

import math
import zlib
from array import array
from typing import Any
from xml.parsers import expat

import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.formats.limits import WORLD_METRES
from csmap_jax.formats.parsing.osm import COLUMNS, KINDS, OsmFile, Relation, Way
from csmap_jax.formats.parsing.text import PathLike, xml_bytes
from csmap_jax.runtime import release_freed_memory


def read_osm(path: PathLike) -> OsmFile:
    """Builds no tree, since a city has millions of elements. One that JOSM deleted only keeps its id."""
    osm, numbers, parser = OsmFile.unparsed(xml_bytes(path)), array("d"), expat.ParserCreate()
    kind, name, tags, parts = "", "", dict[str, str](), list[Any]()  # of the element that is being read
    known = dict[str, str]()  # Unlike the table of `sys.intern`, this one is freed.

    def intern(text: str) -> str:
        return known.setdefault(text, text)

    def word(attributes: dict[str, str], name: str) -> str:
        return intern(attributes.get(name, "").strip().lower())

    def entity(*_: object) -> None:
        raise CsmapError(f"{path}: defines XML entities, which are not accepted")

    def root(tag: str, attributes: dict[str, str]) -> None:
        if tag.rpartition(":")[2].lower() != "osm":
            raise CsmapError(f"{path}: not OpenStreetMap XML, as it starts with <{tag}>")
        osm.attributes, parser.StartElementHandler = attributes, start

    def place(node: str, attributes: dict[str, str]) -> None:
        osm.rows[node] = len(numbers) // 5
        lon, lat = _number(attributes.get("lon", "")), _number(attributes.get("lat", ""))
        numbers.extend((lon, lat, math.nan, math.nan, math.nan))

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal kind, name, tags, parts
        if tag == "tag":
            key, value = intern(attributes.get("k", "").strip()), attributes.get("v", "").strip()
            if kind != "node":
                tags[key] = intern(value)
            elif column := COLUMNS.get(key.lower()):
                numbers[column - 5] = _number(value)
            else:
                osm.node_tags.setdefault(name, {})[key] = value
        elif tag == "nd" and kind == "way":
            # Overpass's `out geom` puts the positions on the references, and may leave the ids out.
            parts.append(word(attributes, "ref") or f"{name}/{len(parts)}")
            if "lat" in attributes and parts[-1] not in osm.rows:
                place(parts[-1], attributes)
        elif tag in KINDS:
            kind = "deleted" if attributes.get("action") == "delete" else tag
            name, tags, parts = word(attributes, "id"), {}, []
            osm.ids[tag].append(name)
            osm.starts[tag].append(parser.CurrentByteIndex)
            if kind == "node":
                place(name, attributes)
            elif kind == "way":
                osm.ways[name] = Way(name, tags, parts)
            elif kind == "relation":
                osm.relations[name] = Relation(name, tags, parts)
        elif tag == "member" and kind == "relation":
            parts.append((word(attributes, "role"), word(attributes, "type"), word(attributes, "ref")))
        elif tag == "metainfo":
            osm.attributes |= attributes
        elif (plain := tag.rpartition(":")[2].lower()) != tag:
            start(plain, attributes)

    parser.StartElementHandler, parser.EntityDeclHandler = root, entity
    release_freed_memory()  # that of the text
    try:
        for block in osm.blocks:
            parser.Parse(zlib.decompress(block))
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        raise CsmapError(f"{path}: not valid XML: {error}") from error
    known.clear()
    osm.columns = np.frombuffer(numbers).reshape(-1, 5)
    osm.heights[~(np.abs(osm.heights) <= WORLD_METRES)] = np.nan  # An extract may give "112 m".
    _check_positions(osm, osm.lonlat, (180, 90), path, "longitude {:g}, latitude {:g}")
    _check_positions(osm, osm.local, WORLD_METRES, path, "local_x {:g}, local_y {:g}")
    return osm


def _check_positions(osm: OsmFile, pairs: np.ndarray, limits: Any, path: PathLike, text: str) -> None:
    wrong = ~((np.abs(pairs) <= limits).all(axis=1) | np.isnan(pairs).all(axis=1))
    if node := wrong.any() and next((node for node, row in osm.rows.items() if wrong[row]), None):
        raise CsmapError(f"{path}: node {node}: {text.format(*pairs[osm.rows[node]])} is not a position")


def _number(text: str) -> float:
    """NaN for a blank, and infinity for what is not a number."""
    try:
        number = float(text)
    except ValueError:
        return math.inf if text.strip() else math.nan
    return number if number == number else math.inf
