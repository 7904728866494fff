"""Lanes as GeoJSON features of the classes `centerline`, `other_lane` and `bound`, and rules as records."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.lanes import beside, line_of
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import KMH, SIDES, Bound, BoundKind, Lane, LaneGraph, LaneSource, Turn
from csmap_jax.records.maps import Rule

LANE_CLASSES = ("centerline", "other_lane", "bound")
_NESTED: dict[str, Any] = dict.fromkeys(("successors", "osm_nodes", "osm_ways"), list[str | int | float])
_NESTED |= {"osm_tags": dict, "osm_centerline": dict, "osm_node_tags": dict[str, dict[str, str]]}
_LINKS = [f"{side}_{what}" for side in SIDES for what in ("neighbour", "bound", "bound_reversed")]
# The properties that are a field of `Lane`, with that field and its type.
_FIELDS: dict[str, tuple[str, Any]] = {
    "turn": ("turn", Turn),
    "evidence": ("source", LaneSource),
    "routable": ("routable", bool),
    "use": ("use", str),
    "two_way": ("two_way", bool),
}
_OWN = ("id", "successors", "routes", "speed_limit_kmh", *_FIELDS, *_LINKS)


def with_nested(properties: Mapping[str, Any]) -> dict[str, Any]:
    """Checks the properties that hold lists or objects, which a GeoPackage stores as text."""
    found = dict(properties)
    for name in _NESTED.keys() & found.keys():
        try:
            if isinstance(value := found[name], str):
                listed = re.fullmatch(r"\(\d+:(.*)\)", value)  # as GDAL writes a list
                value = re.findall("[^,]+", listed[1]) if listed else msgspec.json.decode(value or "null")
            found[name] = msgspec.convert(value, _NESTED[name] | None)
        except msgspec.MsgspecError as error:
            raise CsmapError(f"its property {name} is damaged: {error}") from None
    if found.get("osm_centerline"):
        found["osm_centerline"] = with_nested(found["osm_centerline"])
    unset = {name for name in found if found[name] is None and (name in _NESTED or name.startswith("osm_"))}
    return {name: value for name, value in found.items() if name not in unset}


def id_text(value: Any) -> str | None:
    """An id as text. GIS tools may save 7 as 7.0."""
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    return None if value is None else str(whole)


def _ids(lanes: Sequence[Lane]) -> list[Any]:
    """Each lane's id, or its number if it has none."""
    return [number if lane.id is None else lane.id for number, lane in enumerate(lanes)]


def lane_lines(lanes: Sequence[Lane]) -> list[MapLine]:
    """A line for each lane, and one for each bound, however many lanes share it."""
    lines, bounds, ids = [], dict[int, Bound](), _ids(lanes)
    for name, lane in zip(ids, lanes, strict=True):
        own = {"id": name, "successors": [ids[after] for after in lane.successors]}
        for side, bound in zip(SIDES, lane.bounds, strict=True):
            stored = bounds.setdefault(bound.id, bound.forward())
            neighbour = getattr(lane, f"{side}_neighbour")
            own[f"{side}_neighbour"] = None if neighbour is None else ids[neighbour]
            own[f"{side}_bound"] = bound.id
            own[f"{side}_bound_reversed"] = not np.array_equal(stored.points, bound.points)
        own |= {key: getattr(lane, field) for key, (field, _) in _FIELDS.items()}
        optional = {"routes": list(lane.routes), "speed_limit_kmh": round((lane.speed_limit or 0) * KMH, 6)}
        own |= {key: value for key, value in optional.items() if value} | dict(lane.properties)
        kind = "centerline" if lane.for_vehicles else "other_lane"
        source: Any = "generated" if lane.source == "inferred" else "observed"
        support = source, lane.confidence, lane.support
        lines.append(MapLine(kind, lane.centerline, *support, own, lane.heights, id=lane.id))
    for bound in bounds.values():
        own = {"bound": bound.id, "kind": bound.kind, **bound.properties}
        paint = {"marking": bound.marking, "colour": bound.colour}
        source = "generated" if bound.kind == "virtual" else "observed"
        lines.append(line_of("bound", bound.xyz, source=source, properties=own, **paint))
    return lines


