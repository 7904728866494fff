"""What Lanelet2's tags say of lines and lanes, in both directions.

A survey's own tags travel in the property `osm_tags`. They are written again as they were, except for those
that describe a field which has been changed since.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, get_args

from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.osm import Tagged
from csmap_jax.formats.parsing.paint import Paint, read_paint
from csmap_jax.records import MapLine
from csmap_jax.records.lanes import KMH, VEHICLE_USES, Bound, Lane, LaneSource, Turn
from csmap_jax.records.maps import Rule

Tags = dict[str, str]
CROSSING_MARK = "crossing_mark"  # the class of a way that draws part of a crossing
_TYPES = {  # of ways. The first of each is the one written.
    "divider": "line_thin line_thick line lane_marking",
    "boundary": "road_border curbstone guard_rail curb kerb road_edge",
    CROSSING_MARK: "pedestrian_marking zebra zebra_marking crosswalk crosswalk_polygon",
    "virtual": "virtual centerline centreline bound other_lane",
}
_SUBTYPES = {  # of lanelets
    "road": "road main_road side_road lane street urban driving intersection junction ramp",
    "highway": "highway motorway",
    "crosswalk": "crosswalk crossing zebra pedestrian_crossing",
    "bicycle_lane": "bicycle_lane bike_lane",
    "road_shoulder": "road_shoulder shoulder",
    "walkway": "walkway sidewalk",
}
_OTHER_USES = "shared_walkway stairs exit emergency_lane pedestrian_lane parking rail keepout traffic_island"
USES = (*_SUBTYPES, *VEHICLE_USES, *_OTHER_USES.split(), "vegetation")
_CLASS_OF = {word: name for name, words in _TYPES.items() for word in words.split()}
_USE_OF = {values.key(word): use for use in USES for word in _SUBTYPES.get(use, use).split()}
_DOUBLE = {"double_solid": "solid_solid", "double_dashed": "dashed_dashed"}
_YES, _NO = ("yes", "true", "1"), ("no", "false", "0")
_UNITS = {"": KMH, "kmh": KMH, "kph": KMH, "ms": 1.0, "mps": 1.0, "mph": 1 / 0.44704}  # in a metre a second


def read_line(way: Tagged) -> dict[str, Any]:
    """The fields of a `MapLine` that a way's tags state."""
    kind = way.tag("type") or "virtual"
    name, paint, colour = _CLASS_OF.get(kind) or values.class_name(kind), None, None
    if name == "divider":
        paint, colour = read_paint(way.tag("subtype")), read_paint(way.tag("color") or way.tag("colour"))
    fields = {"class_name": name, "marking": (paint or Paint()).marking, "colour": (colour or Paint()).colour}
    return fields | (_support(way, ("observed", "generated"), "drives") if "source" in way.tags else {})


def line_tags(line: MapLine) -> Tags:
    def own(line: MapLine) -> Tags:
        name = CROSSING_MARK if line.class_name == "ped_crossing" else line.class_name
        tags = {"type": _TYPES.get(name, name).split()[0], "color": line.colour}
        tags["subtype"] = _DOUBLE.get(line.marking or "", line.marking)
        return {key: value for key, value in tags.items() if value} | support_tags(line)

    return _restated(line, own, read_line)


def support_tags(line: MapLine) -> Tags:
    if line.source == "base" or not (line.drives or line.source == "generated"):
        return {}
    return {"source": line.source, "confidence": f"{line.confidence:.3f}", "drives": str(line.drives)}


def rule_tags(rule: Rule) -> Tags:
    stored = _stored(rule.properties)
    return stored.tags if stored else {"type": "regulatory_element", "subtype": rule.kind}


def bound_tags(bound: Bound) -> Tags:
    """A wall or a stop line may bound a lane. Such a bound is virtual to csmap, and keeps its type."""
    fields = read_line(_stored(bound.properties) or Tagged("", {}))
    if bound.kind != "virtual" or fields["class_name"] in ("divider", "boundary"):
        fields["class_name"] = bound.kind
    fields |= {"marking": bound.marking, "colour": bound.colour, "properties": bound.properties}
    return line_tags(MapLine(points=bound.points, **fields))


def lane_changes(tags: Tags) -> tuple[bool, bool]:
    """Whether Lanelet2 lets a vehicle cross a way towards its left, and towards its right."""
    way = Tagged("", tags)
    both, left, right = (way.tag(f"lane_change{side}") for side in ("", ":left", ":right"))
    if both or right or left in _YES:
        return (both or left) in _YES, (both or right) in _YES
    paint = way.tag("subtype") if way.tag("type") in ("line_thin", "line_thick") else ""
    return paint in ("dashed", "solid_dashed"), paint in ("dashed", "dashed_solid")


