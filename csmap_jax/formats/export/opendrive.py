"""Writes a lane graph as ASAM OpenDRIVE 1.7."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import pyproj
from jaxtyping import Float
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from csmap_jax.errors import CsmapError
from csmap_jax.formats.export.opendrive_roads import Connection, Road, road_network
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import write_file
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.vectors import cross
from csmap_jax.records import Bounds
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import LaneGraph

VERSION = 1
_MARKS = {"divider": "solid", "boundary": "curb", "virtual": "none"}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def write_opendrive(
    path: PathLike,
    graph: LaneGraph,
    georeference: Georeference | None = None,
    crossings: Sequence[Points] = (),
) -> None:
    """Writes each direction of a street as a one-way road, and every fork, merge and junction as a junction.

    Args:
        path: The .xodr file.
        graph: At least one lane. Coordinates stay in its metres.
        georeference: Becomes the header's `geoReference`.
        crossings: Outlines, which become `crosswalk` objects of the nearest road.
    """
    roads, connections = road_network(graph)
    if not roads:
        raise CsmapError(f"no {path}: OpenDRIVE needs at least one lane, and this map has none")
    root = Element("OpenDRIVE")
    xy = np.concatenate([lane.centerline for lane in graph.lanes])
    _add_header(root, (*xy.min(axis=0), *xy.max(axis=0)), georeference)  # type: ignore[arg-type]
    junctions = _junctions(connections, first_id=len(roads) + len(connections))
    elements = [_add_road(root, number, road) for number, road in enumerate(roads)]
    for junction, members in junctions.items():
        for tag, side in (("predecessor", 2), ("successor", 1)):
            for road in sorted({connections[member][side][0] for member in members}):  # type: ignore[index]
                link = _element(tag, elementType="junction", elementId=junction)
                elements[road][0].insert(int(tag == "successor"), link)
        for member in members:
            _add_connecting_road(root, len(roads) + member, connections[member], junction)
    _add_crosswalks(elements, roads, crossings)
    for junction, members in junctions.items():
        element = _add(root, "junction", id=junction, name="")
        for number, member in enumerate(members):
            road, lane = connections[member].source
            joined = {"incomingRoad": road, "connectingRoad": len(roads) + member, "contactPoint": "start"}
            _add(
                _add(element, "connection", id=number, **joined), "laneLink", **{"from": -1 - lane, "to": -1}
            )
    indent(root)
    write_file(path, [tostring(root, encoding="utf-8", xml_declaration=True), b"\n"])


def _element(tag: str, **attributes: object) -> Element:
    return Element(
        tag, {k: f"{round(v, 9) + 0:.15g}" if isinstance(v, float) else str(v) for k, v in attributes.items()}
    )


def _add(parent: Element, tag: str, **attributes: object) -> Element:
    parent.append(_element(tag, **attributes))
    return parent[-1]


def _add_header(root: Element, bounds: Bounds, georeference: Georeference | None) -> None:
    extent = dict(zip(("west", "south", "east", "north"), bounds, strict=True))
    header = _add(root, "header", revMajor=1, revMinor=7, vendor="csmap", version=VERSION, **extent)
    if georeference is not None:
        projection = pyproj.Proj(georeference.crs).srs.removesuffix(" +type=crs")
        SubElement(header, "geoReference").text = projection


def _junctions(connections: Sequence[Connection], first_id: int) -> dict[int, list[int]]:
    """The connections of each junction. Those that meet at the same end of a road are in the same one."""
    pairs = [((c.source[0], "end"), (c.target[0], "start")) for c in connections]
    ends = DisjointSet(itertools.chain.from_iterable(pairs))
    for pair in pairs:
        ends.merge(*pair)
    members = defaultdict(list)
    for number, (end, _) in enumerate(pairs):
        members[ends[end]].append(number)
    return dict(enumerate(members.values(), first_id))


def _cubics(road: Road) -> tuple[Float[np.ndarray, "pieces 2 4"], Float[np.ndarray, "knots"]]:
    """The Hermite cubic from each knot to the next, in that knot's frame, and each knot's arc length."""
    first, chords = road.headings[:-1], np.diff(road.xy, axis=0)
    end, last = (
        np.column_stack([(first * v).sum(axis=1), cross(first, v)]) for v in (chords, road.headings[1:])
    )
    speed = np.maximum(np.hypot(*chords.T), 1e-3)[:, None]
    leaving, arriving = speed * np.array([1.0, 0.0]), speed * last
    b, c, d = leaving, 3 * end - 2 * leaving - arriving, leaving + arriving - 2 * end
    p = (_NODES[:, None, None] + 1) / 2
    lengths = _WEIGHTS @ np.linalg.norm(b + 2 * c * p + 3 * d * p**2, axis=-1) / 2
    return np.stack([np.zeros_like(b), b, c, d], axis=-1), np.concatenate([[0.0], np.cumsum(lengths)])


def _add_road(root: Element, number: int, road: Road, junction: int = -1) -> Element:
    cubics, along = _cubics(road)
    element = _add(root, "road", id=number, name="", length=along[-1], junction=junction, rule="RHT")
    _add(element, "link")
    _add(element, "type", s=0, type="town")
    plan = _add(element, "planView")
    for s, size, (x, y), (cos, sin), cubic in zip(
        along, np.diff(along), road.xy, road.headings, cubics, strict=False
    ):
        geometry = _add(plan, "geometry", s=s, x=x, y=y, hdg=np.arctan2(sin, cos), length=size)
        terms = {
            f"{name}{axis}": v
            for axis, row in zip("UV", cubic, strict=True)
            for name, v in zip("abcd", row, strict=True)
        }
        _add(geometry, "paramPoly3", **terms, pRange="normalized")
    section = _add(_add(element, "lanes"), "laneSection", s=0)
    _add_marks(_add(_add(section, "center"), "lane", id=0, type="none"), road, 0, along)
    right = _add(section, "right")
    for place, widths in enumerate(road.widths.T):
        lane = _add(right, "lane", id=-1 - place, type="driving", level="false")
        slopes = np.diff(widths) / np.diff(along)
        for knot in np.flatnonzero(np.abs(np.diff(slopes, prepend=np.inf)) > 1e-6):
            _add(lane, "width", sOffset=along[knot], a=widths[knot], b=slopes[knot], c=0, d=0)
        _add_marks(lane, road, place + 1, along)
    return element


def _add_marks(lane: Element, road: Road, edge: int, along: Float[np.ndarray, "knots"]) -> None:
    """The marks on one lane edge. A lane change is allowed across every edge between two lanes."""
    inner = 0 < edge < road.widths.shape[1]
    for kind, knots in itertools.groupby(range(len(along) - 1), lambda knot: road.kinds[knot][edge]):
        mark = "broken" if inner and kind == "divider" else _MARKS[kind]
        change = "both" if inner else "none"
        _add(lane, "roadMark", sOffset=along[next(knots)], type=mark, color="standard", laneChange=change)


def _add_connecting_road(root: Element, number: int, connection: Connection, junction: int) -> None:
    element, lane_link = _add_road(root, number, connection.road, junction), Element("link")
    next(element.iterfind(".//right/lane")).insert(0, lane_link)
    ends = ("predecessor", connection.source, "end"), ("successor", connection.target, "start")
    for tag, (road, lane), contact in ends:
        _add(element[0], tag, elementType="road", elementId=road, contactPoint=contact)
        _add(lane_link, tag, id=-1 - lane)


def _add_crosswalks(elements: Sequence[Element], roads: Sequence[Road], crossings: Sequence[Points]) -> None:
    knots = [(number, knot) for number, road in enumerate(roads) for knot in range(len(road.xy))]
    tree, objects = KDTree(np.concatenate([road.xy for road in roads])), {}
    for identity, outline in enumerate(crossings):
        number, knot = knots[tree.query(outline.mean(axis=0))[1]]
        road = roads[number]
        if number not in objects:
            objects[number] = _add(elements[number], "objects")
        offsets = outline[: len(outline) - np.array_equal(outline[0], outline[-1])] - road.xy[knot]
        ahead, aside = offsets @ road.headings[knot], cross(road.headings[knot], offsets)
        place = {
            "s": _cubics(road)[1][knot],
            "t": aside.mean(),
            "zOffset": 0,
            "hdg": 0,
            "orientation": "none",
        }
        corners = _add(
            _add(_add(objects[number], "object", id=identity, type="crosswalk", **place), "outlines"),
            "outline",
            id=0,
            closed="true",
        )
        for u, v in zip(ahead, aside - aside.mean(), strict=True):
            _add(corners, "cornerLocal", u=u, v=v, z=0, height=0)
