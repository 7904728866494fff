"""The lane graph of tracks alone, and its routes as centerlines."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import shapely

from csmap_jax.config import Settings
from csmap_jax.config.lanes import RefinementSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.geometry.polyline import Chain, length, resample
from csmap_jax.lane_graph.cleaning import MIN_LENGTH
from csmap_jax.lane_graph.curves import manoeuvre
from csmap_jax.lane_graph.mapping import Each, build_network, finished
from csmap_jax.lane_graph.network import Edge, successors
from csmap_jax.lane_graph.rating import support_of
from csmap_jax.lane_graph.roi import Roi, as_polygon, inside_parts
from csmap_jax.lane_graph.routes import Path, find_paths, in_regions
from csmap_jax.lane_graph.tracing import MIN_SPACING
from csmap_jax.lane_graph.traffic import Traffic
from csmap_jax.records import MapLine, Memo, Track, VectorMap
from csmap_jax.topology.refinement import max_curvature

_AROUND = 100.0  # Metres around a region of interest in which tracks are used.
_PART = 0.35  # The share of a lane that a track must cover to support it. Less counts traffic at a merge.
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
    supported = partial(support_of, density=network.density, spacing=network.spacing, share=_PART)
    edges, regions = in_regions(
        [replace(e, support=supported(e)) for e in network.edges], own.region_radius, area
    )
    paths = find_paths(edges, regions, traffic, network.spacing, own)
    if not (routes := _clipped(paths, edges, area)):
        extents = np.array([shapely.multipoints(track.xy).bounds for track in tracks])
        span = ",".join(f"{x:.0f}" for x in (*np.nanmin(extents[:, :2], 0), *np.nanmax(extents[:, 2:], 0)))
        fault = "crosses the region of interest" if area else "is long enough to show a lane"
        raise CsmapError(f"no track {fault}: the tracks span {span} (X0,Y0,X1,Y1 in metres)")
    if not (lane_level := network.spacing == MIN_SPACING):
        warn(
            "the tracks are too noisy to show lanes. Each centerline is the middle of all traffic in one "
            "direction, and has `lane_level: false`"
        )
    following, lines, users = successors([Edge(points) for _, points in routes]), [], defaultdict(list)
    regions = sorted({path.region for path, _ in routes})
    for number, (path, points) in enumerate(routes):
        place = {"id": number, "region": bisect_left(regions, path.region), "successors": following[number]}
        line = _line(points, [edges[n] for n in path.edges], path.support, own.refinement, lane_level)
        lines.append(replace(line, properties=place | dict(line.properties)))
        for edge in path.edges:
            users[edge].append(number)
    used = [
        replace(edges[n], points=part, routes=tuple(ids))
        for n, ids in sorted(users.items())
        for part in inside_parts(edges[n].points, area)
    ]
    return VectorMap(tuple(lines), lanes=finished(network._replace(edges=used), VectorMap()))


def _line(
    points: Chain, edges: Sequence[Edge], vehicles: float, car: RefinementSettings, lane_level: bool
) -> MapLine:
    support, curvature = max(round(vehicles), 1), max_curvature(points[:, :2])
    statuses = [edge.status for edge in edges if edge.status] or ["unrefined"]
    properties = {
        "manoeuvre": manoeuvre(points),
        "support": support,
        "max_curvature": round(curvature, 4),
        "feasible": bool(curvature <= np.tan(car.max_steering) / car.wheelbase),
        "status": max(statuses, key=lambda status: status != "converged"),
        "lane_level": lane_level,
    }
    confidence = min(edge.confidence for edge in edges) * support / (support + 1) / (1 if lane_level else 2)
    heights = None if np.isnan(points[:, 2]).any() else points[:, 2]
    return MapLine("centerline", points[:, :2], "observed", confidence, support, properties, heights)


def _clipped(
    paths: Sequence[Path], edges: Sequence[Edge], area: shapely.Polygon | None
) -> list[tuple[Path, Chain]]:
    """The paths' points inside the area. Paths that differ only outside it become one."""
    routes: dict[bytes, tuple[Path, Chain]] = {}
    for path in paths:
        points = np.vstack([edges[path.edges[0]].points[:1], *(edges[n].points[1:] for n in path.edges)])
        for part in inside_parts(points[:, :3], area):
            if length(part) >= MIN_LENGTH or area is None:
                same, _ = routes.get(key := part.tobytes(), (path._replace(support=0), part))
                routes[key] = same._replace(support=same.support + path.support), resample(part, 1.0)
    return list(routes.values())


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
