"""Writes a map as ASAM OpenDRIVE 1.7."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import pyproj
import shapely
from scipy.spatial import KDTree

from csmap_jax.formats.export.opendrive_curves import SAMPLES, Samples, lateral
from csmap_jax.formats.export.opendrive_objects import OBJECTS, Ids, add_objects, add_signals
from csmap_jax.formats.export.opendrive_roads import Road, road_network
from csmap_jax.formats.export.publishing import published, warn_of_losses
from csmap_jax.formats.hd import opendrive_terms as terms
from csmap_jax.formats.hd.lanelet2_tags import CROSSING_MARK, lane_tags
from csmap_jax.formats.hd.opendrive_terms import Mark, add, add_mark, add_user_data
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import write_file
from csmap_jax.geometry.lanes import simplified
from csmap_jax.geometry.vectors import cross, dot, unit
from csmap_jax.records import VectorMap
from csmap_jax.records.lanes import KMH, Lane

VERSION = 2
_LARGEST = 100_000.0  # Metres. CARLA computes in float32, so larger coordinates get an offset.
_OFF_CENTRE = 0.2  # Metres.
_ONCOMING = 12.0  # Metres within which a lane is the other direction of the same street.


def write_opendrive(
    path: PathLike, vector_map: VectorMap, *, with_guesses: bool | None = False, counting_losses: bool = False
) -> bool:
    """Writes each direction of a street as one-way roads, and every fork and merge as a junction.

    Args:
        path: The .xodr file.
        vector_map: Its lanes, crossings, stop lines, lights and signs are written.
        with_guesses: See `publishing.published`.
        counting_losses: Warns of what else the map holds.

    Returns:
        False if the map has no lane for vehicles, and so no file was written.
    """
    vector_map = published(vector_map, with_guesses).keeping_lanes(lambda lane: lane.use != "crosswalk")
    if not (driven := [lane for lane in vector_map.all_lanes if lane.for_vehicles]):
        return False
    left_hand = vector_map.lanes.left_hand_traffic if vector_map.lanes else None
    left_hand = _keeps_left(driven) if left_hand is None else left_hand
    root = Element("OpenDRIVE")
    offset = _add_header(root, vector_map, np.concatenate([lane.centerline for lane in driven]))
    vector_map = vector_map.transformed(lambda points: points - offset)
    ordinary, junctions = road_network(vector_map.all_lanes, left_hand)
    names, ids = _names([*ordinary, *itertools.chain(*junctions)])
    roads = _add_roads(root, names, {next(ids): members for members in junctions})
    objects = add_objects(roads, vector_map.lines, ids)
    signals, lost = add_signals(roads, vector_map, objects, ids)
    indent(root)
    write_file(path, [tostring(root, encoding="utf-8", xml_declaration=True), b"\n"])
    if counting_losses:
        warn_of_losses(path, lost + _other_lines(vector_map, signals))
    return True


def _keeps_left(lanes: Sequence[Lane]) -> bool:
    """Whether most oncoming traffic is on the right."""
    points = np.concatenate([(lane.centerline[1:] + lane.centerline[:-1]) / 2 for lane in lanes])
    headings = np.concatenate([unit(np.diff(lane.centerline, axis=0)) for lane in lanes])
    one, other = KDTree(points).query_pairs(_ONCOMING, output_type="ndarray").T
    oncoming = dot(headings[one], headings[other]) < -0.95
    sides = cross(headings[one], points[other] - points[one])[oncoming]
    return bool((sides < -1).sum() > (sides > 1).sum())


def _add_header(root: Element, vector_map: VectorMap, points: np.ndarray) -> np.ndarray:
    """Returns the offset, which is to be taken from all positions."""
    offset = np.median(points, axis=0).round(-3) * (np.abs(np.median(points, axis=0)).max() > _LARGEST)
    bounds = (*points.min(axis=0) - offset, *points.max(axis=0) - offset)
    extent = dict(zip(("west", "south", "east", "north"), bounds, strict=True))
    header = add(root, "header", revMajor=1, revMinor=7, vendor="csmap", version=vector_map.version, **extent)
    if (place := vector_map.georeference) is not None:
        SubElement(header, "geoReference").text = pyproj.Proj(place.crs).srs.removesuffix(" +type=crs")
    if offset.any():
        add(header, "offset", x=offset[0], y=offset[1], z=0, hdg=0)
    add_user_data(header, version=VERSION, city=vector_map.city)
    return offset


def _names(roads: Sequence[Road]) -> tuple[dict[Road, int], Iterator[int]]:
    """A road's id is that of its first lane if CARLA can hold it. Also returns the ids that are left."""
    wanted = {str(road.lanes[0].id): road for road in reversed(roads)}
    numbers = {road: int(name) for name, road in wanted.items() if re.fullmatch("[1-9][0-9]{0,9}", name)}
    names = {road: number for road, number in numbers.items() if number < 2**31}
    taken = set(names.values())
    free = (number for number in itertools.count(1) if number not in taken)
    return {road: names.get(road) or next(free) for road in roads}, free


