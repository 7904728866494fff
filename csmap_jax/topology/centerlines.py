"""From raw tracks to smooth, connected centerlines (Section VI)."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import TypeAlias

import numpy as np
import shapely
from ml_collections import ConfigDict
from tqdm import tqdm

from csmap_jax.config import Settings
from csmap_jax.config.lanes import LaneSettings
from csmap_jax.errors import CsmapError, collected_warnings, warn_by_kind
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import MapLine, Memo, Track, VectorMap
from csmap_jax.topology.baselines import flowmap_routes, kmeans_routes
from csmap_jax.topology.cleaning import Passage
from csmap_jax.topology.connections import Borders, Line, Network, successors
from csmap_jax.topology.flow import Flow, manoeuvre
from csmap_jax.topology.gates import find_gates
from csmap_jax.topology.laps import cut_into_laps
from csmap_jax.topology.refinement import max_curvature, refine_routes
from csmap_jax.topology.roi import Roi, as_polygon
from csmap_jax.topology.routes import Route, cluster_routes
from csmap_jax.topology.squares import Square, Squares, in_squares
from csmap_jax.topology.traffic import MIN_TRACKS, TooFewTracks, traffic_of
from csmap_jax.topology.zones import Roads, Zone, cut_to_core, cut_to_zone, find_roads, find_zones

Passages: TypeAlias = Sequence[Passage]

_METHODS = {"medoids": cluster_routes, "kmeans": kmeans_routes, "flowmap": flowmap_routes}
_CARRIAGEWAY_CONFIDENCE = 0.5  # A factor on the confidence of lines from tracks too noisy to show lanes.
_CUT_ENDS = 70.0  # Metres at a square's rim in which tracks are affected by having been cut there.


def find_centerlines(
    tracks: Sequence[Track],
    config: LaneSettings | Settings | ConfigDict,
    roi: Roi = None,
    *,
    memo: Memo | None = None,
    cluster_all: Callable[[Sequence[Passages], LaneSettings], list[list[Route]]] | None = None,
    progress: bool = False,
) -> VectorMap:
    """One centerline for each route through `roi` or, without one, through each junction's zone.

    Args:
        tracks: Vehicle positions in metres. They may be loaded lazily: one square's are held at a time.
        config: The lane settings, or all settings.
        roi: The area to map, in the same metres.
        memo: A cache. A zone whose tracks are unchanged is not clustered or refined again.
        cluster_all: Runs `zone_routes` on every zone elsewhere, such as on Beam.
        progress: Shows progress bars.
    """
    settings = config if isinstance(config, LaneSettings) else LaneSettings.of(config.lanes, "lanes.")
    area, bar = as_polygon(roi), partial(tqdm, disable=not progress, leave=False)
    with in_squares(tracks, settings.square_size, 2 * settings.region_radius + _CUT_ENDS) as squares:
        roads, lane_level = _survey(
            squares, bar(list(squares.tracks), "tracks", unit="square"), area, settings
        )
        zones = sorted(find_zones(roads, area, settings.region_radius), key=lambda z: squares.of(z.centre))
        homes = [squares.of(zone.centre) for zone in zones]
        borders: list[Borders] = []

        def central() -> Iterator[Passages]:
            for zone, own in zip(
                bar(zones, "routes", unit="zone"), _passages(squares, zones, homes), strict=True
            ):
                borders.append(Borders.of(own))
                yield cut_to_core(own, zone)

        if cluster_all is None:
            routes = [zone_routes(own, settings, memo) for own in central()]
        else:
            routes = cluster_all(list(central()), settings)
        _require_routes(routes, borders, roads, area)

        @functools.lru_cache(1)
        def flow_in(square: Square) -> Flow:
            return Flow([stretch.xy for stretch in squares.traffic.read(square)])

        lines, gates = _refined_lines(routes, settings, memo, partial(bar, desc="refining", unit="zone"))
        network = Network(lines, gates, zones, homes, flow_in)
        network.extend_arms()
        if settings.method == "medoids" and settings.selection.by_lanes:
            network.add_missing_lanes(borders)
            network.continue_dead_ends()
    return VectorMap(_map_lines(network.lines, settings, [lane_level.get(home, True) for home in homes]))


def zone_routes(passages: Passages, settings: LaneSettings, memo: Memo | None = None) -> list[Route]:
    """The routes through one zone, by the method that `settings` names."""
    find = partial(_METHODS[settings.method], passages, settings)
    if memo is None:
        return find()
    # Track numbers shift when tracks are added elsewhere, so the cache key uses local ones.
    numbers: dict[int, int] = {}
    own = [(replace(s, track=numbers.setdefault(s.track, len(numbers))), ends) for s, ends in passages]
    return [Route(**fields) for fields in memo("routes", [own, settings], find)]


def _survey(
    squares: Squares, waiting: Iterable[Square], roi: shapely.Polygon | None, settings: LaneSettings
) -> tuple[Roads, dict[Square, bool]]:
    """Shelves each square's traffic. Returns the roads that it shows, and whether it shows their lanes."""
    roads, lane_level, notes, fault = [], {}, [], TooFewTracks("too few usable tracks: 0 of 0")
    for square in waiting:
        try:
            with collected_warnings() as messages:
                traffic = traffic_of(squares.tracks.read(square), settings, squares.anchor, trim=roi is None)
        except TooFewTracks as error:
            fault = error
            continue
        for stretch in traffic.stretches:
            squares.traffic.add(square, stretch)
        curves, lane_level[square] = [stretch.xy for stretch in traffic.stretches], traffic.lane_level
        found = find_roads(curves, roi, settings.region_radius, squares.anchor)
        roads.append(found.where(partial(squares.owns, square)))
        notes += [
            (message, None if squares.whole else (np.add(square, 0.5) * squares.size).tolist())
            for message in messages
        ]
    if not roads:
        raise fault
    warn_by_kind(notes)
    return Roads.joined(roads), lane_level


