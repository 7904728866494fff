"""Crossings and stop lines as OpenDRIVE's objects, and lights and signs as its signals."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import shapely

from csmap_jax.formats.export.opendrive_curves import columns, planar
from csmap_jax.formats.export.opendrive_roads import Road
from csmap_jax.formats.hd.lanelet2_tags import line_tags
from csmap_jax.formats.hd.opendrive_terms import add, add_user_data
from csmap_jax.geometry.lanes import Curve, nearest_on, simplified
from csmap_jax.geometry.levels import apart
from csmap_jax.records import MapLine, VectorMap

Ids = dict[str | None, int]  # the id in the file for that of each line
OBJECTS = {"ped_crossing": ("crosswalk", "Crosswalk"), "stop_line": ("roadMark", "StopLine")}
_SIGNALS = ("traffic_light", "traffic_sign", "speed_limit")
_HELD_OTHERWISE = ("speed_limit", "crosswalk", "road_marking", "regulatory_element")  # by lanes or objects
_REACH = 15.0  # metres beyond the nearest road, within which another may hold an object
_LIGHT = "1000001"  # OpenDRIVE's type of a light with three lamps


def add_objects(roads: Mapping[Road, Element], lines: Sequence[MapLine], ids: Iterator[int]) -> Ids:
    listed, made = list(roads), {}
    tree = shapely.STRtree([shapely.linestrings(columns(road.shape.positions)) for road in listed])
    for line in (line for line in lines if line.class_name in OBJECTS):
        centre = shapely.points((curve := simplified(line.xyz)).mean(axis=0))
        near = tree.query(centre, "dwithin", tree.query_nearest(centre, return_distance=True)[1][0] + _REACH)
        s, local = _beside(road := min((listed[n] for n in near), key=partial(_cost, curve)), curve)
        t, (length, width, _) = local[:, 1].mean(), np.ptp(local, axis=0)
        made[line.id], (kind, name) = next(ids), OBJECTS[line.class_name]
        place = dict(s=s, t=t, zOffset=0, hdg=0, orientation="none", length=length, width=width)
        item = add(_child(roads[road], "objects"), "object", id=made[line.id], type=kind, name=name, **place)
        # CARLA reads only an outline that is not inside <outlines>, and ends it at a repeated corner.
        outline = add(item, "outline", closed=str(np.array_equal(curve[0], curve[-1])).lower())
        for u, v, z in local - [0, t, t * np.sin(np.interp(s, road.shape.s, road.shape.roll))]:
            add(outline, "cornerLocal", u=u, v=v, z=z, height=0)
        add_user_data(item, id=line.id, source=line.source == "generated" and line.source)
    return made


def _cost(curve: Curve, road: Road) -> tuple[bool, float]:
    """An object's road is the nearest on its level. A lane offset counts too, since CARLA adds that to t."""
    s, local = _beside(road, curve.mean(axis=0, keepdims=True))
    offset = np.interp(s, road.shape.s, road.shape.offsets[road.inner_edge])
    return bool(apart(local[0, 2])), abs(planar(local[0])) + _REACH * abs(offset)


def _beside(road: Road, curve: Curve) -> tuple[float, Curve]:
    """The s at which a road is nearest to a curve's middle, and the curve in the road's frame there."""
    shape = road.shape
    s = nearest_on(columns(shape.positions, shape.s), curve.mean(axis=0))[2]
    position, heading = np.interp(s, shape.s, shape.positions), np.interp(s, shape.s, shape.headings)
    rise = curve[:, 2] - np.interp(s, shape.s, shape.heights)
    return s, columns((planar(curve) - position) * abs(heading) / heading, rise)


def add_signals(
    roads: Mapping[Road, Element], vector_map: VectorMap, objects: Ids, ids: Iterator[int]
) -> tuple[Ids, Counter[str]]:
    """Returns the signals, and counts the rules that became none."""
    lines = {("way", line.id): line for line in vector_map.lines if line.class_name != "ped_crossing"}
    places = {n: (road, road.lane_id(at)) for road in roads for at, n in enumerate(road.numbers)}
    made, lost = Ids(), Counter[str]()
    for rule in vector_map.rules:
        parts, obeying = defaultdict(list), defaultdict(list)
        for role, kind, name in (member for member in rule.members if member[1:] in lines):
            parts[role].append(lines[kind, name])
        for road, key in (places[number] for number in rule.lanes):
            obeying[road].append(key)
        if rule.kind not in _SIGNALS or not parts["refers"] or not obeying:
            lost[f"{rule.kind} relation(s)"] += rule.kind not in _HELD_OTHERWISE
            continue
        stop = next(iter(parts["ref_line"]), None)
        for face, (road, keys) in itertools.product(parts["refers"], obeying.items()):
            parent, first = _child(roads[road], "signals"), face.id not in made
            made[face.id] = next(ids) if first else made[face.id]
            s = _beside(road, stop.xyz)[0] if stop else road.shape.s[-1]
            own = {"id": made[face.id], "s": s, "t": 0, "orientation": "+"}
            own |= _kind(face, road) if first else {}
            item = add(parent, "signal" if first else "signalReference", **own)
            for key in keys:
                add(item, "validity", fromLane=key, toLane=key)
            if first and stop and stop.id in objects:
                add(item, "reference", elementType="object", elementId=objects[stop.id], type="stopline")
            if first:  # A signal applies at its s, but may stand beyond the road's end.
                (x, y, z), across = face.xyz.mean(axis=0), planar(face.points[-1] - face.points[0])
                add(item, "positionInertial", x=x, y=y, z=z, hdg=np.angle(1j * across))
                add_user_data(item, id=face.id, subtype=line_tags(face).get("subtype"))
            parent[:] = sorted(parent, key=lambda child: child.tag)
    return made, lost


def _kind(face: MapLine, road: Road) -> dict[str, Any]:
    """The attributes that describe a signal."""
    tags, light = line_tags(face), face.class_name == "traffic_light"
    sign = re.fullmatch(r"([a-z]{2})(\d+)(?:-(\d+))?", tags.get("subtype", "").replace("stop_sign", "de206"))
    country, kind, value = sign.groups("-1") if sign else ("de", _LIGHT if light else "-1", "-1")
    height = re.fullmatch(r"\d+(\.\d*)?", tags.get("height", ""))
    _, t, z = _beside(road, face.xyz)[1].mean(axis=0)
    size = {"width": abs(planar(face.points[-1] - face.points[0])), "height": height[0] if height else 0}
    named = {"name": face.class_name, "dynamic": "yes" if light else "no", "country": country.upper()}
    return named | {"type": kind, "subtype": value} | size | {"t": t, "zOffset": max(z, 0.0)}


def _child(road: Element, tag: str) -> Element:
    found = road.find(tag)
    return add(road, tag) if found is None else found
