"""`lanes.geojson`: a lane graph in the map's GeoJSON layout, with the classes `centerline` and `bound`."""

from typing import Any, get_args

import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.geometry.polyline import tangents
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import Bound, BoundKind, Lane, LaneGraph, LaneSource, Turn

_SIDES = ("left", "right")
_HALF_WIDTH = 1.6  # Metres, for a survey that gives no bounds.


def write_lanes(path: PathLike, graph: LaneGraph, georeference: Georeference | None = None) -> None:
    """Writes the graph in metres, or in WGS84 if given a `georeference`. A shared bound is written once."""
    lines, bounds = [], dict[int, Bound]()
    for number, lane in enumerate(graph.lanes):
        properties: dict[str, Any] = {"id": number, "successors": list(lane.successors), "turn": lane.turn}
        properties |= {"left_neighbour": lane.left_neighbour, "right_neighbour": lane.right_neighbour}
        for side, bound in zip(_SIDES, (lane.left, lane.right), strict=True):
            stored = bounds.setdefault(bound.id, bound)
            properties[f"{side}_bound"] = bound.id
            properties[f"{side}_bound_reversed"] = not np.array_equal(stored.points, bound.points)
        properties |= {"evidence": lane.source} | ({"routes": list(lane.routes)} if lane.routes else {})
        source: Any = "generated" if lane.source == "inferred" else "observed"
        lines.append(
            MapLine("centerline", lane.centerline, source, lane.confidence, lane.support, properties)
        )
    for bound in bounds.values():
        source = "generated" if bound.kind == "virtual" else "observed"
        lines.append(
            MapLine("bound", bound.points, source, properties={"bound": bound.id, "kind": bound.kind})
        )
    write_map(path, VectorMap(tuple(lines), city=graph.city), georeference)


def read_lanes(path: PathLike, georeference: Georeference | None = None) -> LaneGraph:
    """Reads what `write_lanes` wrote, or any map whose centerlines have an `id` and `successors`."""
    return stored_lanes(read_map(path, georeference), path)


def stored_lanes(vector_map: VectorMap, path: PathLike) -> LaneGraph:
    """The lane graph in a map's properties. Links to lanes that the map lacks are dropped."""
    lines = [line for line in vector_map.lines if line.class_name == "centerline"]
    try:
        numbers = {line.properties["id"]: number for number, line in enumerate(lines)}
        if len(numbers) < len(lines):
            raise ValueError("two centerlines have the same id")
        bounds = {line.properties["bound"]: line for line in vector_map.lines if line.class_name == "bound"}
        return LaneGraph(tuple(_lane(line, numbers, bounds) for line in lines), vector_map.city)
    except KeyError as error:
        raise CsmapError(
            f"{path} is not a whole lane graph: it lacks the property or bound {error}"
        ) from None
    except (TypeError, ValueError, OverflowError) as error:
        raise CsmapError(f"{path}: this lane graph is damaged: {error}") from None


def _lane(line: MapLine, numbers: dict[Any, int], bounds: dict[Any, MapLine]) -> Lane:
    own = line.properties

    def bound(side: int) -> Bound:
        if (name := f"{_SIDES[side]}_bound") not in own:
            offset = (1 - 2 * side) * _HALF_WIDTH * tangents(line.points)[:, ::-1] * [-1, 1]
            return Bound(-1 - 2 * numbers[own["id"]] - side, line.points + offset, "virtual")
        stored = bounds[own[name]]
        points = stored.points[::-1] if own.get(f"{name}_reversed") else stored.points
        return Bound(int(own[name]), points, _one_of(BoundKind, stored.properties["kind"]))

    if not isinstance(own["successors"], list | None):
        raise ValueError(f"the successors of lane {own['id']} are not a list")
    return Lane(
        line.points,
        bound(0),
        bound(1),
        tuple(numbers[after] for after in own["successors"] or () if after in numbers),
        numbers.get(own.get("left_neighbour")),
        numbers.get(own.get("right_neighbour")),
        _one_of(Turn, own["turn"]) if own.get("turn") else None,
        _one_of(LaneSource, own.get("evidence", "surveyed")),
        line.confidence,
        line.drives,
        tuple(map(int, own.get("routes") or ())),
    )


def _one_of(choices: Any, value: Any) -> Any:
    if value not in get_args(choices):
        raise ValueError(f"{value!r} is not one of {', '.join(get_args(choices))}")
    return value
