"""OpenStreetMap XML, which Lanelet2 maps use too."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.parsing.text_xml import read_xml


@dataclass(frozen=True)
class Way:
    nodes: tuple[str, ...]
    tags: dict[str, str]


@dataclass(frozen=True)
class Relation:
    ways: dict[str, str]  # by role
    tags: dict[str, str]


@dataclass(frozen=True)
class OsmFile:
    lonlat: dict[str, Float[np.ndarray, "2"]]  # of the nodes that have one
    local: dict[str, Float[np.ndarray, "2"]]  # Autoware's local_x and local_y
    ways: dict[str, Way]
    relations: list[Relation]


def read_osm(path: PathLike) -> OsmFile:
    root = read_xml(path)
    if _name(root) != "osm":
        raise CsmapError(f"{path}: not OpenStreetMap XML, as it starts with <{_name(root)}>")
    found = OsmFile({}, {}, {}, [])
    for element in root:
        if element.get("action") == "delete":
            continue
        key, kind = element.get("id", "").strip(), _name(element)
        tags = {_word(tag, "k"): _word(tag, "v") for tag in element if _name(tag) == "tag"}
        if kind == "node":
            for places, pair, limits in (
                (found.lonlat, (_word(element, "lon"), _word(element, "lat")), (180, 90)),
                (found.local, (tags.get("local_x", ""), tags.get("local_y", "")), (1e8, 1e8)),
            ):
                if any(pair):
                    places[key] = _position(pair, limits, f"{path}, node {key}")
        elif kind == "way":
            found.ways[key] = Way(tuple(_word(node, "ref") for node in element if _name(node) == "nd"), tags)
        elif kind == "relation":
            members = (part for part in element if _name(part) == "member" and _word(part, "type") == "way")
            found.relations.append(Relation({_word(m, "role"): _word(m, "ref") for m in members}, tags))
    return found


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2].lower()


def _word(element: Element, attribute: str) -> str:
    return element.get(attribute, "").strip().lower()


def _position(pair: tuple[str, str], limits: tuple[float, float], where: str) -> Float[np.ndarray, "2"]:
    try:
        position = np.array([float(text) for text in pair])
    except ValueError:
        position = np.full(2, np.nan)
    if not (np.abs(position) <= limits).all():
        raise CsmapError(f"{where}: {pair[0]!r}, {pair[1]!r} is not a position")
    return position