def with_lane_changes(tags: Tags, left: bool, right: bool) -> Tags:
    others = {key: value for key, value in tags.items() if not key.startswith("lane_change")}
    allowed = {"": left} if left == right else {":left": left, ":right": right}
    return others | {f"lane_change{side}": "yes" if yes else "no" for side, yes in allowed.items()}


def use_of(lanelet: Tagged) -> str:
    subtype = lanelet.tag("subtype") or "road"
    use = _USE_OF.get(values.key(subtype), subtype)
    return "road" if use not in VEHICLE_USES and lanelet.tag("participant:vehicle") in _YES else use


def read_lane(lanelet: Tagged) -> dict[str, Any]:
    """The fields of a `Lane` that a lanelet's tags state."""
    use, turn = use_of(lanelet), lanelet.tag("turn_direction")
    restricted = use in VEHICLE_USES and any(key.startswith("participant") for key in lanelet.tags)
    buses = lanelet.tag("participant:vehicle:bus") if use == "bus_lane" else ""
    return {
        "use": use,
        "two_way": (lanelet.tag("one_way") or lanelet.tag("one_way:vehicle")) in _NO,
        "speed_limit": speed(lanelet.tag("speed_limit:vehicle") or lanelet.tag("speed_limit")),
        "turn": turn if turn in get_args(Turn) else None,
        "routable": not restricted or lanelet.tag("participant:vehicle", buses) in _YES,
        "routes": tuple(map(int, re.findall(r"\b\d{1,18}\b", lanelet.tag("routes")))),
        "source": "surveyed",
    } | _support(lanelet, get_args(LaneSource), "support")


def lane_tags(lane: Lane) -> Tags:
    def own(lane: Lane) -> Tags:
        tags = {
            "type": "lanelet",
            "subtype": lane.use,
            "one_way": "no" if lane.two_way else "yes",
            "participant:vehicle": not lane.routable and "no",
            "speed_limit": lane.speed_limit and f"{lane.speed_limit * KMH:.6g}",
            "turn_direction": lane.turn,
            "routes": ",".join(map(str, lane.routes)),
            "source": lane.source,
            "confidence": f"{lane.confidence:.3f}",
            "support": str(lane.support),
        }
        return {key: str(value) for key, value in tags.items() if value}

    is_new = "osm_tags" not in lane.properties
    return ({"location": "urban"} if is_new else {}) | _restated(lane, own, read_lane)


def speed(text: str) -> float | None:
    """Metres a second, from a limit such as `50` or `30 mph`, or a German sign such as `de274-60`."""
    text = "30" if text in ("de274", "de274_1") else re.sub(r"^de274(_1)?-", "", text)
    found = re.fullmatch(r"(\d{1,4}(?:\.\d*)?)\s*([a-z/]*)", text)
    unit = found and _UNITS.get(found[2].replace("/", ""))
    return float(found[1]) / unit or None if found and unit else None


def _support(element: Tagged, sources: tuple[str, ...], count: str) -> dict[str, Any]:
    """What csmap wrote of its evidence. Other maps may use the same names for something else."""
    stated = f"{element.tag('confidence', '1')} {element.tag(count, '0')}"
    found = re.fullmatch(r"([01](?:\.\d+)?) (\d{1,9})", stated)
    if not found or element.tag("source") not in sources:
        return {}
    return {"source": element.tag("source"), "confidence": float(found[1]), count: int(found[2])}


def _stored(properties: Mapping[str, Any]) -> Tagged | None:
    tags = properties.get("osm_tags")
    return Tagged("", {key: str(value) for key, value in tags.items()}) if isinstance(tags, dict) else None


def _restated(part: Any, own: Callable[[Any], Tags], read: Callable[[Tagged], dict[str, Any]]) -> Tags:
    """The survey's tags for a line or lane, with its `own` where they now differ from what was `read`."""
    if not (stored := _stored(part.properties)):
        plain = {key: value for key, value in part.properties.items() if not key.startswith(("@", "osm_"))}
        return {key: str(x) for key, x in plain.items() if isinstance(x, str | int | float)} | own(part)
    before, now = own(replace(part, **read(stored))), own(part)
    changed = {key for key in (*before, *now) if before.get(key) != now.get(key)}
    kept = {key: value for key, value in stored.tags.items() if key not in changed}
    return kept | {key: value for key, value in now.items() if key in changed}
