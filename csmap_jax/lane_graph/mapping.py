"""From a map's lines and the traffic on it to the lane graph."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from csmap_jax.config import Settings
from csmap_jax.lane_graph.bounds import assemble
from csmap_jax.lane_graph.curves import Curves, turn_angle, turn_of
from csmap_jax.lane_graph.driving_side import driving_side
from csmap_jax.lane_graph.evidence import gather_samples, moving_traffic, parked_vehicles
from csmap_jax.lane_graph.field import LaneField
from csmap_jax.lane_graph.junctions import Junction, find_junctions
from csmap_jax.lane_graph.layout import shipped_weights
from csmap_jax.lane_graph.links import shape_links
from csmap_jax.lane_graph.movements import find_movements
from csmap_jax.lane_graph.neighbours import line_curves
from csmap_jax.lane_graph.network import Edge, with_tapers
from csmap_jax.lane_graph.tracing import trace_lanes
from csmap_jax.records import Memo, Track, VectorMap
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.topology.cleaning import Stretch
from csmap_jax.topology.flow import IN_LANE, Flow, directed

_DRIVEN_SHARE = 0.6  # Of a lane that traffic must cover for it to count as driven.
_INFERRED_LINK = 0.7  # The confidence of a link that nobody drove, relative to the lanes that it joins.


def build_lane_graph(
    vector_map: VectorMap,
    ego_paths: Sequence[Track],
    tracks: Sequence[Track],
    settings: Settings,
    *,
    memo: Memo | None = None,
) -> LaneGraph:
    """The lanes of one city's map, with bounds, neighbours and junction links.

    Args:
        vector_map: Dividers, boundaries and crossings, in metres.
        ego_paths: The positions of the vehicles that made the map, in the same metres.
        tracks: Other vehicles. They may be short, parked or false, and there may be none.
        settings: Its `lane_graph` and `lanes` sections are used.
        memo: Caches the cross-sections square by square, so that only changed squares are computed again.
    """
    own, vehicles = settings.lane_graph, [*ego_paths, *tracks]
    traffic = moving_traffic(vehicles, settings.lanes)
    samples = gather_samples(vector_map, [stretch.xy for stretch in traffic], parked_vehicles(tracks))
    weights = shipped_weights(own.model)
    side = driving_side(samples, weights) if own.driving_side == "auto" else own.driving_side
    dividers, kerbs = (Curves(line_curves(vector_map, name)) for name in ("divider", "boundary"))
    traced = trace_lanes(LaneField(samples, side, weights, memo), kerbs, own)
    lanes, junctions = find_junctions(traced, dividers, kerbs, own)
    edges = with_tapers([*lanes, *_links(junctions, traffic, kerbs, settings)], kerbs)
    return _with_support(assemble(edges, vector_map), traffic)


def _links(
    junctions: Sequence[Junction], traffic: Sequence[Stretch], kerbs: Curves, settings: Settings
) -> list[Edge]:
    tree = shapely.STRtree([shapely.LineString(stretch.xy) for stretch in traffic])
    movements = []
    for junction in junctions:
        near = [traffic[n] for n in np.sort(tree.query(junction.area, "intersects"))]
        movements += find_movements(junction, near, kerbs)
    curves = shape_links(movements, kerbs, settings.lane_graph.clearance, settings.lanes.refinement)
    return [
        Edge(
            curve,
            turn_of(turn_angle(entry.pose, exit.pose)),
            confidence=_INFERRED_LINK * min(entry.confidence, exit.confidence),
        )
        for curve, (entry, exit, _) in zip(curves, movements, strict=True)
        if curve is not None
    ]


def _with_support(graph: LaneGraph, traffic: Sequence[Stretch]) -> LaneGraph:
    """Marks the lanes that traffic covers as driven. Each vehicle halves the doubt about a lane."""
    if not traffic:
        return graph
    flow, lanes = Flow([stretch.xy for stretch in traffic]), []
    for lane in graph.lanes:
        near = flow.tree.query_ball_point(directed(lane.centerline), 0.8 * IN_LANE)
        counts = [len(set(flow.curve[points])) for points in near]
        if support := int(np.quantile(counts, 1 - _DRIVEN_SHARE)):
            confidence = 1 - (1 - lane.confidence) / 2 ** min(support, 8)
            lane = replace(lane, source="driven", support=support, confidence=confidence)
        lanes.append(lane)
    return replace(graph, lanes=tuple(lanes))
