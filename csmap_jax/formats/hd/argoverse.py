"""Argoverse 2 log maps. Dividers follow MapTRv2's rule: between neighbouring lanes, painted or not."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from csmap_jax.formats.hd import layers
from csmap_jax.formats.limits import WORLD_METRES
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.paint import Paint, read_paint
from csmap_jax.geometry.lanes import Curve, area_of, heights_of, joined_up, polygon, surveyed_lane, turn_of
from csmap_jax.records import VectorMap
from csmap_jax.records.lanes import SIDES, Bound, Lane, LaneGraph, with_heights

_USES = {"BIKE": "bicycle_lane", "BUS": "bus_lane"}
_DASHED_NEARER = {"left": "solid_dashed", "right": "dashed_solid"}
_KNOWN_BESIDE_LANES = 10.0
_DOUBT_AT_CROP = 14.0


def from_log_map(document: Mapping[str, Any], file_name: str) -> VectorMap:
    segments = list(document["lane_segments"].values())
    numbers, bounds = {int(segment["id"]): n for n, segment in enumerate(segments)}, dict[bytes, Bound]()
    lanes, dividers, cut_ends = [_lane(segment, numbers, bounds) for segment in segments], [], []
    for segment, lane in zip(segments, lanes, strict=True):
        if lane.use != "bicycle_lane" and not lane.turn:
            dividers += [getattr(lane, side) for side in SIDES if segment[f"{side}_neighbor_id"] is not None]
        # A log's map is a crop: where a lane continues beyond it, the road's outline is not a kerb.
        for links, end in (("predecessors", 0), ("successors", -1)):
            cut_ends += [lane.centerline[end] for other in segment[links] if int(other) not in numbers]
    drivable = [_curve(area["area_boundary"]) for area in document["drivable_areas"].values()]
    crossings = document.get("pedestrian_crossings") or {}
    walks = [_curve(one["edge1"] + one["edge2"][::-1]) for one in crossings.values()]
    road = layers.joined(map(polygon, drivable))
    known = shapely.union_all([*map(area_of, lanes)]).buffer(_KNOWN_BESIDE_LANES, quad_segs=2)
    lines = layers.crossings(map(polygon, walks), walks)
    lines += layers.merged_lines("divider", dividers, properties={layers.DERIVED: True})
    lines += layers.draped("boundary", road.boundary, [ring[[*range(len(ring)), 0]] for ring in drivable])
    areas = layers.areas_of(road, known - layers.around(cut_ends, _DOUBT_AT_CROP))
    city = found[1] if (found := re.search(r"____([A-Z]+)_city", file_name)) else None
    graph = LaneGraph(joined_up(lanes), city, left_hand_traffic=False)
    return VectorMap(tuple(lines), areas, city, lanes=graph)


def _lane(segment: Mapping[str, Any], numbers: Mapping[int, int], bounds: dict[bytes, Bound]) -> Lane:
    """`bounds` gathers those of all lanes by their points, since each lane lists its own."""
    own: dict[str, Any] = {"id": str(segment["id"]), "use": _USES.get(segment["lane_type"], "road")}
    own["successors"] = tuple(numbers[after] for after in map(int, segment["successors"]) if after in numbers)
    for side in SIDES:
        curve = _curve(segment[f"{side}_lane_boundary"])
        marking, colour = read_paint(segment.get(f"{side}_lane_mark_type") or "") or Paint()
        kind: Any = "divider" if marking else "virtual"
        made = Bound(len(bounds), curve[:, :2], kind, heights_of(curve), marking, colour)
        own[side] = bounds.setdefault(curve.tobytes(), made)
        bounds.setdefault(curve[::-1].tobytes(), made.reversed())
        if own[side].marking in ("dashed", "double_dashed", _DASHED_NEARER[side]):
            own[f"{side}_neighbour"] = numbers.get(int(segment[f"{side}_neighbor_id"] or -1))
    lane = surveyed_lane(**own)
    return replace(lane, turn=turn_of(lane.centerline)) if segment["is_intersection"] else lane


def _curve(points: Sequence[Mapping[str, float]]) -> Curve:
    xy = layers.metres([(point["x"], point["y"]) for point in points]).reshape(-1, 2)
    z = values.numbers([point.get("z") for point in points], "the heights")
    return with_heights(xy, np.where(np.abs(z) <= WORLD_METRES, z, np.nan))
