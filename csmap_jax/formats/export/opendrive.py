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

from csmap_jax.formats.export.opendrive_lanes import add, add_user_data, fill_road, lane_id
from csmap_jax.formats.export.opendrive_objects import OBJECTS, add_objects, add_signals
from csmap_jax.formats.export.opendrive_roads import Road, road_network
from csmap_jax.formats.export.publishing import published, warn_of_losses
from csmap_jax.formats.hd.lanelet2_tags import CROSSING_MARK
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import write_file
from csmap_jax.geometry.map_transform import transformed
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.records import VectorMap
from csmap_jax.records.lanes import VEHICLE_USES, Lane

VERSION = 2
_LARGEST = 100_000.0  # Metres. CARLA computes in float32, so larger coordinates get an offset.
_ONCOMING = 12.0  # Metres within which a lane is the other direction of the same street.


def write_opendrive(
    path: PathLike,
    vector_map: VectorMap,
    *old,
    with_guesses: bool | None = False,
    counting_losses: bool = False,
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
    if old:
        vector_map = VectorMap(lanes=vector_map, georeference=old[0])
    vector_map = published(vector_map, with_guesses).keeping_lanes(lambda lane: lane.use != "crosswalk")
    assert vector_map.lanes is not None
    if not (driven := [lane for lane in vector_map.lanes.lanes if lane.use in VEHICLE_USES]):
        return False
    left_hand = vector_map.lanes.left_hand_traffic
    left_hand = _keeps_left(driven) if left_hand is None else left_hand
    root = Element("OpenDRIVE")
    offset = _add_header(root, vector_map, np.concatenate([lane.centerline for lane in driven]))
    vector_map = transformed(vector_map, lambda points: points - offset)
    assert vector_map.lanes is not None
    ordinary, junctions = road_network(vector_map.lanes.lanes)
    names, ids = _names([*ordinary, *itertools.chain(*junctions)])
    roads = _add_roads(root, names, {next(ids): members for members in junctions}, left_hand)
    objects = add_objects(roads, vector_map.lines, ids)
    signals, lost = add_signals(roads, vector_map, objects, ids, left_hand)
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
    oncoming = (headings[one] * headings[other]).sum(axis=1) < -0.95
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
    add_user_data(header, {"version": VERSION, "city": vector_map.city})
    return offset


def _names(roads: Sequence[Road]) -> tuple[dict[Road, int], Iterator[int]]:
    """A road's id is that of its first lane if CARLA can hold it. Also returns the ids that are left."""
    wanted = {str(road.lanes[0].id): road for road in reversed(roads)}
    names = {
        road: int(x) for x, road in wanted.items() if re.fullmatch("[1-9][0-9]{0,9}", x) and int(x) < 2**31
    }
    taken = set(names.values())
    free = (number for number in itertools.count(1) if number not in taken)
    return {road: names.get(road) or next(free) for road in roads}, free


def _add_roads(
    root: Element, names: Mapping[Road, int], junctions: Mapping[int, Sequence[Road]], left_hand: bool
) -> dict[Road, Element]:
    inside = {road: number for number, members in junctions.items() for road in members}
    meeting = {
        (other, -1 - end): number for road, number in inside.items() for end, (other, _) in road.links.items()
    }
    elements = {}
    for road, name in names.items():
        facts = {
            "length": road.shape.s[-1],
            "junction": inside.get(road, -1),
            "rule": "LHT" if left_hand else "RHT",
        }
        elements[road] = add(root, "road", id=name, name="", **facts)
        links = add(elements[road], "link")
        for tag, end, contact in (("predecessor", 0, "end"), ("successor", -1, "start")):
            if end in road.links:
                add(links, tag, elementType="road", elementId=names[road.links[end][0]], contactPoint=contact)
            elif (road, end) in meeting:
                add(links, tag, elementType="junction", elementId=meeting[road, end])
        fill_road(elements[road], road, left_hand)
    for number, members in junctions.items():
        junction = add(root, "junction", id=number, name="")
        for index, road in enumerate(members):
            source, first = road.links[0]
            joined = {"incomingRoad": names[source], "connectingRoad": names[road], "contactPoint": "start"}
            connection = add(junction, "connection", id=index, **joined)
            for place in range(len(road.lanes)):
                ends = {
                    "from": lane_id(source, first + place, left_hand),
                    "to": lane_id(road, place, left_hand),
                }
                add(connection, "laneLink", **ends)
    return elements


def _other_lines(vector_map: VectorMap, signals: set[str | None]) -> Counter[str]:
    """Counts the lines that are not objects or signals, and that do not run along the lanes' bounds."""
    lanes = vector_map.lanes.lanes if vector_map.lanes else ()
    bounds = shapely.STRtree(
        [
            shapely.linestrings(b.points)
            for lane in lanes
            for b in (lane.left, lane.right)
            if b.kind != "virtual"
        ]
    )
    skipped = (*OBJECTS, CROSSING_MARK, "centerline", "virtual")
    lines = [line for line in vector_map.lines if line.class_name not in skipped and line.id not in signals]
    return Counter(
        f"{line.class_name} line(s)"
        for line in lines
        if len(set(bounds.query(shapely.points(line.points), "dwithin", 0.3)[0])) < len(line.points)
    )
