"""The elements of OpenStreetMap XML, which Lanelet2 maps use too, and their text."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from xml.sax.saxutils import escape

import numpy as np
from jaxtyping import Float

from csmap_jax.formats.parsing.text_xml import printable

Key = tuple[str, str]  # "node", "way" or "relation", and an id
Member = tuple[str, str, str]  # a role, and a `Key`
DECLARATION = b"<?xml version='1.0' encoding='utf-8'?>"
KINDS = ("node", "way", "relation")
COLUMNS = {"local_x": 2, "local_y": 3, "ele": 4}  # after the longitude and latitude
_START_TAG = re.compile(rb"""<([^\s/>]+)(?:[^>"']|"[^"]*"|'[^']*')*>""")
_MAP_VERSION = re.compile(rb"""(<MetaInfo\b[^>]*\bmap_version\s*=\s*["'])[^"']*""")
_LARGE_ID = 2**62  # Ids above it are hashes, and counting on from them could overflow 64 bits.


@dataclass(frozen=True, slots=True)
class Tagged:
    id: str
    tags: dict[str, str]  # as written

    def tag(self, name: str, default: str = "") -> str:
        """A tag's value in lower case, whatever the case of its name."""
        if name in self.tags:
            return self.tags[name].lower()
        return next((value.lower() for key, value in self.tags.items() if key.lower() == name), default)


@dataclass(frozen=True, slots=True)
class Node(Tagged):
    lonlat: Sequence[float] = (math.nan, math.nan)


@dataclass(frozen=True, slots=True)
class Way(Tagged):
    nodes: Sequence[str]


@dataclass(frozen=True, slots=True)
class Relation(Tagged):
    members: Sequence[Member]

    def refs(self, role: str, kind: str = "way") -> list[str]:
        return [member[2] for member in self.members if member[:2] == (role, kind)]


@dataclass(eq=False)
class OsmFile:
    """Nodes as columns, which hold NaN where a value is absent, and ways and relations by id."""

    text: bytes
    attributes: dict[str, str] = field(default_factory=dict)  # of <osm> and Autoware's <MetaInfo>
    rows: dict[str, int] = field(default_factory=dict)  # of each node
    columns: Float[np.ndarray, "nodes 5"] = field(default_factory=lambda: np.empty((0, 5)))
    node_tags: dict[str, dict[str, str]] = field(default_factory=dict)  # those that are not columns
    ways: dict[str, Way] = field(default_factory=dict)
    relations: dict[str, Relation] = field(default_factory=dict)
    starts: dict[str, dict[str, int]] = field(default_factory=lambda: {kind: {} for kind in KINDS})  # bytes

    @property
    def lonlat(self) -> Float[np.ndarray, "nodes 2"]:
        return self.columns[:, :2]

    @property
    def local(self) -> Float[np.ndarray, "nodes 2"]:
        """Autoware's `local_x` and `local_y`."""
        return self.columns[:, 2:4]

    @property
    def heights(self) -> Float[np.ndarray, "nodes"]:
        return self.columns[:, 4]

    @property
    def version(self) -> int:
        return (
            int(found[0]) if (found := re.match(r"\d{1,18}", self.attributes.get("map_version", ""))) else 1
        )

    def node(self, name: str) -> Node:
        row = self.columns[self.rows[name]].tolist()
        numbers = {key: repr(row[column]) for key, column in COLUMNS.items() if math.isfinite(row[column])}
        return Node(name, numbers | self.node_tags.get(name, {}), row[:2])

    def free_ids(self) -> Iterator[str]:
        """Ids that no element of the file has, counting on from the largest."""
        names = (name.lstrip("-") for starts in self.starts.values() for name in starts)
        numbers = (int(name) for name in names if name.isdecimal() and len(name) < 20)
        return map(str, itertools.count(1 + max((n for n in numbers if n < _LARGE_ID), default=0)))

    def edited(self, changes: Mapping[Key, Tagged | None], version: int | None = None) -> Iterator[bytes]:
        """The file with elements replaced, deleted (None) or added. All other text stays as it was.

        A new element follows the last of its kind. `version` becomes the `map_version`.
        """
        last = {kind: max(starts.values()) for kind, starts in self.starts.items() if starts}
        ends = {kind: self._end(last.get(kind, max(last.values()))) for kind in KINDS}
        splices = []
        for (kind, name), element in sorted(changes.items(), key=lambda item: KINDS.index(item[0][0])):
            text = b"" if element is None else element_xml(element)
            if (start := self.starts[kind].get(name)) is not None:
                splices.append((start, self._end(start), text.strip()))
            else:
                splices.append((ends[kind], ends[kind], text))
        if version is not None and (found := _MAP_VERSION.search(self.text)):
            splices.append((found.end(1), found.end(), b"%d" % version))
        elif version is not None:
            first = min(min(starts.values()) for starts in self.starts.values() if starts)
            splices.append((first, first, b'<MetaInfo format_version="1" map_version="%d"/>\n  ' % version))
        yield DECLARATION
        done = 0
        for start, end, text in sorted(splices, key=lambda splice: splice[:2]):
            yield from (self.text[done:start], text)
            done = end
        yield self.text[done:]

    def _end(self, start: int) -> int:
        opening = _START_TAG.match(self.text, start)
        assert opening is not None
        if opening[0].endswith(b"/>"):
            return opening.end()
        return self.text.index(b">", self.text.index(b"</" + opening[1], opening.end())) + 1


def element_xml(element: Tagged) -> bytes:
    """A node, way or relation, on new lines."""
    kind, place, children = type(element).__name__.lower(), "", []
    if isinstance(element, Node):
        lon, lat = (f"{angle:.11f}" if math.isfinite(angle) else "" for angle in element.lonlat)
        place = f' lat="{lat}" lon="{lon}"'
    elif isinstance(element, Way):
        children = [f"nd ref={quoted(node)}" for node in element.nodes]
    elif isinstance(element, Relation):
        children = [
            f"member type={quoted(k)} role={quoted(r)} ref={quoted(n)}" for r, k, n in element.members
        ]
    children += [f"tag k={quoted(key)} v={quoted(value)}" for key, value in element.tags.items()]
    body = "".join(f"\n    <{child} />" for child in children)
    head = f'\n  <{kind} id={quoted(element.id)}{place} visible="true" version="1">'
    return f"{head}{body}\n  </{kind}>".encode()


def quoted(value: object) -> str:
    return '"' + escape(printable(str(value)), {'"': "&quot;", "\n": "&#10;"}) + '"'
