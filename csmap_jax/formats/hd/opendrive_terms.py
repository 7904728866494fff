"""OpenDRIVE's attributes, and what its lane types, road marks and speeds mean, in both directions.

What the format has no field for, such as a lane's id and its evidence, is in `<userData>`.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, get_args
from xml.etree.ElementTree import Element, SubElement

from csmap_jax.formats.hd.lanelet2_tags import speed
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.paint import Paint, read_paint
from csmap_jax.formats.parsing.text import printable
from csmap_jax.records.lanes import BoundKind, LaneSource, Turn
from csmap_jax.records.schema import reversed_marking

DRIVEN = {"driving", "bidirectional", "entry", "exit", "onramp", "offramp", "connectingramp", "sliplane"}
DRIVEN |= {"mwyentry", "mwyexit", "bus", "taxi", "hov"}
PAVED = DRIVEN | {"shoulder", "parking", "stop", "restricted", "biking", "roadworks"}
RAISED = {"sidewalk", "curb", "median", "walking"}
# Each table has csmap's term and then OpenDRIVE's, of which the first is written.
LANE_TYPES = {
    "bus_lane": ("bus", "taxi"),
    "bicycle_lane": ("biking",),
    "road_shoulder": ("shoulder",),
    "walkway": ("sidewalk", "walking"),
    "emergency_lane": ("stop",),
    "parking": ("parking",),
    "rail": ("rail", "tram"),
}
ROAD_TYPES = {"highway": ("motorway",), "play_street": ("townPlayStreet",)}
_UNPAINTED = {"virtual": ("none", ""), "boundary": ("curb", "grass", "edge")}
_CHANGES = {(True, True): ("both",), (True, False): ("increase",), (False, True): ("decrease",)}
_USUAL_CHANGES = {
    "dashed": "both",
    "double_dashed": "both",
    "solid_dashed": "increase",
    "dashed_solid": "decrease",
}
_PAINT_WIDTH = 0.15  # Metres. csmap does not measure it, and CARLA draws no line without one.
_USER = "csmap:"


class Mark(NamedTuple):
    """A lane's outer edge, looking along the reference line."""

    kind: BoundKind = "virtual"
    marking: str | None = None
    colour: str | None = None
    changes: tuple[bool, bool] = (False, False)  # whether a vehicle may cross it leftwards, and rightwards


def ours(table: dict[Any, Any], term: str, default: Any = None) -> Any:
    return next((name for name, terms in table.items() if term in map(str.lower, terms)), default)


def theirs(table: dict[Any, Any], name: Any, default: str) -> str:
    return table.get(name, [default])[0]


def word(element: Element, attribute: str) -> str:
    return element.get(attribute, "").strip().lower()


def number(element: Element, name: str, default: float | None = None) -> float:
    """An attribute, which must be present unless it has a default."""
    text: Any = element.get(name, default)
    if text is None:
        raise ValueError(f"<{element.tag}> has no {name}")
    try:  # A town has a million numbers, nearly all of them plain.
        if math.isfinite(plain := float(text)):
            return plain
    except ValueError:
        pass
    return values.number(text, f"the {name} of <{element.tag}>")


def add(parent: Element, tag: str, **attributes: object) -> Element:
    texts = {k: f"{round(v, 9) + 0:.15g}" if isinstance(v, float) else str(v) for k, v in attributes.items()}
    return SubElement(parent, tag, {name: printable(text) for name, text in texts.items()})


def user_data(element: Element) -> dict[str, str]:
    found = {x.get("code", ""): x.get("value", "") for x in element.findall("userData")}
    return {code.removeprefix(_USER): text for code, text in found.items() if code.startswith(_USER)}


def add_user_data(parent: Element, **data: object) -> None:
    for name in filter(data.get, data):
        add(parent, "userData", code=_USER + name, value=data[name])


