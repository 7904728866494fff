"""An OpenDRIVE road's crosswalks, stop lines, lights and signs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from csmap_jax.formats.hd.layers import metres
from csmap_jax.formats.hd.opendrive_curves import number, reference_line, surface
from csmap_jax.formats.hd.opendrive_roads import Strip
from csmap_jax.formats.hd.opendrive_terms import user_data, word
from csmap_jax.formats.parsing import values
from csmap_jax.geometry.lanes import Curve, curve_of, located
from csmap_jax.geometry.polyline import interpolate
from csmap_jax.records import MapLine
from csmap_jax.records.maps import Rule

_STOP_LINE = "294"  # as a signal, in the German catalogue
_SIGN_WIDTH = 0.6  # metres, if none is given


def objects_of(road: Element) -> Iterator[tuple[str, MapLine]]:
    """Crosswalks and stop lines by id: their outline, or else the rectangle of their length and width."""
    for item in road.iterfind("objects/object"):
        is_stop = any("stopline" in values.key(item.get(name, "")) for name in ("name", "subtype"))
        if not is_stop and word(item, "type") != "crosswalk":
            continue
        corners = [_on_road(road, corner)[0] for corner in item.iter("cornerRoad")]
        local = [[metres(number(corner, axis, 0.0)) for axis in "uvz"] for corner in item.iter("cornerLocal")]
        if not corners and not local:
            u, v = metres(number(item, "length", 0.0)) / 2, metres(number(item, "width", 0.0)) / 2
            ends = [[u, 0, 0], [-u, 0, 0]] if u > v else [[0, v, 0], [0, -v, 0]]
            local = ends if is_stop else [[u, v, 0], [-u, v, 0], [-u, -v, 0], [u, -v, 0]]
        place, heading = _on_road(road, item)
        turned = _placed(local, place, heading + number(item, "hdg", 0.0))
        curve = np.vstack([np.reshape(corners, (-1, 3)), turned])
        if not is_stop and not np.allclose(curve[0], curve[-1], rtol=0, atol=1e-6):
            curve = np.vstack([curve, curve[:1]])
        if len(curve) > (1 if is_stop else 3) and np.ptp(curve[:, :2], axis=0).any():
            yield word(item, "id"), _line("stop_line" if is_stop else "ped_crossing", curve, item)


def signals_of(
    root: Element, strips: Sequence[Strip], objects: Mapping[str, MapLine]
) -> tuple[list[MapLine], list[Rule]]:
    """A line for each signal, and a rule for each light and sign. `strips` has that of each lane."""
    obeying = defaultdict(list)
    for lane, strip in enumerate(strips):
        for name in {word(x, "id") for x in strip.road.iterfind("signals/*") if _holds_for(x, strip)}:
            obeying[name].append(lane)
    lines, rules = [], []
    signals = [(road, signal) for road in root.iterfind("road") for signal in road.iterfind("signals/signal")]
    for road, signal in signals:
        lanes = tuple(obeying[word(signal, "id")])
        if word(signal, "type") != _STOP_LINE:
            lines.append(face := _face(road, signal))
            stops = (
                objects.get(word(x, "elementId")) for x in signal.iterfind("reference[@elementType='object']")
            )
            members = [("refers", "way", str(face.id)), *(("ref_line", "way", str(x.id)) for x in stops if x)]
            rules += [Rule(face.class_name, lanes, tuple(members[:2]))] if lanes else []
        elif edges := [_edges_at(strips[n], number(signal, "s")) for n in lanes if strips[n].road is road]:
            lines.append(_line("stop_line", np.array([edges[0][0], edges[-1][1]]), signal))
    return lines, rules


def _holds_for(signal: Element, strip: Strip) -> bool:
    s = np.clip(number(signal, "s", 0.0), 1e-3, number(strip.road, "length") - 1e-3)
    if not (strip.driven and strip.span[0] < s <= strip.span[1]):
        return False
    ranges = [sorted(number(x, end) for end in ("fromLane", "toLane")) for x in signal.iterfind("validity")]
    if ranges:
        return any(low <= strip.key <= high for low, high in ranges)
    ways = {"+": {1}, "-": {-1}}.get(word(signal, "orientation"), {1, -1})
    return not ways.isdisjoint(strip.directions)


def _edges_at(strip: Strip, s: float) -> Curve:
    middle = surface(strip.road, np.array([s]), np.zeros(1))[:, :2]
    return np.vstack([interpolate(curve_of(b), located(middle, b.points)) for b in (strip.left, strip.right)])


def _face(road: Element, signal: Element) -> MapLine:
    """The signal's lower edge, from left to right as its traffic sees it, with Lanelet2's subtype."""
    place, heading = _on_road(road, signal)
    heading += number(signal, "hOffset", 0.0) + np.pi * (word(signal, "orientation") == "-")
    if (stated := signal.find("positionInertial")) is not None:
        place = np.array([metres(number(stated, axis)) for axis in "xyz"])
        heading = number(stated, "hdg", heading)
    half = (metres(number(signal, "width", 0.0)) or _SIGN_WIDTH) / 2
    light, country = word(signal, "dynamic") == "yes", word(signal, "country").replace("opendrive", "")
    sign = f"{country or 'de'}{word(signal, 'type')}-{word(signal, 'subtype')}".removesuffix("--1").rstrip(
        "-"
    )
    subtype = "red_yellow_green" if light else "stop_sign" if sign == "de206" else sign
    properties = {
        "subtype": user_data(signal).get("subtype", subtype),
        "height": number(signal, "height", 0.0) or None,
    }
    face = _placed([[0, half, 0], [0, -half, 0]], place, heading)
    return replace(_line("traffic_light" if light else "traffic_sign", face, signal), properties=properties)


def _on_road(road: Element, element: Element) -> tuple[np.ndarray, float]:
    """The position of an element's s, t and zOffset, and the road's heading there."""
    s, t = (np.array([metres(number(element, name))]) for name in "st")
    lift = [0, 0, metres(number(element, "zOffset", 0.0))]
    return surface(road, s, t)[0] + lift, reference_line(road, s)[1][0]


def _placed(local: list[list[float]], place: np.ndarray, heading: float) -> Curve:
    cos, sin = np.cos(heading), np.sin(heading)
    return place + np.reshape(local, (-1, 3)) @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]


def _line(name: str, curve: Curve, element: Element) -> MapLine:
    own = user_data(element)
    line = MapLine(
        name, curve[:, :2], heights=curve[:, 2], id=own.get("id") or f"{element.tag} {word(element, 'id')}"
    )
    return replace(line, source="generated") if own.get("source") == "generated" else line
