"""Lanes as GeoJSON features of the classes `centerline`, `other_lane` and `bound`, and rules as records."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import msgspec
import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.geometry.lanes import beside
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import KMH, SIDES, Bound, BoundKind, Lane, LaneGraph, LaneSource, Turn
from csmap_jax.records.maps import Rule

LANE_CLASSES = ("centerline", "other_lane", "bound")
_NESTED: dict[str, Any] = dict.fromkeys(("successors", "osm_nodes", "osm_ways"), list[Any])
_NESTED |= dict.fromkeys(("osm_tags", "osm_centerline"), dict[str, Any])
_NESTED |= {"osm_node_tags": dict[str, dict[str, str]]}
_LINKS = [f"{side}_{what}" for side in SIDES for what in ("neighbour", "bound", "bound_reversed")]
_OWN = ("id", "successors", "turn", "evidence", "routable", "routes", "use", "two_way", "speed_limit_kmh")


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
    unset = {name for name in found if found[name] is None and (name in _NESTED or name.startswith("osm_"))}
    return {name: value for name, value in found.items() if name not in unset}


def id_text(value: Any) -> str | None:
    """An id as text. GIS tools may save 7 as 7.0."""
    return (
        None
        if value is None
        else str(int(value) if isinstance(value, float) and value.is_integer() else value)
    )


def _ids(graph: LaneGraph) -> list[Any]:
    """Each lane's id, or its number if it has none."""
    return [number if lane.id is None else lane.id for number, lane in enumerate(graph.lanes)]


def lane_lines(graph: LaneGraph) -> list[MapLine]:
    """A line for each lane, and one for each bound, however many lanes share it."""
    lines, bounds, ids = [], dict[int, Bound](), _ids(graph)
    for name, lane in zip(ids, graph.lanes, strict=True):
        own = {"id": name, "successors": [ids[after] for after in lane.successors], "turn": lane.turn}
        for side in SIDES:
            bound, neighbour = getattr(lane, side), getattr(lane, f"{side}_neighbour")
            stored = bounds.setdefault(bound.id, bound.forward())
            own[f"{side}_neighbour"] = None if neighbour is None else ids[neighbour]
            own[f"{side}_bound"] = bound.id
            own[f"{side}_bound_reversed"] = not np.array_equal(stored.points, bound.points)
        own |= {"evidence": lane.source, "routable": bool(lane.routable), "use": lane.use}
        speed = lane.speed_limit and round(lane.speed_limit * KMH, 6)
        optional = {"routes": list(lane.routes), "two_way": lane.two_way, "speed_limit_kmh": speed}
        own |= {key: value for key, value in optional.items() if value} | dict(lane.properties)
        kind = "centerline" if lane.for_vehicles else "other_lane"
        source: Any = "generated" if lane.source == "inferred" else "observed"
        support = source, lane.confidence, lane.support
        lines.append(MapLine(kind, lane.centerline, *support, own, lane.heights, id=lane.id))
    for bound in bounds.values():
        source = "generated" if bound.kind == "virtual" else "observed"
        own = {"bound": bound.id, "kind": bound.kind, **bound.properties}
        lines.append(
            MapLine("bound", bound.points, source, 1.0, 0, own, bound.heights, bound.marking, bound.colour)
        )
    return lines


def rule_records(vector_map: VectorMap) -> list[dict[str, Any]]:
    ids = _ids(vector_map.lanes or LaneGraph())
    return [vars(rule) | {"lanes": [ids[lane] for lane in rule.lanes]} for rule in vector_map.rules]


def with_lanes(flat: VectorMap, members: Mapping[str, Any], path: PathLike) -> VectorMap:
    """Moves a map's lane features from `lines` to `lanes`. Links to lanes that it lacks are dropped.

    Args:
        flat: The features, as `read_map` gives them. Centerlines that state no `successors` stay lines.
        members: The file's top-level members, which hold the rules.
        path: For messages.
    """
    lines = [line for line in flat.lines if line.class_name in LANE_CLASSES[:2]]
    if not any("successors" in line.properties for line in lines):
        return flat
    try:
        numbers = {line.id or line.properties["id"]: number for number, line in enumerate(lines)}
        if len(numbers) < len(lines):
            raise ValueError("two centerlines have the same id")
        bounds = {line.properties["bound"]: _bound(line) for line in flat.lines if line.class_name == "bound"}
        lanes = tuple(_lane(line, numbers, bounds) for line in lines)
        rules = tuple(
            msgspec.convert({**rule, "lanes": _among(numbers, rule.get("lanes", ()))}, Rule)
            for rule in (members.get("rules", ()) if "csmapversion" in members else ())
        )
    except KeyError as error:
        raise CsmapError(
            f"{path} is not a whole lane graph: it lacks the property or bound {error}"
        ) from None
    except (TypeError, ValueError, AttributeError, OverflowError, msgspec.ValidationError) as error:
        raise CsmapError(f"{path}: this lane graph is damaged: {error}") from None
    others = tuple(line for line in flat.lines if line.class_name not in LANE_CLASSES)
    return replace(
        flat, lines=others, lanes=LaneGraph(lanes, flat.city, members.get("lefthandtraffic")), rules=rules
    )


def _among(numbers: Mapping[Any, int], ids: Any) -> tuple[int, ...]:
    return tuple(numbers[name] for name in map(id_text, ids) if name in numbers)


def _bound(line: MapLine) -> Bound:
    others = {key: value for key, value in line.properties.items() if key not in ("bound", "kind")}
    number, kind = int(line.properties["bound"]), _one_of(BoundKind, line.properties["kind"])
    return Bound(number, line.points, kind, line.heights, line.marking, line.colour, others)


def _lane(line: MapLine, numbers: Mapping[Any, int], bounds: Mapping[Any, Bound]) -> Lane:
    own, sides = line.properties, list(beside(line.points, line.heights, numbers[str(line.id)]))
    for index, side in enumerate(SIDES):
        if own.get(f"{side}_bound") is not None:
            stored = bounds[own[f"{side}_bound"]]
            sides[index] = stored.reversed() if own.get(f"{side}_bound_reversed") else stored
    source = _one_of(LaneSource, own.get("evidence") or ("driven" if line.drives else "surveyed"))
    return Lane(
        line.points,
        sides[0],
        sides[1],
        _among(numbers, own.get("successors") or ()),
        numbers.get(id_text(own.get("left_neighbour"))),
        numbers.get(id_text(own.get("right_neighbour"))),
        _one_of(Turn, own["turn"]) if own.get("turn") else None,
        source,
        line.confidence,
        line.drives,
        tuple(map(int, re.findall(r"\d+", str(own.get("routes"))))),
        id=line.id,
        heights=line.heights,
        # Version 1 does not say which guesses are safe.
        routable=source != "inferred" if own.get("routable") is None else _is_true(own["routable"]),
        use=str(own.get("use") or "road"),
        two_way=_is_true(own.get("two_way")),
        speed_limit=float(own.get("speed_limit_kmh") or 0) / KMH or None,
        properties={key: value for key, value in own.items() if key not in (*_OWN, *_LINKS)},
    )


def _is_true(value: Any) -> bool:
    return str(value).lower() in ("true", "yes", "1", "1.0")


def _one_of(choices: Any, value: Any) -> Any:
    if value not in get_args(choices):
        raise ValueError(f"{value!r} is not one of {', '.join(get_args(choices))}")
    return value