def _add_roads(
    root: Element, names: Mapping[Road, int], junctions: Mapping[int, Sequence[Road]]
) -> dict[Road, Element]:
    inside = {road: number for number, members in junctions.items() for road in members}
    meeting = {(road.links[end][0], -1 - end): inside[road] for road in inside for end in (0, -1)}
    elements = {}
    for road, name in names.items():
        facts = {"name": "", "length": road.shape.s[-1], "rule": "LHT" if road.left_hand else "RHT"}
        elements[road] = add(root, "road", id=name, junction=inside.get(road, -1), **facts)
        links = add(elements[road], "link")
        for tag, end, contact in (("predecessor", 0, "end"), ("successor", -1, "start")):
            if end in road.links:
                add(links, tag, elementType="road", elementId=names[road.links[end][0]], contactPoint=contact)
            elif (road, end) in meeting:
                add(links, tag, elementType="junction", elementId=meeting[road, end])
        _fill_road(elements[road], road)
    for number, members in junctions.items():
        junction = add(root, "junction", id=number, name="")
        for index, road in enumerate(members):
            source, first = road.links[0]
            joined = {"incomingRoad": names[source], "connectingRoad": names[road], "contactPoint": "start"}
            connection = add(junction, "connection", id=index, **joined)
            for place in range(len(road.lanes)):
                add(connection, "laneLink", **{"from": source.lane_id(first + place)}, to=road.lane_id(place))
    return elements


def _fill_road(element: Element, road: Road) -> None:
    """Adds all that follows a road's `<link>`."""
    shape, main = road.shape, min(road.lanes, key=lambda lane: not lane.for_vehicles)
    usual = "rural" if lane_tags(main).get("location") == "nonurban" else "town"
    setting = add(element, "type", s=0, type=terms.theirs(terms.ROAD_TYPES, main.use, usual))
    if all(lane.speed_limit == main.speed_limit for lane in road.lanes):
        _add_speed(setting, main)
    plan, knots = add(element, "planView"), shape.s[::SAMPLES]
    for s, size, cubic in zip(knots, np.diff(knots), shape.cubics, strict=False):
        heading = np.angle(cubic[1])
        geometry = add(plan, "geometry", s=s, x=cubic[0].real, y=cubic[0].imag, hdg=heading, length=size)
        local = np.r_[0, cubic[1:] * np.exp(-1j * heading)]
        named = zip(("aU", "bU", "cU", "dU", "aV", "bV", "cV", "dV"), (*local.real, *local.imag), strict=True)
        add(geometry, "paramPoly3", **dict(named), pRange="normalized")
    _add_profile(add(element, "elevationProfile"), "elevation", shape.s, shape.heights)
    if shape.roll.any():
        _add_profile(add(element, "lateralProfile"), "superelevation", shape.s, shape.roll, scale=5.0)
    lanes = add(element, "lanes")
    _add_profile(lanes, "laneOffset", shape.s, shape.offsets[road.inner_edge])
    section = add(lanes, "laneSection", s=0)
    sides = [add(section, tag) for tag in (("left", "center") if road.left_hand else ("center", "right"))]
    add_mark(add(sides[road.left_hand], "lane", id=0, type="none"), _mark(road, road.inner_edge))
    for place in range(len(road.lanes)):
        _add_lane(sides[not road.left_hand], road, place)


