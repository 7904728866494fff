"""From raw tracks to smooth, connected centerlines (Section VI)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import shapely
from ml_collections import ConfigDict
from tqdm import tqdm

from csmap_jax.config import Settings
from csmap_jax.config.lanes import LaneSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import MapLine, Memo, Track, VectorMap, earliest
from csmap_jax.topology.baselines import flowmap_routes, kmeans_routes
from csmap_jax.topology.cleaning import MIN_LENGTH, Passage, Stretch, clean_tracks
from csmap_jax.topology.connections import Line, Network, successors
from csmap_jax.topology.flow import Flow, manoeuvre
from csmap_jax.topology.gates import find_gates
from csmap_jax.topology.laps import count_passes, cut_into_laps
from csmap_jax.topology.noise import onto_carriageways, shows_lanes
from csmap_jax.topology.refinement import max_curvature, refine_routes
from csmap_jax.topology.roi import Roi, as_polygon
from csmap_jax.topology.routes import Route, cluster_routes
from csmap_jax.topology.strays import without_strays
from csmap_jax.topology.track_ends import settle_ends
from csmap_jax.topology.zones import Zone, cut_to_core, cut_to_zone, find_zones

Passages: TypeAlias = Sequence[Passage]

_METHODS = {"medoids": cluster_routes, "kmeans": kmeans_routes, "flowmap": flowmap_routes}
_MIN_TRACKS = 3
_SPARSE_SHARE = 0.1  # Of the steps between fixes. If more are gaps, the user is warned.
_CARRIAGEWAY_CONFIDENCE = 0.5  # A factor on the confidence of lines from tracks too noisy to show lanes.


def find_centerlines(
    tracks: Sequence[Track],
    config: LaneSettings | Settings | ConfigDict,
    roi: Roi = None,
    *,
    memo: Memo | None = None,
    cluster_all: Callable[[Sequence[Passages], LaneSettings], list[list[Route]]] | None = None,
) -> VectorMap:
    """One centerline for each route through `roi` or, without one, through each junction's zone.

    Args:
        tracks: Vehicle positions in metres.
        config: The lane settings, or all settings.
        roi: The area to map, in the same metres.
        memo: A cache. A zone whose tracks are unchanged is not clustered or refined again.
        cluster_all: Runs `zone_routes` on every zone elsewhere, such as on Beam.
    """
    settings = config if isinstance(config, LaneSettings) else LaneSettings.of(config.lanes, "lanes.")
    area, anchor = as_polygon(roi), _anchor(tracks)
    stretches = _usable_stretches(tracks, settings)
    if not (resolved := shows_lanes(stretches)):
        stretches, spread = onto_carriageways(stretches, anchor)
        warn(
            f"the tracks are too noisy to show lanes: they scatter sideways by about {spread:.1f} m. Each "
            "centerline is the middle of all traffic in one direction, and has `lane_level: false`"
        )
    if settings.selection.min_support > 1:
        stretches = without_strays(stretches)
    stretches = settle_ends(stretches, trim=area is None)

    curves = [stretch.xy for stretch in stretches]
    zones = find_zones(curves, area, settings.region_radius, anchor)
    passages = _passages(stretches, zones, area)
    central = [cut_to_core(own, zone) for own, zone in zip(passages, zones, strict=True)]
    if cluster_all is None:
        waiting = tqdm(central, "Zones", leave=False, disable=None, delay=1)
        routes = [zone_routes(own, settings, memo) for own in waiting]
    else:
        routes = cluster_all(central, settings)
    if not any(routes):
        passing = len({stretch.track for own in passages for stretch, _ in own})
        raise CsmapError(
            f"too few usable tracks: none of the {passing} shows a whole route that others confirm; "
            "add tracks, or give a smaller --roi"
        )

    network = Network(*_refined_lines(routes, settings, memo), zones, Flow(curves))
    network.extend_arms()
    if settings.method == "medoids" and settings.selection.by_lanes:
        network.add_missing_lanes(passages)
        network.continue_dead_ends()
    return VectorMap(_map_lines(network.lines, settings, resolved))


def zone_routes(passages: Passages, settings: LaneSettings, memo: Memo | None = None) -> list[Route]:
    """The routes through one zone, by the method that `settings` names."""
    find = partial(_METHODS[settings.method], passages, settings)
    if memo is None:
        return find()
    # Track numbers shift when tracks are added elsewhere, so the cache key uses local ones.
    numbers: dict[int, int] = {}
    own = [(replace(s, track=numbers.setdefault(s.track, len(numbers))), ends) for s, ends in passages]
    return [Route(**fields) for fields in memo("routes", [own, settings], find)]


def _anchor(tracks: Sequence[Track]) -> np.ndarray:
    """The origin of all grids: where the earliest track begins, so that later tracks do not move them."""
    starts = [(0.0 if t.times is None else t.times[0], *t.xy[0]) for t in tracks if len(t.xy)]
    finite = [(float(t), "", float(x), float(y)) for t, x, y in starts if (np.abs([t, x, y]) < 1e12).all()]
    return np.array(earliest(finite)[2:])


def _too_few(stretches: Sequence[Stretch]) -> bool:
    """A track that passes one place several times counts once for each pass."""
    tracks = len({stretch.track for stretch in stretches})
    return tracks < _MIN_TRACKS and all(count_passes(s.xy) + tracks - 1 < _MIN_TRACKS for s in stretches)


def _usable_stretches(tracks: Sequence[Track], settings: LaneSettings) -> list[Stretch]:
    stretches = clean_tracks(tracks, settings.max_gap, settings.max_jump)
    usable = len({stretch.track for stretch in stretches})
    need = f"{MIN_LENGTH:g} m forwards with fixes under {settings.max_gap:g} m apart"
    if _too_few(stretches):
        raise CsmapError(f"too few usable tracks: {usable} of {len(tracks)} move {need}; {_MIN_TRACKS} must")
    if usable < len(tracks):
        warn(f"skipped {len(tracks) - usable} of {len(tracks)} tracks that never move {need}")
    steps = np.concatenate([np.hypot(*np.diff(track.xy, axis=0).T) for track in tracks])
    if (sparse := np.mean(steps > settings.max_gap)) > _SPARSE_SHARE:
        warn(
            f"{sparse:.0%} of the steps between fixes are over {settings.max_gap:g} m (lanes.max_gap), which "
            "is too sparse to show a lane: those parts of the tracks are left out"
        )
    return stretches


def _passages(stretches: list[Stretch], zones: list[Zone], roi: shapely.Polygon | None) -> list[Passages]:
    """The parts of the tracks in each zone."""
    index = shapely.STRtree([shapely.LineString(stretch.xy) for stretch in stretches])
    passages: list[Passages] = []
    for zone in zones:
        crossing = np.sort(index.query(zone.cell, "intersects"))
        passages.append(
            cut_into_laps([part for i in crossing for part in cut_to_zone(stretches[i], zone.cell)])
        )
    if roi is not None and (most := max(map(len, passages), default=0)) < _MIN_TRACKS:
        span = ",".join(f"{value:.0f}" for value in shapely.total_bounds(index.geometries))
        count = f"too few tracks ({most}) cross" if most else "no track crosses"
        raise CsmapError(f"{count} the region of interest: the tracks span {span} (X0,Y0,X1,Y1 in metres)")
    return passages


def _refined_lines(
    by_zone: list[list[Route]], settings: LaneSettings, memo: Memo | None
) -> tuple[list[Line], np.ndarray]:
    """Each route's line, and the gates."""
    gates, gates_of = find_gates([route for routes in by_zone for route in routes])
    lines: list[Line] = []
    for zone, routes in enumerate(by_zone):
        own = gates_of[len(lines) : len(lines) + len(routes)]
        refined: list[tuple[Points, str]] = [(route.medoid, "unrefined") for route in routes]
        if settings.method == "medoids" and settings.refinement.backend != "none":
            refine = partial(refine_routes, routes, gates[own], settings.refinement)
            refined = (
                refine() if memo is None else memo("centerlines", [routes, gates[own], settings], refine)
            )
        for route, (entry, exit), (points, status) in zip(routes, own.tolist(), refined, strict=True):
            lines.append(
                Line(zone, points, (entry, exit), route.support, float(route.confidences.mean()), status)
            )
    return lines, gates


def _map_lines(lines: list[Line], settings: LaneSettings, lane_level: bool) -> tuple[MapLine, ...]:
    limit = np.tan(settings.refinement.max_steering) / settings.refinement.wheelbase
    result = []
    for number, (line, following) in enumerate(zip(lines, successors(lines), strict=True)):
        curvature = max_curvature(line.points)
        properties = {
            "id": number,
            "region": line.zone,
            "manoeuvre": manoeuvre(line.points),
            "support": line.support,
            "successors": following,
            "max_curvature": round(curvature, 4),
            "feasible": bool(curvature <= limit),
            "status": line.status,
            "lane_level": lane_level,
        }
        confidence = line.quality * line.support / (line.support + 1)
        confidence *= 1 if lane_level else _CARRIAGEWAY_CONFIDENCE
        result.append(MapLine("centerline", line.points, "observed", confidence, line.support, properties))
    return tuple(result)
