"""What OpenDRIVE's lane types, road marks and speeds mean in csmap's terms.

What the format has no field for, such as a lane's id and its evidence, is in `<userData>`.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, get_args
from xml.etree.ElementTree import Element

from csmap_jax.formats.hd.lanelet2_tags import speed
from csmap_jax.formats.hd.opendrive_curves import number
from csmap_jax.formats.parsing.paint import Paint, read_paint
from csmap_jax.records.lanes import BoundKind, LaneSource, Turn
from csmap_jax.records.schema import reversed_marking

USER_PREFIX = "csmap:"
DRIVEN = {"driving", "bidirectional", "entry", "exit", "onramp", "offramp", "connectingramp", "sliplane"}
DRIVEN |= {"mwyentry", "mwyexit", "bus", "taxi", "hov"}
PAVED = DRIVEN | {"shoulder", "parking", "stop", "restricted", "biking", "roadworks"}
RAISED = {"sidewalk", "curb", "median", "walking"}
LANE_TYPES = {  # by `Lane.use`
    "bus_lane": "bus",
    "bicycle_lane": "biking",
    "road_shoulder": "shoulder",
    "walkway": "sidewalk",
    "emergency_lane": "stop",
    "parking": "parking",
    "rail": "rail",
}
ROAD_TYPES = {"highway": "motorway", "play_street": "townPlayStreet"}
_USES = {kind: use for use, kind in LANE_TYPES.items()} | {
    "taxi": "bus_lane",
    "tram": "rail",
    "walking": "walkway",
}
_ROAD_USES = {kind.lower(): use for use, kind in ROAD_TYPES.items()}
_CHANGES = {"dashed": "both", "double_dashed": "both", "solid_dashed": "increase", "dashed_solid": "decrease"}
_NOT_PAINT: dict[str, BoundKind] = {"": "virtual", "none": "virtual"}
_NOT_PAINT |= dict.fromkeys(("curb", "grass", "edge"), "boundary")


class Mark(NamedTuple):
    """A lane's outer edge, looking along the reference line."""

    kind: BoundKind = "virtual"
    marking: str | None = None
    colour: str | None = None
    to_left: bool = False  # whether a vehicle may cross it that way
    to_right: bool = False


def word(element: Element, attribute: str) -> str:
    return element.get(attribute, "").strip().lower()


def user_data(element: Element) -> dict[str, str]:
    found = ((*x.get("code", "").partition(":"), x.get("value", "")) for x in element.iterfind("userData"))
    return {code: text for prefix, colon, code, text in found if prefix + colon == USER_PREFIX}


def read_mark(lane: Element, along: float) -> Mark:
    if (mark := _in_force(lane.iterfind("roadMark"), "sOffset", along)) is None:
        return Mark()
    kind, unknown = _NOT_PAINT.get(word(mark, "type"), "divider"), user_data(mark).get("unknown", "")
    marking = colour = None
    if kind == "divider" and "marking" not in unknown:
        marking = (read_paint(word(mark, "type")) or Paint()).marking
        # A double line is named from the inside outwards.
        marking = reversed_marking(marking) if number(lane, "id") > 0 else marking
    if kind == "divider" and "colour" not in unknown:
        colour = (read_paint(word(mark, "color").replace("standard", "white")) or Paint()).colour
    change = word(mark, "laneChange") or ("both" if kind == "virtual" else _CHANGES.get(marking or ""))
    return Mark(kind, marking, colour, change in ("both", "increase"), change in ("both", "decrease"))


def read_lane(road: Element, lane: Element, s: float, section_start: float) -> dict[str, Any]:
    """The fields of a `Lane` at a station. There are none for a type such as a median, which nobody uses."""
    kind, own = word(lane, "type"), user_data(lane)
    setting = _in_force(road.iterfind("type"), "s", s)
    setting = Element("type") if setting is None else setting
    access = [(word(x, "rule"), word(x, "restriction")) for x in lane.iterfind("access")]
    admitted = {who for rule, who in access if rule == "allow"}
    use = own.get("use") or _USES.get("bus" if admitted and admitted <= {"bus", "taxi"} else kind)
    if not number(lane, "id") or not (use or kind in DRIVEN):
        return {}
    limit = _in_force(lane.iterfind("speed"), "sOffset", s - section_start)
    limit = setting.find("speed") if limit is None else limit
    fields = {
        "use": use or _ROAD_USES.get(word(setting, "type"), "road"),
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
    stated = next((word(x, "travelDir") for x in lane.iterfind("userData/vectorLane")), "")  # RoadRunner's
    if "bidirectional" in (word(lane, "type"), stated) or word(lane, "direction") == "both":
        return 1, -1
    if stated in ("forward", "backward"):
        return (1,) if stated == "forward" else (-1,)
    reversals = number(lane, "id") > 0, word(road, "rule") == "lht", word(lane, "direction") == "reversed"
    return (-1,) if sum(reversals) % 2 else (1,)


def _in_force(records: Iterable[Element], start: str, at: float) -> Element | None:
    begun = [record for record in records if number(record, start, 0.0) <= at]
    return max(reversed(begun), key=lambda record: number(record, start, 0.0), default=None)