def _add_lane(parent: Element, road: Road, place: int) -> None:
    lane, shape = road.lanes[place], road.shape
    usual = terms.theirs(terms.LANE_TYPES, lane.use, "driving" if lane.for_vehicles else "none")
    kind = usual if lane.routable else "restricted"
    element = add(parent, "lane", id=road.lane_id(place), type=kind, level="false")
    links = add(element, "link")
    for end, (other, first) in sorted(road.links.items(), reverse=True):
        add(links, "successor" if end else "predecessor", id=other.lane_id(first + place))
    _add_profile(element, "width", shape.s, shape.offsets[place] - shape.offsets[place + 1])
    add_mark(element, _mark(road, place + (not road.left_hand)))
    _add_speed(element, lane, sOffset=0)
    add_user_data(element, id=lane.id, turn=lane.turn, use=lane.use, source=lane.source)
    add_user_data(element, confidence=f"{lane.confidence:.3f}", support=lane.support)
    # OpenDRIVE has no field for a centerline that is not the lane's middle, so that is kept as s and t.
    t = lateral(road.centerlines[place], shape.positions, shape.headings)[0]
    if np.abs(t - shape.offsets[place : place + 2].mean(axis=0)).max() >= _OFF_CENTRE:
        add_user_data(element, centerline=" ".join(f"{x:.2f}" for x in simplified(np.c_[shape.s, t]).flat))


def _mark(road: Road, edge: int) -> Mark:
    bound = road.lanes[edge - 1].right if edge else road.lanes[0].left
    if not 0 < edge < len(road.lanes):
        return Mark(bound.kind, bound.marking, bound.colour)
    changes = road.lanes[edge].left_neighbour is not None, road.lanes[edge - 1].right_neighbour is not None
    return Mark(bound.kind, bound.marking, bound.colour, changes)


def _add_speed(parent: Element, lane: Lane, **start: int) -> None:
    if lane.speed_limit:
        add(parent, "speed", **start, max=round(float(lane.speed_limit) * KMH, 3), unit="km/h")


def _add_profile(parent: Element, tag: str, s: Samples, values: Samples, scale: float = 1.0) -> None:
    """Straight pieces that stay within a centimetre of the values, times `scale`."""
    s, values = (simplified(np.c_[s, scale * values]) / [1, scale]).T
    for at, value, slope in zip(s, values, np.diff(values) / np.diff(s), strict=False):
        add(parent, tag, **{"sOffset" if tag == "width" else "s": at}, a=value, b=slope, c=0, d=0)


def _other_lines(vector_map: VectorMap, signals: Ids) -> Counter[str]:
    """Counts the lines that are not objects or signals, and that do not run along the lanes' bounds."""
    real = (bound for lane in vector_map.all_lanes for bound in lane.bounds if bound.kind != "virtual")
    bounds = shapely.STRtree([shapely.linestrings(bound.points) for bound in real])
    skipped = (*OBJECTS, CROSSING_MARK, "centerline", "virtual")
    lines = [line for line in vector_map.lines if line.class_name not in skipped and line.id not in signals]
    return Counter(
        f"{line.class_name} line(s)"
        for line in lines
        if len(set(bounds.query(shapely.points(line.points), "dwithin", 0.3)[0])) < len(line.points)
    )