def read_mark(lane: Element, along: float) -> Mark:
    """A double line is named from the inside outwards."""
    if (mark := _in_force(lane.findall("roadMark"), "sOffset", along)) is None:
        return Mark()
    kind, unknown = ours(_UNPAINTED, word(mark, "type"), "divider"), user_data(mark).get("unknown", "")
    marking = colour = None
    if kind == "divider" and "marking" not in unknown:
        marking = (read_paint(word(mark, "type")) or Paint()).marking
        marking = reversed_marking(marking) if number(lane, "id") > 0 else marking
    if kind == "divider" and "colour" not in unknown:
        colour = (read_paint(word(mark, "color").replace("standard", "white")) or Paint()).colour
    usual = "both" if kind == "virtual" else _USUAL_CHANGES.get(marking or "", "none")
    return Mark(kind, marking, colour, ours(_CHANGES, word(mark, "laneChange") or usual, (False, False)))


def add_mark(lane: Element, mark: Mark) -> None:
    """Paint of unknown type is written as solid, and `laneChange` says whether it may be crossed."""
    marking = (reversed_marking(mark.marking) if number(lane, "id") > 0 else mark.marking) or "solid"
    words = marking.replace("dashed", "broken").split("_")
    element = add(
        lane,
        "roadMark",
        sOffset=0,
        type=theirs(_UNPAINTED, mark.kind, " ".join(words[1:] * 2 if words[0] == "double" else words)),
        color=mark.colour if mark.colour not in (None, "black") else "standard",
        width=_PAINT_WIDTH * (mark.kind != "virtual"),
        laneChange=theirs(_CHANGES, mark.changes, "none"),
    )
    if mark.kind == "divider":
        add_user_data(element, unknown=" ".join(x for x in ("marking", "colour") if not getattr(mark, x)))


def read_lane(road: Element, lane: Element, s: float, section_start: float) -> dict[str, Any]:
    """The fields of a `Lane` at a station. There are none for a type such as a median, which nobody uses."""
    kind, own = word(lane, "type"), user_data(lane)
    access = [(word(x, "rule"), word(x, "restriction")) for x in lane.findall("access")]
    admitted = {who for rule, who in access if rule == "allow"}
    use = own.get("use") or ours(LANE_TYPES, "bus" if admitted and admitted <= {"bus", "taxi"} else kind)
    if not number(lane, "id") or not (use or kind in DRIVEN):
        return {}
    setting = _in_force([Element("type"), *road.findall("type")], "s", s)
    limit = _in_force([*setting.findall("speed"), *lane.findall("speed")], "sOffset", s - section_start)
    fields = {
        "use": use or ours(ROAD_TYPES, word(setting, "type"), "road"),
        "source": own["source"] if own.get("source") in get_args(LaneSource) else "surveyed",
        "confidence": float(own.get("confidence", 1)),
        "support": int(own.get("support", 0)),
        "turn": own["turn"] if own.get("turn") in get_args(Turn) else None,
        "routable": kind != "restricted" and ("deny", "passengercar") not in access,
        "id": own.get("id"),
        "properties": {"location": "nonurban"} if word(setting, "type") == "rural" else {},
    }
    if limit is not None and word(limit, "max")[:1].isdigit():  # It may be "no limit" or "undefined".
        fields["speed_limit"] = speed(f"{number(limit, 'max'):f} {word(limit, 'unit') or 'm/s'}")
    return fields


def directions(road: Element, lane: Element) -> tuple[int, ...]:
    """Of a lane's traffic: 1 along the reference line, and -1 against it."""
    stated = next((word(x, "travelDir") for x in lane.iter("vectorLane")), "")  # RoadRunner's
    if "bidirectional" in (word(lane, "type"), stated) or word(lane, "direction") == "both":
        return 1, -1
    if stated in ("forward", "backward"):
        return (1,) if stated == "forward" else (-1,)
    reversals = number(lane, "id") > 0, word(road, "rule") == "lht", word(lane, "direction") == "reversed"
    return (-1,) if sum(reversals) % 2 else (1,)


def _in_force(records: Iterable[Element], start: str, at: float) -> Any:
    """The last record that starts at or before a station, or None."""
    begun = [(s, order, x) for order, x in enumerate(records) if (s := number(x, start, 0.0)) <= at]
    return max(begun)[2] if begun else None
