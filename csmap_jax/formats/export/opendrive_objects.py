"""Crossings and stop lines as OpenDRIVE's objects, and lights and signs as its signals."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import shapely

from csmap_jax.formats.export.opendrive_lanes import add, add_user_data, attributes, lane_id
from csmap_jax.formats.export.opendrive_roads import Road
from csmap_jax.formats.hd.lanelet2_tags import line_tags
from csmap_jax.geometry.lanes import HEADROOM, curve_of, located, simplified
from csmap_jax.geometry.polyline import arc_length
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.maps import Rule

Objects = Mapping[str | None, int]  # the id in the file for that of each line
OBJECTS = {"ped_crossing": ("crosswalk", "Crosswalk"), "stop_line": ("roadMark", "StopLine")}
_SIGNALS = ("traffic_light", "traffic_sign", "speed_limit")
_HELD_OTHERWISE = ("speed_limit", "crosswalk", "road_marking", "regulatory_element")  # by lanes or objects
_REACH = 15.0  # metres beyond the nearest road, within which another may hold an object
_LIGHT = "1000001"  # OpenDRIVE's type of a light with three lamps


class _Station(NamedTuple):
    """Where a road is nearest to a point."""

    s: float
    position: complex
    heading: complex
    height: float

    def local(self, points: np.ndarray) -> np.ndarray:
        """Ahead + i left."""
        return (points[..., :2] @ [1, 1j] - self.position) / self.heading


def add_objects(
    roads: Mapping[Road, Element], lines: Sequence[MapLine], ids: Iterator[int], left_hand: bool
) -> Objects:
    listed, made = list(roads), {}
    tree = shapely.STRtree([shapely.linestrings(_middle(road)) for road in listed])
    for line in (line for line in lines if line.class_name in OBJECTS):
        curve = simplified(curve_of(line))
        centre = curve.mean(axis=0)
        road, at = _host(listed, tree, centre, left_hand)
        local, t = at.local(curve), at.local(centre).imag
        made[line.id], (kind, name) = next(ids), OBJECTS[line.class_name]
        place = {"s": at.s, "t": t, "zOffset": 0, "hdg": 0, "orientation": "none"}
        size = {"length": np.ptp(local.real), "width": np.ptp(local.imag)}
        item = add(
            _child(roads[road], "objects"), "object", id=made[line.id], type=kind, name=name, **place, **size
        )
        # CARLA reads only an outline that is not inside <outlines>, and ends it at a repeated corner.
        outline = add(item, "outline", closed=str(np.array_equal(curve[0], curve[-1])).lower())
        level = at.height + t * np.sin(np.interp(at.s, road.shape.s, road.shape.roll))
        for point, z in zip(local, curve[:, 2], strict=True):
            add(outline, "cornerLocal", u=point.real, v=point.imag - t, z=z - level, height=0)
        add_user_data(item, {"id": line.id, "source": line.source == "generated" and line.source})
    return made


def _host(
    roads: Sequence[Road], tree: shapely.STRtree, centre: np.ndarray, left_hand: bool
) -> tuple[Road, _Station]:
    """The nearest road on an object's level. A lane offset counts against it, since CARLA adds that to t."""

    def cost(road: Road) -> tuple[bool, float]:
        at = _station(road, centre)
        offset = np.interp(at.s, road.shape.s, road.shape.offsets[-1 if left_hand else 0])
        return abs(centre[2] - at.height) > HEADROOM, abs(at.local(centre)) + _REACH * abs(offset)

    reach = tree.query_nearest(shapely.points(centre), return_distance=True)[1][0] + _REACH
    road = min((roads[n] for n in tree.query(shapely.points(centre), "dwithin", reach)), key=cost)
    return road, _station(road, centre)


def add_signals(
    roads: Mapping[Road, Element],
    vector_map: VectorMap,
    objects: Objects,
    ids: Iterator[int],
    left_hand: bool,
) -> tuple[Objects, Counter[str]]:
    """Returns the signals, and counts the rules that became none."""
    lines = {line.id: line for line in vector_map.lines if line.class_name != "ped_crossing"}
    places = {n: (road, lane_id(road, at, left_hand)) for road in roads for at, n in enumerate(road.numbers)}
    made, lost = dict[str | None, int](), Counter[str]()
    for rule in vector_map.rules:
        faces, stops = (_members(rule, role, lines) for role in ("refers", "ref_line"))
        obeying = defaultdict(list)
        for road, key in (places[number] for number in rule.lanes):
            obeying[road].append(key)
        if rule.kind not in _SIGNALS or not faces or not obeying:
            lost[f"{rule.kind} relation(s)"] += rule.kind not in _HELD_OTHERWISE
            continue
        for face, (road, keys) in itertools.product(faces, obeying.items()):
            s = _station(road, curve_of(stops[0]).mean(axis=0)).s if stops else road.shape.s[-1]
            parent = _child(roads[road], "signals")
            first = face.id not in made
            made[face.id] = next(ids) if first else made[face.id]
            item = add(
                parent, "signal" if first else "signalReference", id=made[face.id], s=s, t=0, orientation="+"
            )
            for key in keys:
                add(item, "validity", fromLane=key, toLane=key)
            if first and stops and stops[0].id in objects:
                add(item, "reference", elementType="object", elementId=objects[stops[0].id], type="stopline")
            if first:
                _describe(item, face, road)
            parent[:] = sorted(parent, key=lambda child: child.tag)
    return made, lost


def _describe(signal: Element, face: MapLine, road: Road) -> None:
    """A signal applies at its s, and stands at its `positionInertial`, which may be beyond the road's end."""
    tags, curve = line_tags(face), curve_of(face)
    centre, across = curve.mean(axis=0), complex(*curve[-1, :2] - curve[0, :2])
    light, subtype, at = face.class_name == "traffic_light", tags.get("subtype", ""), _station(road, centre)
    sign = re.fullmatch(r"([a-z]{2})(\d+)(?:-(\d+))?", "de206" if subtype == "stop_sign" else subtype)
    country, kind, value = sign.groups("-1") if sign else ("de", _LIGHT if light else "-1", "-1")
    height = re.fullmatch(r"\d+(\.\d*)?", tags.get("height", ""))
    signal.attrib |= attributes(
        name=face.class_name, dynamic="yes" if light else "no", country=country.upper()
    )
    signal.attrib |= attributes(
        type=kind, subtype=value, width=abs(across), height=height[0] if height else 0
    )
    signal.attrib |= attributes(t=at.local(centre).imag, zOffset=max(centre[2] - at.height, 0.0))
    add(signal, "positionInertial", x=centre[0], y=centre[1], z=centre[2], hdg=np.angle(1j * across))
    add_user_data(signal, {"id": face.id, "subtype": subtype})


def _members(rule: Rule, role: str, lines: Mapping[str | None, MapLine]) -> list[MapLine]:
    return [lines[name] for *what, name in rule.members if what == [role, "way"] and name in lines]


def _middle(road: Road) -> np.ndarray:
    return np.column_stack([road.shape.positions.real, road.shape.positions.imag])


def _station(road: Road, point: np.ndarray) -> _Station:
    shape, middle = road.shape, _middle(road)
    s = np.interp(located(point[:2], middle), arc_length(middle), shape.s)
    position, heading = np.interp(s, shape.s, shape.positions), np.interp(s, shape.s, shape.headings)
    return _Station(s, position, heading / abs(heading), np.interp(s, shape.s, shape.heights))


def _child(road: Element, tag: str) -> Element:
    found = road.find(tag)
    return add(road, tag) if found is None else found
