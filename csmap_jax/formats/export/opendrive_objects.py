"""Crossings and stop lines as OpenDRIVE's objects, and lights and signs as its signals."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from xml.etree.ElementTree import Element

import numpy as np
import shapely

from csmap_jax.formats.export.opendrive_lanes import add, add_user_data, lane_id
from csmap_jax.formats.export.opendrive_roads import Road
from csmap_jax.formats.hd.lanelet2_tags import line_tags
from csmap_jax.geometry.lanes import HEADROOM, curve_of, located, simplified
from csmap_jax.geometry.polyline import arc_length
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.maps import Rule

OBJECTS = {"ped_crossing": ("crosswalk", "Crosswalk"), "stop_line": ("roadMark", "StopLine")}
_LIGHT = "1000001"  # OpenDRIVE's type of a light with three lamps


def add_objects(
    roads: Mapping[Road, Element], lines: Sequence[MapLine], ids: Iterator[int]
) -> dict[str | None, int]:
    """Puts each line on the nearest road of its level. Returns the objects' ids by those of the lines."""
    listed = list(roads)
    tree, made = shapely.STRtree([shapely.linestrings(_middle(road)) for road in listed]), {}
    for line in (line for line in lines if line.class_name in OBJECTS):
        curve = simplified(curve_of(line))
        centre = shapely.points(curve[:, :2].mean(axis=0))
        reach = tree.query_nearest(centre, return_distance=True)[1][0] + 10
        near = [
            (listed[n], *_station(listed[n], curve.mean(axis=0)))
            for n in sorted(tree.query(centre, "dwithin", reach))
        ]
        road, s, origin, heading, level = min(
            near,
            key=lambda x: (
                abs(curve[0, 2] - x[4]) > HEADROOM,
                abs(complex(*curve[:, :2].mean(axis=0)) - x[2]),
            ),
        )
        local, (kind, name) = (curve[:, :2] @ [1, 1j] - origin) / heading, OBJECTS[line.class_name]
        made[line.id], t = next(ids), local.imag.mean()
        size = {"length": np.ptp(local.real), "width": np.ptp(local.imag), "orientation": "none"}
        item = add(
            _child(roads[road], "objects"),
            "object",
            id=made[line.id],
            type=kind,
            name=name,
            s=s,
            t=t,
            zOffset=0,
            hdg=0,
            **size,
        )
        level += t * np.sin(np.interp(s, road.shape.s, road.shape.roll))
        # CARLA reads only an outline that is not inside <outlines>, and ends it at a repeated corner.
        outline = add(item, "outline", closed=str(np.array_equal(curve[0], curve[-1])).lower())
        for point, z in zip(local - 1j * t, curve[:, 2] - level, strict=True):
            add(outline, "cornerLocal", u=point.real, v=point.imag, z=z, height=0)
        add_user_data(item, {"id": line.id, "source": line.source == "generated" and line.source})
    return made


def add_signals(
    roads: Mapping[Road, Element],
    vector_map: VectorMap,
    objects: Mapping[str | None, int],
    ids: Iterator[int],
    left_hand: bool,
) -> tuple[set[str | None], Counter[str]]:
    """Returns the ids of the lines that became signals, and counts the rules that did not."""
    lines = {line.id: line for line in vector_map.lines if line.class_name != "ped_crossing"}
    holding = defaultdict(list)
    for road in roads:
        for place, number in enumerate(road.numbers):
            holding[number].append((road, place))
    made, lost = dict[str | None, int](), Counter[str]()
    for rule in vector_map.rules:
        faces, stops = (_members(rule, role, lines) for role in ("refers", "ref_line"))
        obeying = defaultdict(list)
        for road, place in (pair for number in rule.lanes for pair in holding[number]):
            obeying[road].append(lane_id(road, place, left_hand))
        if rule.kind not in ("traffic_light", "traffic_sign", "speed_limit") or not faces or not obeying:
            restated = rule.kind in ("speed_limit", "crosswalk", "road_marking", "regulatory_element")
            lost[f"{rule.kind} relation(s)"] += not restated
            continue
        for face, (road, lanes) in ((face, pair) for face in faces for pair in obeying.items()):
            s = _station(road, curve_of(stops[0]).mean(axis=0))[0] if stops else road.shape.s[-1]
            parent = _child(roads[road], "signals")
            if face.id in made:
                item = add(parent, "signalReference", s=s, t=0, id=made[face.id], orientation="+")
            else:
                made[face.id] = next(ids)
                item = _signal(face, made[face.id], road, s)
                for stop in (objects[stop.id] for stop in stops[:1] if stop.id in objects):
                    item.insert(
                        0,
                        add(Element(""), "reference", elementType="object", elementId=stop, type="stopline"),
                    )
                parent.insert(len(parent.findall("signal")), item)
            for key in lanes:
                item.insert(0, add(Element(""), "validity", fromLane=key, toLane=key))
    return set(made), lost


def _signal(face: MapLine, number: int, road: Road, s: float) -> Element:
    """It applies at `s`, and stands at its `positionInertial`, which may be beyond the road's end."""
    tags, curve = line_tags(face), curve_of(face)
    (x, y, z), across = curve.mean(axis=0), complex(*curve[-1, :2] - curve[0, :2])
    _, origin, heading, level = _station(road, curve.mean(axis=0))
    light, subtype = face.class_name == "traffic_light", tags.get("subtype", "")
    sign = re.fullmatch(r"([a-z]{2})(\d+)(?:-(\d+))?", "de206" if subtype == "stop_sign" else subtype)
    country, kind, value = ("de", _LIGHT, None) if light else sign.groups() if sign else ("de", "-1", None)
    height = tags.get("height", "0")
    item = add(
        Element(""),
        "signal",
        id=number,
        name=face.class_name,
        s=s,
        t=((complex(x, y) - origin) / heading).imag,
        zOffset=max(z - level, 0.0),
        dynamic="yes" if light else "no",
        orientation="+",
        country=country.upper(),
        type=kind,
        subtype=value or "-1",
        width=abs(across),
        height=height if re.fullmatch(r"\d+(\.\d*)?", height) else 0,
    )
    add(item, "positionInertial", x=x, y=y, z=z, hdg=np.angle(1j * across))
    add_user_data(item, {"id": face.id, "subtype": subtype})
    return item


def _members(rule: Rule, role: str, lines: Mapping[str | None, MapLine]) -> list[MapLine]:
    return [lines[name] for *what, name in rule.members if what == [role, "way"] and name in lines]


def _middle(road: Road) -> np.ndarray:
    return np.column_stack([road.shape.positions.real, road.shape.positions.imag])


def _station(road: Road, point: np.ndarray) -> tuple[float, complex, complex, float]:
    """The s at which the road is nearest to a point, and its position, heading and height there."""
    shape, middle = road.shape, _middle(road)
    s = np.interp(located(point[:2], middle), arc_length(middle), shape.s)
    position, heading, height = (
        np.interp(s, shape.s, x) for x in (shape.positions, shape.headings, shape.heights)
    )
    return s, position, heading / abs(heading), height


def _child(road: Element, tag: str) -> Element:
    found = road.find(tag)
    return add(road, tag) if found is None else found
