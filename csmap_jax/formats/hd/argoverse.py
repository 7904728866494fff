"""Argoverse 2 log maps. Dividers follow MapTRv2's rule: between neighbouring lanes, painted or not."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from csmap_jax.formats.hd import layers
from csmap_jax.formats.parsing.paint import Paint, read_paint
from csmap_jax.geometry.lane_links import joined_up
from csmap_jax.geometry.lanes import Curve, area_of, as_line, midline, polygon, turn_of
from csmap_jax.records import VectorMap
from csmap_jax.records.lanes import SIDES, Bound, Lane, LaneGraph

_USES = {"BIKE": "bicycle_lane", "BUS": "bus_lane"}
_DASHED_NEARER = {"left": "solid_dashed", "right": "dashed_solid"}
_KNOWN_BESIDE_LANES = 10.0
_DOUBT_AT_CROP = 14.0


def from_log_map(document: Mapping[str, Any], file_name: str) -> VectorMap:
    segments = list(document["lane_segments"].values())
    numbers = {int(segment["id"]): number for number, segment in enumerate(segments)}
    bounds: dict[bytes, Bound] = {}
    lanes = [_lane(segment, numbers, bounds) for segment in segments]
    dividers = [
        as_line(bound)
        for segment, lane in zip(segments, lanes, strict=True)
        for side, bound in zip(SIDES, (lane.left, lane.right), strict=True)
        if lane.use != "bicycle_lane" and not lane.turn and segment[f"{side}_neighbor_id"] is not None
    ]
    drivable = [_curve(area["area_boundary"]) for area in document["drivable_areas"].values()]
    road = layers.joined(polygon(ring[:, :2]) for ring in drivable)
    walks = [
        _curve(w["edge1"] + w["edge2"][::-1]) for w in (document.get("pedestrian_crossings") or {}).values()
    ]
    # A log's map is a crop: where a lane continues beyond it, the road's outline is not a kerb.
    cut_ends = [
        lane.centerline[end]
        for segment, lane in zip(segments, lanes, strict=True)
        for links, end in (("predecessors", 0), ("successors", -1))
        if any(int(other) not in numbers for other in segment[links])
    ]
    known = shapely.union_all([*map(area_of, lanes)]).buffer(_KNOWN_BESIDE_LANES, quad_segs=2)
    known -= shapely.MultiPoint(cut_ends).buffer(_DOUBT_AT_CROP, quad_segs=3)
    city = found[1] if (found := re.search(r"____([A-Z]+)_city", file_name)) else None
    return VectorMap(
        (
            *layers.draped(layers.crossings(polygon(ring[:, :2]) for ring in walks), walks),
            *(replace(line, properties={layers.DERIVED: True}) for line in layers.merged_lines(dividers)),
            *layers.draped(layers.outlines("boundary", [road]), drivable),
        ),
        {"road": layers.polygons_of(road), "known": layers.polygons_of(known)},
        city,
        lanes=LaneGraph(joined_up(lanes), city, left_hand_traffic=False),
    )


def _lane(segment: Mapping[str, Any], numbers: Mapping[int, int], bounds: dict[bytes, Bound]) -> Lane:
    """`bounds` gathers those of all lanes by their points, since each lane lists its own."""
    own: dict[str, Any] = {}
    for side in SIDES:
        curve = _curve(segment[f"{side}_lane_boundary"])
        marking, colour = read_paint(segment.get(f"{side}_lane_mark_type") or "") or Paint()
        kind: Any = "divider" if marking else "virtual"
        made = Bound(len(bounds), curve[:, :2], kind, curve[:, 2], marking, colour)
        own[side] = bounds.setdefault(curve.tobytes(), made)
        bounds.setdefault(curve[::-1].tobytes(), made.reversed())
        if own[side].marking in ("dashed", "double_dashed", _DASHED_NEARER[side]):
            own[f"{side}_neighbour"] = numbers.get(int(segment[f"{side}_neighbor_id"] or -1))
    points, heights = midline(own["left"], own["right"])
    return Lane(
        points,
        successors=tuple(numbers[after] for after in map(int, segment["successors"]) if after in numbers),
        turn=turn_of(points) if segment["is_intersection"] else None,
        source="surveyed",
        id=str(segment["id"]),
        heights=heights,
        use=_USES.get(segment["lane_type"], "road"),
        **own,
    )


def _curve(points: Sequence[Mapping[str, float]]) -> Curve:
    return np.reshape([layers.metres(x) for p in points for x in (p["x"], p["y"], p.get("z", 0))], (-1, 3))
