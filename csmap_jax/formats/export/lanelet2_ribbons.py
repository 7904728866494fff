"""Writes semantic lines and centerlines as a Lanelet2 map."""

import itertools
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from xml.etree import ElementTree

import numpy as np
import shapely

from csmap_jax.formats.export.lanelet2_graph import LaneGraph
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.staging import write_file
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import MapLine, VectorMap

VERSION = 1
# Detectors do not tell solid from dashed, or a kerb from a wall: these types allow the least.
_LINE_TAGS = {
    "divider": {"type": "line_thin", "subtype": "solid"},
    "boundary": {"type": "road_border"},
    "ped_crossing": {"type": "pedestrian_marking"},
}
_LANE_TAGS = {"type": "lanelet", "subtype": "road", "location": "urban", "one_way": "yes"}
_CROSSWALK_TAGS = {"type": "lanelet", "subtype": "crosswalk", "location": "urban", "one_way": "no"}
_VIRTUAL = {"type": "virtual"}
_HALF_WIDTH = 1.5  # Tracks do not show a lane's width.
_TOLERANCE = 0.01

Tags = Mapping[str, object]


def write_lanelet2(path: str | os.PathLike[str], vector_map: VectorMap, georeference: Georeference) -> None:
    """Centerlines become lanelets, cut at every fork and merge so that Lanelet2 can route through them."""
    document = _Document()
    for line in vector_map.lines:
        if line.class_name in _LINE_TAGS:
            _add_line(document, line)
    _add_lanes(document, [line for line in vector_map.lines if line.class_name == "centerline"])
    write_file(path, [document.serialise(georeference)])


class _Document:
    """Hands out ids, which are unique across nodes, ways and relations."""

    def __init__(self) -> None:
        self._ids = itertools.count(1)
        self._nodes: dict[int, np.ndarray] = {}
        self._ways: list[ElementTree.Element] = []
        self._relations: list[ElementTree.Element] = []

    def node(self, point: np.ndarray) -> int:
        number = next(self._ids)
        self._nodes[number] = point
        return number

    def way(self, nodes: Sequence[int], tags: Tags) -> int:
        return self._add(self._ways, "way", [("nd", {"ref": str(node)}) for node in nodes], tags)

    def lanelet(self, ways: Mapping[str, int], tags: Tags) -> int:
        members = [("member", {"type": "way", "role": role, "ref": str(way)}) for role, way in ways.items()]
        return self._add(self._relations, "relation", members, tags)

    def serialise(self, georeference: Georeference) -> bytes:
        root = ElementTree.Element("osm", version="0.6", generator="csmap")
        root.set("csmap_version", str(VERSION))
        root.set("metric_crs", georeference.crs)
        if georeference.origin is not None:
            root.set("origin", "{},{}".format(*georeference.origin))
        places = georeference.to_lonlat(np.reshape(list(self._nodes.values()), (-1, 2)))
        for number, (lon, lat) in zip(self._nodes, places, strict=True):
            node = ElementTree.SubElement(root, "node", id=str(number), lat=f"{lat:.10f}", lon=f"{lon:.10f}")
            node.set("version", "1")
            ElementTree.SubElement(node, "tag", k="ele", v="0")
        root.extend(self._ways + self._relations)
        ElementTree.indent(root)
        return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"

    def _add(self, group: list, kind: str, children: list[tuple[str, dict[str, str]]], tags: Tags) -> int:
        number = next(self._ids)
        group.append(ElementTree.Element(kind, id=str(number), version="1"))
        for name, attributes in [*children, *(("tag", {"k": k, "v": str(v)}) for k, v in tags.items())]:
            ElementTree.SubElement(group[-1], name, attributes)
        return number


def _add_line(document: _Document, line: MapLine) -> None:
    points = _simplified(line.points)
    if len(points) < 2:
        return
    closed = len(points) > 3 and np.array_equal(points[0], points[-1])
    nodes = [document.node(point) for point in points[: len(points) - closed]]
    support = {"source": line.source, "confidence": f"{line.confidence:.3f}", "drives": line.drives}
    document.way(nodes + nodes[:closed], _LINE_TAGS[line.class_name] | support)
    if line.class_name == "ped_crossing" and closed:
        _add_crosswalk(document, points, support)


def _add_crosswalk(document: _Document, outline: Points, support: Tags) -> None:
    """A lanelet along the outline's rectangle. Crossings merged into an L or a ring keep the outline only."""
    polygon = shapely.make_valid(shapely.Polygon(outline - outline[0]))
    rectangle = shapely.orient_polygons(shapely.oriented_envelope(polygon))
    if not polygon.area > max(0.6 * rectangle.area, 0.5):
        return
    corners = shapely.get_coordinates(rectangle)[:4] + outline[0]
    if np.hypot(*(corners[1] - corners[0])) < np.hypot(*(corners[2] - corners[1])):
        corners = np.roll(corners, 1, axis=0)
    sides = {"left": corners[[3, 2]], "right": corners[[0, 1]]}
    ways = {role: document.way([document.node(p) for p in side], _VIRTUAL) for role, side in sides.items()}
    document.lanelet(ways, {**_CROSSWALK_TAGS, **support})


def _add_lanes(document: _Document, lines: list[MapLine]) -> None:
    lines = sorted(lines, key=lambda line: -line.drives)
    graph = LaneGraph([line.points for line in lines])
    users = defaultdict(list)
    for line, path in zip(lines, graph.paths, strict=True):
        for edge in itertools.pairwise(path):
            users[edge].append(line)
    # A lanelet follows another only if both bounds end on the very nodes where its own begin.
    ends: dict[tuple[int, str], int] = {}
    for whole in graph.lanes():
        half = len(whole) // 2
        for chain in [whole[: half + 1], whole[half:]] if whole[0] == whole[-1] else [whole]:
            centre = np.array([graph.points[node] for node in chain])
            left = _HALF_WIDTH * np.array([graph.headings[node] for node in chain])[:, ::-1] * [-1, 1]
            ways = {}
            for role, points in {"left": centre + left, "right": centre - left, "centerline": centre}.items():
                for end in (0, -1):
                    if (chain[end], role) not in ends:
                        ends[chain[end], role] = document.node(points[end])
                inner = [document.node(point) for point in _simplified(points)[1:-1]]
                ways[role] = document.way([ends[chain[0], role], *inner, ends[chain[-1], role]], _VIRTUAL)
            sharing = users[chain[0], chain[1]]
            tags = {**_LANE_TAGS, "support": sum(line.drives for line in sharing)}
            routes = sorted(
                line.properties["id"] for line in sharing if isinstance(line.properties.get("id"), int)
            )
            document.lanelet(ways, tags | ({"routes": ",".join(map(str, routes))} if routes else {}))


def _simplified(points: Points) -> Points:
    if len(points) < 2 or not np.ptp(points, axis=0).any():
        return points[:1]
    return shapely.get_coordinates(shapely.LineString(points).simplify(_TOLERANCE))
