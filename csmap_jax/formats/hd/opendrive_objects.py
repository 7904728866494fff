"""An OpenDRIVE road's crosswalks, stop lines, lights and signs."""

from collections.abc import Iterator, Mapping, Sequence
from xml.etree.ElementTree import Element

import numpy as np

from csmap_jax.formats.hd.layers import metres
from csmap_jax.formats.hd.opendrive_curves import number, reference_line, surface
from csmap_jax.formats.hd.opendrive_roads import Strip
from csmap_jax.formats.hd.opendrive_terms import directions, user_data, word
from csmap_jax.formats.parsing import values
from csmap_jax.geometry.lanes import Curve, curve_of, located
from csmap_jax.geometry.polyline import interpolate
from csmap_jax.records import MapLine
from csmap_jax.records.maps import Rule

SIGN_TYPES = {"stop_sign": "206", "de206": "206", "de205": "205"}  # by Lanelet2's subtype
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
        curve = np.vstack(
            [np.reshape(corners, (-1, 3)), _placed(local, place, heading + number(item, "hdg", 0.0))]
        )
        if not is_stop and not np.allclose(curve[0], curve[-1], rtol=0, atol=1e-6):
            curve = np.vstack([curve, curve[:1]])
        if len(curve) > (1 if is_stop else 3) and np.ptp(curve[:, :2], axis=0).any():
            yield word(item, "id"), _line("stop_line" if is_stop else "ped_crossing", curve, item)


def signals_of(
    root: Element, strips: Sequence[Strip], objects: Mapping[str, MapLine]
) -> tuple[list[MapLine], list[Rule]]:
    """A line and a rule for each light and sign. `strips` has the strip of each lane of the map."""
    signals = {
        word(item, "id"): (road, item)
        for road in root.iterfind("road")
        for item in road.iterfind("signals/signal")
    }
    on_road: dict[Element, list[int]] = {}
    for index, strip in enumerate(strips):
        on_road.setdefault(strip.road, []).append(index)
    obeying: dict[str, list[int]] = {name: [] for name in signals}
    for road, lanes in on_road.items():
        for item in (item for item in road.iterfind("signals/*") if word(item, "id") in signals):
            obeying[word(item, "id")] += [lane for lane in lanes if _holds_for(item, strips[lane])]
    lines, rules = [], []
    for name, (road, signal) in signals.items():
        lanes, kind = tuple(dict.fromkeys(obeying[name])), word(signal, "type")
        if kind == _STOP_LINE:
            if edges := [
                _edges_at(strips[lane], number(signal, "s")) for lane in lanes if strips[lane].road is road
            ]:
                lines.append(_line("stop_line", np.array([edges[0][0], edges[-1][1]]), signal))
            continue
        light = word(signal, "dynamic") == "yes"
        subtype = (
            "stop_sign"
            if kind == "206"
            else f"{word(signal, 'country') or 'de'}{kind}".replace("opendrive", "de")
        )
        properties = {
            "subtype": user_data(signal).get("subtype") or ("red_yellow_green" if light else subtype)
        }
        properties |= {"height": signal.get("height", "")} if number(signal, "height", 0.0) else {}
        lines.append(
            line := _line(
                "traffic_light" if light else "traffic_sign", _face(road, signal), signal, properties
            )
        )
        stops = [
            objects.get(word(x, "elementId")) for x in signal.iterfind("reference[@elementType='object']")
        ]
        members = [("refers", "way", str(line.id)), *(("ref_line", "way", str(x.id)) for x in stops[:1] if x)]
        if lanes:
            rules.append(Rule(line.class_name, lanes, tuple(members)))
    return lines, rules


def _holds_for(signal: Element, strip: Strip) -> bool:
    ranges = [sorted(number(x, end) for end in ("fromLane", "toLane")) for x in signal.iterfind("validity")]
    ways = {"+": {1}, "-": {-1}}.get(word(signal, "orientation"), {1, -1})
    return (
        strip.carriageway
        and strip.span[0] - 1e-3
        <= np.clip(number(signal, "s"), 0, number(strip.road, "length"))
        <= strip.span[1] + 1e-3
        and (
            any(low <= strip.key <= high for low, high in ranges)
            if ranges
            else not ways.isdisjoint(directions(strip.road, strip.lane))
        )
    )


def _edges_at(strip: Strip, s: float) -> Curve:
    middle = surface(strip.road, np.array([s]), np.zeros(1))[:, :2]
    return np.vstack([interpolate(curve_of(b), located(middle, b.points)) for b in (strip.left, strip.right)])


def _face(road: Element, signal: Element) -> Curve:
    """The signal's lower edge, from left to right as its traffic sees it."""
    place, heading = _on_road(road, signal)
    heading += number(signal, "hOffset", 0.0) + np.pi * (word(signal, "orientation") == "-")
    if (stated := signal.find("positionInertial")) is not None:
        place, heading = (
            np.array([metres(number(stated, axis)) for axis in "xyz"]),
            number(stated, "hdg", heading),
        )
    half = (metres(number(signal, "width", 0.0)) or _SIGN_WIDTH) / 2
    return _placed([[0, half, 0], [0, -half, 0]], place, heading)


def _on_road(road: Element, element: Element) -> tuple[np.ndarray, float]:
    """The position of an element's s, t and zOffset, and the road's heading there."""
    s, t = (np.array([metres(number(element, name))]) for name in "st")
    lift = [0, 0, metres(number(element, "zOffset", 0.0))]
    return surface(road, s, t)[0] + lift, reference_line(road, s)[1][0]


def _placed(local: list[list[float]], place: np.ndarray, heading: float) -> Curve:
    cos, sin = np.cos(heading), np.sin(heading)
    return place + np.reshape(local, (-1, 3)) @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]


def _line(name: str, curve: Curve, element: Element, properties: Mapping[str, str] | None = None) -> MapLine:
    own = user_data(element)
    return MapLine(
        name,
        curve[:, :2],
        "generated" if own.get("source") == "generated" else "observed",
        properties=properties or {},
        heights=curve[:, 2],
        id=own.get("id") or f"{element.tag} {word(element, 'id')}",
    )
