"""The lane graph of tracks alone, and its routes as centerlines."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import shapely

from csmap_jax.config import Settings
from csmap_jax.config.lanes import RefinementSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.geometry.polyline import length
from csmap_jax.lane_graph.cleaning import MIN_LENGTH
from csmap_jax.lane_graph.curves import inside_parts, manoeuvre
from csmap_jax.lane_graph.driven import warn_left_out
from csmap_jax.lane_graph.mapping import Each, Network, build_network, finished
from csmap_jax.lane_graph.network import Edge, fused, successors
from csmap_jax.lane_graph.passages import FEWEST
from csmap_jax.lane_graph.rating import support_of
from csmap_jax.lane_graph.routes import Path, find_paths, in_regions
from csmap_jax.lane_graph.tracing import MIN_SPACING
from csmap_jax.lane_graph.traffic import Traffic
from csmap_jax.records import MapLine, Memo, Track, VectorMap
from csmap_jax.topology.refinement import max_curvature

# "X0,Y0,X1,Y1", those four numbers, or a polygon.
Roi: TypeAlias = str | Sequence[float] | np.ndarray | shapely.Polygon | None

_AROUND = 100.0  # Metres around a region of interest in which tracks are used.
_PART = 0.35  # The share of a lane that a track must cover to support it. Less counts traffic at a merge.
_SWERVE = 55  # Metres from a fork to the merge into the same lane.
_SPARSE_SHARE = 0.1  # Of the steps between fixes. If more are gaps, the user is warned.


def find_centerlines(
    tracks: Sequence[Track],
    settings: Settings,
    roi: Roi = None,
    *,
    memo: Memo | None = None,
    each: Each = map,
) -> VectorMap:
    """A `centerline` for each route through each junction, and their lane graph as the map's `lanes`.

    Args:
        tracks: Vehicle positions in metres. They may be loaded lazily, since one is held at a time.
        settings: Its `lanes` section is used.
        roi: The area to map, in the same metres.
        memo: Caches the work square by square.
        each: Runs a function on each square, as `map` does.
    """
    area, own = as_polygon(roi), settings.lanes
    traffic = Traffic((), tracks, own, area and area.buffer(_AROUND))
    _report(traffic, len(tracks), own.max_gap)
    network = build_network(VectorMap(), traffic, settings, memo, each)
    extent = np.inf if area is None else np.ptp(np.reshape(area.bounds, (2, 2)), axis=0).max()
    edges, regions = in_regions(_driven_edges(network, area), own.region_radius, extent)
    routes = find_paths(edges, regions, traffic, network.spacing)
    if not (routes := [route for route in routes if area is None or length(route.points) >= MIN_LENGTH]):
        extents = np.array([shapely.multipoints(track.xy).bounds for track in tracks])
        span = ",".join(f"{x:.0f}" for x in (*np.nanmin(extents[:, :2], 0), *np.nanmax(extents[:, 2:], 0)))
        fault = "crosses the region of interest" if area else "is long enough to show a lane"
        raise CsmapError(f"no track {fault}: the tracks span {span} (X0,Y0,X1,Y1 in metres)")
    if not (lane_level := network.spacing == MIN_SPACING):
        warn(
            "the tracks are too noisy to show lanes. Each centerline is the middle of all traffic in one "
            "direction, and has `lane_level: false`"
        )
    following, lines, users = successors([Edge(route.points) for route in routes]), [], defaultdict(list)
    regions = sorted({route.region for route in routes})
    for number, route in enumerate(routes):
        place = {"id": number, "region": bisect_left(regions, route.region), "successors": following[number]}
        lines.append(_line(route, own.refinement, lane_level, place))
        for edge in route.edges:
            users[edge].append(number)
    used = [replace(edge, routes=tuple(users[edge])) for edge in edges if edge in users]
    return VectorMap(tuple(lines), lanes=finished(network._replace(edges=used), VectorMap()))


def as_polygon(roi: Roi) -> shapely.Polygon | None:
    if roi is None or (isinstance(roi, shapely.Polygon) and roi.area > 0):
        return roi
    try:
        x0, y0, x1, y1 = (float(part) for part in (roi.split(",") if isinstance(roi, str) else roi))
    except (TypeError, ValueError):
        raise CsmapError(f"region of interest {roi} is not four numbers X0,Y0,X1,Y1") from None
    if not np.isfinite([x0, y0, x1, y1]).all() or x0 == x1 or y0 == y1:
        raise CsmapError(f"region of interest {roi} must be two opposite corners of a finite rectangle")
    return shapely.box(min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1))


def _driven_edges(network: Network, area: shapely.Polygon | None) -> list[Edge]:
    """The edges in the area, with their support. Where few tracks swerve briefly, they make no second way."""

    def supported(edges: Sequence[Edge]) -> list[Edge]:
        density, spacing = network.density, network.spacing
        return [replace(e, support=support_of(e, density, spacing, share=_PART)) for e in fused(edges)]

    inside = [replace(e, points=part) for e in network.edges for part in inside_parts(e.points, area)]
    edges = supported(inside)
    busiest = {(edge.start, edge.end): edge for edge in sorted(edges, key=lambda edge: edge.support)}
    quiet = (edge for edge in edges if round(edge.support) < FEWEST and len(edge.points) < _SWERVE)
    if swerves := [edge for edge in quiet if edge is not busiest[edge.start, edge.end]]:
        warn_left_out([edge.points for edge in swerves], "that swerve from a lane and rejoin it")
        return supported([edge for edge in edges if edge not in swerves])
    return edges


def _line(route: Path, car: RefinementSettings, lane_level: bool, place: dict[str, object]) -> MapLine:
    points = route.points
    support, curvature = max(round(route.support), 1), max_curvature(points[:, :2])
    statuses = [edge.status for edge in route.edges if edge.status] or ["unrefined"]
    properties = place | {
        "manoeuvre": manoeuvre(points),
        "support": support,
        "max_curvature": round(curvature, 4),
        "feasible": bool(curvature <= np.tan(car.max_steering) / car.wheelbase),
        "status": max(statuses, key=lambda status: status != "converged"),
        "lane_level": lane_level,
    }
    confidence = min(e.confidence for e in route.edges) * support / (support + 1) / (1 if lane_level else 2)
    heights = None if np.isnan(points[:, 2]).any() else points[:, 2]
    return MapLine("centerline", points[:, :2], "observed", confidence, support, properties, heights)


def _report(traffic: Traffic, tracks: int, max_gap: float) -> None:
    need = f"{MIN_LENGTH:g} m forwards with fixes under {max_gap:g} m apart"
    if traffic.unusable == tracks:
        raise CsmapError(f"too few usable tracks: 0 of {tracks} move {need}")
    if traffic.unusable:
        warn(f"skipped {traffic.unusable} of {tracks} tracks that never move {need}")
    if (sparse := traffic.sparse_steps / max(traffic.steps, 1)) > _SPARSE_SHARE:
        warn(
            f"{sparse:.0%} of the steps between fixes are over {max_gap:g} m (lanes.max_gap), which is too "
            "sparse to show a lane: those parts of the tracks are left out"
        )