def _passages(squares: Squares, zones: Sequence[Zone], homes: Sequence[Square]) -> Iterator[Passages]:
    """The parts of the tracks in each zone. The zones of one square follow each other."""
    for square, own in groupby(zip(homes, zones, strict=True), lambda pair: pair[0]):
        stretches = squares.traffic.read(square)
        index = shapely.STRtree([shapely.LineString(stretch.xy) for stretch in stretches])
        for _, zone in own:
            crossing = np.sort(index.query(zone.cell, "intersects"))
            yield cut_into_laps([part for i in crossing for part in cut_to_zone(stretches[i], zone.cell)])


def _require_routes(
    routes: Sequence[Sequence[Route]], borders: Sequence[Borders], roads: Roads, roi: shapely.Polygon | None
) -> None:
    most = max((border.passages for border in borders), default=0)
    if roi is not None and most < MIN_TRACKS:
        span = ",".join(f"{value:.0f}" for value in roads.bounds)
        count = f"too few tracks ({most}) cross" if most else "no track crosses"
        raise CsmapError(f"{count} the region of interest: the tracks span {span} (X0,Y0,X1,Y1 in metres)")
    if not any(routes):
        raise CsmapError(
            f"too few usable tracks: none of the {most} at the busiest place shows a whole route that others "
            "confirm; add tracks, or give a smaller --roi"
        )


def _refined_lines(
    by_zone: list[list[Route]], settings: LaneSettings, memo: Memo | None, shown: Callable[..., Iterable]
) -> tuple[list[Line], np.ndarray]:
    """Each route's line, and the gates."""
    gates, gates_of = find_gates([route for routes in by_zone for route in routes])
    lines: list[Line] = []
    for zone, routes in enumerate(shown(by_zone)):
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


def _map_lines(lines: list[Line], settings: LaneSettings, lane_level: Sequence[bool]) -> tuple[MapLine, ...]:
    """`lane_level` is by zone."""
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
            "lane_level": lane_level[line.zone],
        }
        confidence = line.quality * line.support / (line.support + 1)
        confidence *= 1 if lane_level[line.zone] else _CARRIAGEWAY_CONFIDENCE
        result.append(MapLine("centerline", line.points, "observed", confidence, line.support, properties))
    return tuple(result)
