"""A Lanelet2 survey as a detector would report it, which is what training and scoring need."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from csmap_jax.formats.hd import layers
from csmap_jax.geometry.lanes import area_of, curve_of, polygon
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import Lane

_KNOWN_BESIDE_LANES = 5.0  # metres
_DOUBT_AT_DEAD_END = 8.0


def with_ground(survey: VectorMap) -> VectorMap:
    """Adds the `road` and the `known` ground, which ends where the lanes do, since the road may go on."""
    lanes = _lanelets(survey)
    road = layers.joined(map(area_of, lanes), gap=0.6)
    ends = shapely.points(np.reshape([lane.centerline[[0, -1]] for lane in lanes], (-1, 2)))
    meetings = np.bincount(shapely.STRtree(ends).query(ends, "dwithin", 0.5)[0])
    dead_ends = shapely.MultiPoint(list(ends[meetings == 1])).buffer(_DOUBT_AT_DEAD_END, quad_segs=3)
    known = road.buffer(_KNOWN_BESIDE_LANES, quad_segs=2) - dead_ends
    return replace(survey, areas={"road": layers.polygons_of(road), "known": layers.polygons_of(known)})


def as_detected(survey: VectorMap) -> VectorMap:
    """Whole lines of the mapped classes. Dividers lie between lanes, and a road always has a boundary."""
    survey = survey if "road" in survey.areas else with_ground(survey)
    road = shapely.MultiPolygon(survey.areas["road"])
    inside = road.buffer(-0.5)
    shapely.prepare(inside)
    uses = Counter(b.properties.get("osm_way") for lane in _lanelets(survey) for b in lane.bounds)

    def is_detected(line: MapLine) -> bool:
        if line.class_name != "divider" or "osm_way" not in line.properties:
            return line.class_name in ("divider", "boundary", "stop_line")
        return uses[line.id] > 1 or inside.contains(shapely.linestrings(line.points))

    lines = layers.merged_lines(filter(is_detected, survey.lines))
    walks = [line for line in survey.lines if line.class_name == "ped_crossing"]
    raised = [curve_of(walk) for walk in walks if walk.heights is not None]
    crossings = layers.draped(layers.crossings(polygon(walk.points) for walk in walks), raised)
    outline = [] if survey.curves("boundary") else layers.outlines("boundary", [road])
    return replace(survey, lines=(*crossings, *lines, *outline), rules=())


def _lanelets(survey: VectorMap) -> Sequence[Lane]:
    """The lanes for vehicles, with one for both directions of a two-way lanelet."""
    lanes = survey.all_lanes
    return [lane for lane in lanes if lane.for_vehicles and "osm_relation" in lane.properties]
