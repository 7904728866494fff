"""OpenStreetMap XML, which Lanelet2 maps use too: its elements, and how they are written and edited."""

import itertools
import math
import re
import zlib
from array import array
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from jaxtyping import Float

from csmap_jax.formats.parsing.text import printable

Key = tuple[str, str]  # "node", "way" or "relation", and an id
Member = tuple[str, str, str]  # a role, and a `Key`
DECLARATION = b"<?xml version='1.0' encoding='utf-8'?>"
KINDS = ("node", "way", "relation")
COLUMNS = {"local_x": 2, "local_y": 3, "ele": 4}  # after the longitude and latitude
_BLOCK = 2**16  # bytes of the file that are compressed together
_ELEMENT = re.compile(rb"""<([^\s/>]++)(?:[^>"']|"[^"]*"|'[^']*')*+>(?:(?<=/>)|.*?</\1[^>]*>)""", re.S)
_MAP_VERSION = re.compile(rb"""<MetaInfo\b[^>]*\bmap_version\s*=\s*["']([^"']*)""")
_LARGE_ID = 2**62  # Ids above it are hashes, and counting on from them could overflow 64 bits.


@dataclass(frozen=True, slots=True)
class Tagged:
    id: str
    tags: dict[str, str]  # as written

    @property
    def key(self) -> Key:
        return type(self).__name__.lower(), self.id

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

    blocks: list[bytes]  # the file, compressed: its text would take more memory than all the rest
    version_span: tuple[int, int] | None  # the bytes of `map_version`
    attributes: dict[str, str] = field(default_factory=dict)  # of <osm> and Autoware's <MetaInfo>
    rows: dict[str, int] = field(default_factory=dict)  # of each node
    columns: Float[np.ndarray, "nodes 5"] = field(default_factory=lambda: np.empty((0, 5)))
    node_tags: dict[str, dict[str, str]] = field(default_factory=dict)  # those that are not columns
    ways: dict[str, Way] = field(default_factory=dict)
    relations: dict[str, Relation] = field(default_factory=dict)
    # By kind, the id and the first byte of each element in the file, deleted ones too.
    ids: dict[str, list[str]] = field(default_factory=lambda: {kind: [] for kind in KINDS})
    starts: dict[str, "array[int]"] = field(default_factory=lambda: {kind: array("q") for kind in KINDS})

    @classmethod
    def unparsed(cls, text: bytes) -> "OsmFile":
        """The file's text, with no elements yet."""
        blocks = [zlib.compress(text[first : first + _BLOCK], 1) for first in range(0, len(text), _BLOCK)]
        return cls(blocks, found.span(1) if (found := _MAP_VERSION.search(text)) else None)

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
        found = re.match(r"\d{1,18}", self.attributes.get("map_version", ""))
        return int(found[0]) if found else 1

    def of_nodes(self, names: Sequence[str], table: Float[np.ndarray, "nodes k"]) -> Float[np.ndarray, "n k"]:
        """The rows of a table for some nodes. Those that the file lacks get NaN."""
        rows = [self.rows.get(name, -1) for name in names]
        return np.vstack([table, np.full(table.shape[1], np.nan)])[rows]

    def sharing_tags(self) -> "OsmFile":
        """Makes elements with equal tags share one dictionary, for a caller that alters none in place."""
        known = dict[tuple[str, ...], dict[str, str]]()
        tables: Sequence[dict[str, Any]] = (self.ways, self.relations)
        for table in tables:
            for name, element in table.items():
                tags = element.tags
                table[name] = replace(element, tags=known.setdefault((*tags, *tags.values()), tags))
        return self

    def free_ids(self) -> Iterator[str]:
        """Ids that no element of the file has, counting on from the largest."""
        names = (name.lstrip("-") for ids in self.ids.values() for name in ids)
        numbers = (int(name) for name in names if name.isdecimal() and len(name) < 20)
        return map(str, itertools.count(1 + max((n for n in numbers if n < _LARGE_ID), default=0)))

    def starts_of(self, keys: Container[Key]) -> dict[Key, int]:
        """The first byte of each of these elements that the file has."""
        every = (((k, name), at) for k in KINDS for name, at in zip(self.ids[k], self.starts[k], strict=True))
        return {key: start for key, start in every if key in keys}

    def edited(self, changes: Mapping[Key, Tagged | None], version: int | None = None) -> Iterator[bytes]:
        """The file with elements replaced, deleted (None) or added. All other text stays as it was.

        A new element follows the last of its kind. `version` becomes the `map_version`.
        """
        last = {kind: starts[-1] for kind, starts in self.starts.items() if starts}
        ends = {kind: self._end(last.get(kind, max(last.values()))) for kind in KINDS}
        splices, written = [], self.starts_of(changes)
        for (kind, name), element in sorted(changes.items(), key=lambda item: KINDS.index(item[0][0])):
            text = b"" if element is None else element_xml(element)
            if (start := written.get((kind, name))) is not None:
                splices.append((start, self._end(start), text.strip()))
            else:
                splices.append((ends[kind], ends[kind], text))
        if version is not None and self.version_span:
            splices.append((*self.version_span, b"%d" % version))
        elif version is not None:
            first = min(starts[0] for starts in self.starts.values() if starts)
            splices.append((first, first, b'<MetaInfo format_version="1" map_version="%d"/>\n  ' % version))
        yield DECLARATION
        done = 0
        for start, end, text in sorted(splices, key=lambda splice: splice[:2]):
            yield from self._text(done, start)
            yield text
            done = end
        yield from self._text(done)

    def _text(self, start: int, end: int | None = None) -> Iterator[bytes]:
        """Part of the file, a block at a time."""
        end = len(self.blocks) * _BLOCK if end is None else end
        for first in range(start - start % _BLOCK, end, _BLOCK):
            yield zlib.decompress(self.blocks[first // _BLOCK])[max(start - first, 0) : end - first]

    def _end(self, start: int) -> int:
        longer = itertools.accumulate(self._text(start))
        return start + next(filter(None, map(_ELEMENT.match, longer))).end()


def element_xml(element: Tagged) -> bytes:
    """A node, way or relation, on new lines."""
    (kind, name), place, children = element.key, {}, []
    if isinstance(element, Node):
        place["lat"], place["lon"] = (f"{x:.11f}" if math.isfinite(x) else "" for x in element.lonlat[::-1])
    elif isinstance(element, Way):
        children = [xml_tag("nd", ref=node) for node in element.nodes]
    elif isinstance(element, Relation):
        children = [xml_tag("member", type=of, role=role, ref=ref) for role, of, ref in element.members]
    children += [xml_tag("tag", k=key, v=value) for key, value in element.tags.items()]
    head, body = xml_tag(kind, id=name, **place), "".join(f"\n    <{child} />" for child in children)
    return f'\n  <{head} visible="true" version="1">{body}\n  </{kind}>'.encode()


def xml_tag(name: str, **attributes: object) -> str:
    """What stands between the angle brackets. An attribute that is None is left out."""
    texts = (f"{k}={quoteattr(printable(str(v)))}" for k, v in attributes.items() if v is not None)
    return " ".join([name, *texts])