def lane_members(vector_map: VectorMap) -> dict[str, Any]:
    """The FeatureCollection's members that go with its lanes."""
    ids = _ids(vector_map.all_lanes)
    rules = [vars(rule) | {"lanes": [ids[lane] for lane in rule.lanes]} for rule in vector_map.rules]
    side = vector_map.lanes and vector_map.lanes.left_hand_traffic
    return {"left_hand_traffic": side, "rules": rules or None}


def with_lanes(flat: VectorMap, members: Mapping[str, Any]) -> VectorMap:
    """Moves a map's lane features from `lines` to `lanes`, and takes its rules from the file's `members`.

    Centerlines that state no `successors` stay lines. Links to lanes that the map lacks are dropped.
    """
    lines = [line for line in flat.lines if line.class_name in LANE_CLASSES[:2]]
    if not any("successors" in line.properties for line in lines):
        return flat
    numbers = {line.id or line.properties["id"]: number for number, line in enumerate(lines)}
    if len(numbers) < len(lines):
        raise ValueError("two centerlines have the same id")
    bounds = {line.properties["bound"]: _bound(line) for line in flat.lines if line.class_name == "bound"}
    lanes = tuple(_lane(line, numbers, bounds) for line in lines)
    rules = tuple(
        msgspec.convert({**rule, "lanes": _among(numbers, rule.get("lanes", ()))}, Rule)
        for rule in (members.get("rules", ()) if "csmapversion" in members else ())
    )
    others = tuple(line for line in flat.lines if line.class_name not in LANE_CLASSES)
    graph = LaneGraph(lanes, flat.city, members.get("lefthandtraffic"))
    return replace(flat, lines=others, lanes=graph, rules=rules)


def _among(numbers: Mapping[Any, int], ids: Any) -> tuple[int, ...]:
    return tuple(numbers[name] for name in map(id_text, ids) if name in numbers)


def _bound(line: MapLine) -> Bound:
    others = {key: value for key, value in line.properties.items() if key not in ("bound", "kind")}
    number, kind = int(line.properties["bound"]), msgspec.convert(line.properties["kind"], BoundKind)
    return Bound(number, line.points, kind, line.heights, line.marking, line.colour, others)


def _lane(line: MapLine, numbers: Mapping[Any, int], bounds: Mapping[Any, Bound]) -> Lane:
    own = {key: value for key, value in line.properties.items() if value not in (None, "")}
    fields: dict[str, Any] = {"source": "driven" if line.drives else "surveyed", "id": line.id}
    for key, (field, kind) in _FIELDS.items():
        if key in own:
            word = str(id_text(own[key])).lower()
            fields[field] = msgspec.convert({"yes": "1", "no": "0"}.get(word, word), kind, strict=False)
    fields.setdefault("routable", fields["source"] != "inferred")  # Version 1 does not say.
    for side, usual in zip(SIDES, beside(line.points, line.heights, numbers[str(line.id)]), strict=True):
        bound = bounds[own[f"{side}_bound"]] if f"{side}_bound" in own else usual
        fields[side] = bound.reversed() if own.get(f"{side}_bound_reversed") and bound is not usual else bound
        fields[f"{side}_neighbour"] = numbers.get(id_text(own.get(f"{side}_neighbour")))
    return Lane(
        line.points,
        successors=_among(numbers, own.get("successors", ())),
        confidence=line.confidence,
        support=line.drives,
        routes=tuple(map(int, re.findall(r"\d+", str(own.get("routes"))))),
        heights=line.heights,
        speed_limit=float(own.get("speed_limit_kmh", 0)) / KMH or None,
        properties={key: value for key, value in line.properties.items() if key not in _OWN},
        **fields,
    )
