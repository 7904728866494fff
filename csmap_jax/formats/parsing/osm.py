"""OpenStreetMap XML, which Lanelet2 maps use too."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.limits import WORLD_METRES
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.parsing.text_xml import children, read_xml, tag_name


@dataclass(frozen=True)
class Tagged:
    id: str
    tags: dict[str, str]  # as written

    def tag(self, name: str, default: str = "") -> str:
        """A tag's value in lower case, whatever the case of its name."""
        return next((value.lower() for key, value in self.tags.items() if key.lower() == name), default)


@dataclass(frozen=True)
class Way(Tagged):
    nodes: tuple[str, ...]


@dataclass(frozen=True)
class Relation(Tagged):
    ways: dict[str, list[str]]  # ids by role


@dataclass(frozen=True)
class OsmFile:
    lonlat: dict[str, Float[np.ndarray, "2"]]  # of the nodes that have one
    local: dict[str, Float[np.ndarray, "2"]]  # Autoware's local_x and local_y
    ways: dict[str, Way]
    relations: list[Relation]
    metric_crs: str | None = None  # the metres that csmap made the file in


def read_osm(path: PathLike) -> OsmFile:
    """Nodes, ways and relations, without those that JOSM marks as deleted."""
    root = read_xml(path)
    if tag_name(root) != "osm":
        raise CsmapError(f"{path}: not OpenStreetMap XML, as it starts with <{tag_name(root)}>")
    osm = OsmFile({}, {}, {}, [], root.get("metric_crs"))

    def locate(node: str, element: Element) -> None:
        if any(pair := (_word(element, "lon"), _word(element, "lat"))):
            osm.lonlat[node] = _position(pair, (180, 90), f"{path}, node {node}")

    for element in (element for element in root if element.get("action") != "delete"):
        key, kind = _word(element, "id"), tag_name(element)
        tags = {tag.get("k", "").strip(): tag.get("v", "").strip() for tag in children(element, "tag")}
        if kind == "node":
            locate(key, element)
            node = Tagged(key, tags)
            if any(pair := (node.tag("local_x"), node.tag("local_y"))):
                osm.local[key] = _position(pair, (WORLD_METRES, WORLD_METRES), f"{path}, node {key}")
        elif kind == "way":
            # Overpass's `out geom` puts the positions on the references, and may leave the ids out.
            references = children(element, "nd")
            nodes = tuple(_word(nd, "ref") or f"{key}/{place}" for place, nd in enumerate(references))
            for name, reference in zip(nodes, references, strict=True):
                locate(name, reference)
            osm.ways[key] = Way(key, tags, nodes)
        elif kind == "relation":
            osm.relations.append(Relation(key, tags, {}))
            for member in children(element, "member"):
                if _word(member, "type") == "way":
                    osm.relations[-1].ways.setdefault(_word(member, "role"), []).append(_word(member, "ref"))
    return osm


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
