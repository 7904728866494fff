"""An OpenDRIVE road's crosswalks, stop lines, lights and signs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from csmap_jax.formats.hd.layers import metres
from csmap_jax.formats.hd.opendrive_roads import Road, Strip
from csmap_jax.formats.hd.opendrive_terms import number, user_data, word
from csmap_jax.formats.parsing import values
from csmap_jax.geometry.lanes import Curve, line_of, nearest_on
from csmap_jax.records import MapLine
from csmap_jax.records.maps import Rule

_STOP_LINE = "294"  # as a signal, in the German catalogue
_SIGN_WIDTH = 0.6  # metres, if none is given


def objects_of(road: Road) -> Iterator[tuple[str, MapLine]]:
    """Crosswalks and stop lines by id: their outline, or else the rectangle of their length and width."""
    for item in road.element.iterfind("objects/object"):
        is_stop = any("stopline" in values.key(item.get(name, "")) for name in ("name", "subtype"))
        if not is_stop and word(item, "type") != "crosswalk":
            continue
        corners = [_pose(road, corner)[0] for corner in item.iter("cornerRoad")]
        local = [[number(corner, axis, 0.0) for axis in "uvz"] for corner in item.iter("cornerLocal")]
        if not corners and not local:
            u, v = number(item, "length", 0.0) / 2, number(item, "width", 0.0) / 2
            ends = [[u, 0, 0], [-u, 0, 0]] if u > v else [[0, v, 0], [0, -v, 0]]
            local = ends if is_stop else [[u, v, 0], [-u, v, 0], [-u, -v, 0], [u, -v, 0]]
        curve = np.vstack([*corners, placed(local, *_pose(road, item))])
        if not is_stop and np.abs(curve[0] - curve[-1]).max() > 1e-6:
            curve = np.vstack([curve, curve[:1]])
        if len(curve) > (1 if is_stop else 3) and np.ptp(curve[:, :2], axis=0).any():
            yield word(item, "id"), _line("stop_line" if is_stop else "ped_crossing", curve, item)


def signals_of(
    roads: Iterable[Road], strips: Sequence[Strip], objects: Mapping[str, MapLine]
) -> tuple[list[MapLine], list[Rule]]:
    """A line for each signal, and a rule for each light and sign. `strips` has that of each lane."""
    lines, rules, obeying = [], [], defaultdict(list)
    for lane, strip in enumerate(strips):
        for name in {word(x, "id") for x in strip.road.element.iterfind("signals/*") if _holds_for(x, strip)}:
            obeying[name].append(lane)
    for road, signal in ((one, x) for one in roads for x in one.element.iterfind("signals/signal")):
        lanes = tuple(obeying[word(signal, "id")])
        if word(signal, "type") != _STOP_LINE:
            lines.append(face := _face(road, signal))
            named = (word(x, "elementId") for x in signal.iterfind("reference[@elementType='object']"))
            stops = [("ref_line", "way", str(objects[name].id)) for name in named if name in objects]
            if lanes:
                rules.append(Rule(face.class_name, lanes, (("refers", "way", str(face.id)), *stops[:1])))
        elif own := [strips[n] for n in lanes if strips[n].road is road]:
            ends = [nearest_on(bound.xyz, _pose(road, signal)[0]) for bound in (own[0].left, own[-1].right)]
            lines.append(_line("stop_line", np.array(ends), signal))
    return lines, rules


def placed(local: Any, place: np.ndarray, heading: float) -> Curve:
    """Points in the frame of a place and a heading, in the frame that those are given in."""
    cos, sin = np.cos(heading), np.sin(heading)
    return metres(place + np.reshape(local, (-1, 3)) @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])


def _holds_for(signal: Element, strip: Strip) -> bool:
    s = min(max(number(signal, "s", 0.0), 1e-3), strip.road.length - 1e-3)
    if not (strip.driven and strip.span[0] < s <= strip.span[1]):
        return False
    ranges = [sorted(number(x, end) for end in ("fromLane", "toLane")) for x in signal.findall("validity")]
    if ranges:
        return any(low <= strip.key <= high for low, high in ranges)
    return {"+": 1, "-": -1}.get(word(signal, "orientation")) in (None, *strip.directions)


def _face(road: Road, signal: Element) -> MapLine:
    """The signal's lower edge, from left to right as its traffic sees it, with Lanelet2's subtype."""
    place, heading = _pose(road, signal)
    heading += number(signal, "hOffset", 0.0) + np.pi * (word(signal, "orientation") == "-")
    for stated in signal.findall("positionInertial"):
        place, heading = np.array([number(stated, axis) for axis in "xyz"]), number(stated, "hdg", heading)
    half, light = (number(signal, "width", 0.0) or _SIGN_WIDTH) / 2, word(signal, "dynamic") == "yes"
    country = word(signal, "country").replace("opendrive", "") or "de"
    sign = f"{country}{word(signal, 'type')}-{word(signal, 'subtype')}".removesuffix("--1").rstrip("-")
    usual = "red_yellow_green" if light else "stop_sign" if sign == "de206" else sign
    height = number(signal, "height", 0.0) or None
    own = {"subtype": user_data(signal).get("subtype", usual), "height": height}
    face = placed([[0, half, 0], [0, -half, 0]], place, heading)
    return _line("traffic_light" if light else "traffic_sign", face, signal, properties=own)


def _pose(road: Road, element: Element) -> tuple[np.ndarray, float]:
    """The position of an element's s, t and zOffset, and its heading."""
    s, lift = np.array([number(element, "s")]), [0, 0, number(element, "zOffset", 0.0)]
    heading = road.reference_line(s)[1][0] + number(element, "hdg", 0.0)
    return road.surface(s, number(element, "t", 0.0))[0] + lift, heading


def _line(name: str, curve: Curve, element: Element, **fields: Any) -> MapLine:
    own = user_data(element)
    fields |= {"source": "generated"} if own.get("source") == "generated" else {}
    return line_of(name, curve, id=own.get("id") or f"{element.tag} {word(element, 'id')}", **fields)
