"""From raw tracks to smooth, connected centerlines."""

from collections import defaultdict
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
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import MapLine, Memo, Track, VectorMap
from csmap_jax.topology.baselines import flowmap_routes, kmeans_routes
from csmap_jax.topology.cleaning import MIN_LENGTH, Stretch, clean_tracks
from csmap_jax.topology.flow import manoeuvre
from csmap_jax.topology.gates import find_gates
from csmap_jax.topology.refinement import max_curvature, refine_routes
from csmap_jax.topology.routes import Route, cluster_routes
from csmap_jax.topology.track_ends import settle_ends
from csmap_jax.topology.zones import cut_to_zone, inside_parts, split_district

# "X0,Y0,X1,Y1", those four numbers, or a convex polygon.
Roi: TypeAlias = str | Sequence[float] | shapely.Polygon | None
Passages: TypeAlias = Sequence[tuple[Stretch, int]]  # through a region, with their ends on its border

_METHODS = {"medoids": cluster_routes, "kmeans": kmeans_routes, "flowmap": flowmap_routes}
_MIN_TRACKS = 3


def find_centerlines(
    tracks: Sequence[Track],
    config: LaneSettings | Settings | ConfigDict,
    roi: Roi = None,
    *,
    memo: Memo | None = None,
    cluster_all: Callable[[Sequence[Passages], LaneSettings], list[list[Route]]] | None = None,
) -> VectorMap:
    """One centerline for each route through `roi` or, without one, through each junction's region.

    With a `memo`, a region whose tracks are as they were is not done again. `cluster_all` runs
    `zone_routes` on every region elsewhere.
    """
    settings = config if isinstance(config, LaneSettings) else LaneSettings.of(config.lanes, "lanes.")
    region = as_polygon(roi)
    stretches = settle_ends(_usable_stretches(tracks, settings), trim=region is None)
    curves = [stretch.xy for stretch in stretches]
    index = shapely.STRtree([shapely.LineString(curve) for curve in curves])
    regions = [
        [
            passage
            for i in np.sort(index.query(cell, "intersects"))
            for passage in cut_to_zone(stretches[i], cell)
        ]
        for cell in _regions(curves, region, settings.region_radius, _anchor(tracks))
    ]
    passing = {stretch.track for passages in regions for stretch, _ in passages}
    if region is not None and len(passing) < _MIN_TRACKS:
        span = ",".join(f"{value:.0f}" for value in shapely.total_bounds(index.geometries))
        count = f"too few tracks ({len(passing)}) cross" if passing else "no track crosses"
        raise CsmapError(f"{count} the region of interest: the tracks span {span} (X0,Y0,X1,Y1 in metres)")
    if cluster_all is None:
        waiting = tqdm(regions, "Regions", leave=False, disable=None, delay=1)
        routes = [zone_routes(passages, settings, memo) for passages in waiting]
    else:
        routes = cluster_all(regions, settings)
    if not any(routes):
        raise CsmapError(
            f"too few usable tracks: none of the {len(passing)} shows a whole route that others confirm; "
            "add tracks, or give a smaller --roi"
        )
    return VectorMap(_centerlines(routes, settings, memo))


def zone_routes(passages: Passages, settings: LaneSettings, memo: Memo | None = None) -> list[Route]:
    """`settings` is the config's `lanes` group."""
    find = partial(_METHODS[settings.method], passages, settings)
    if memo is None:
        return find()
    # A track's number only tells it from the others here, and changes as tracks are added elsewhere.
    numbers: dict[int, int] = {}
    own = [(replace(s, track=numbers.setdefault(s.track, len(numbers))), ends) for s, ends in passages]
    return [Route(**fields) for fields in memo("routes", [own, settings], find)]


region_routes = zone_routes


def as_polygon(roi: Roi) -> shapely.Polygon | None:
    if roi is None:
        return None
    if isinstance(roi, shapely.Polygon):
        if not roi.area > 0.999 * roi.convex_hull.area:
            raise CsmapError("a region of interest must be convex and not empty")
        return roi.convex_hull
    try:
        x0, y0, x1, y1 = (float(part) for part in (roi.split(",") if isinstance(roi, str) else roi))
    except (TypeError, ValueError):
        raise CsmapError(f"region of interest {roi} is not four numbers X0,Y0,X1,Y1") from None
    if not np.isfinite([x0, y0, x1, y1]).all() or x0 == x1 or y0 == y1:
        raise CsmapError(f"region of interest {roi} must be two opposite corners of a finite rectangle")
    return shapely.box(min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1))


def _anchor(tracks: Sequence[Track]) -> np.ndarray:
    """Where the earliest track begins, which stays put when later ones are added."""
    starts = [(0.0 if t.times is None else t.times[0], *t.xy[0]) for t in tracks if len(t.xy)]
    return np.array(min((start for start in starts if (np.abs(start) < 1e12).all()), default=(0, 0, 0))[1:])


def _regions(
    curves: list[Points], roi: shapely.Polygon | None, radius: float, anchor: np.ndarray
) -> list[shapely.Polygon]:
    """A region of interest that is too large for one junction is split up like a district."""
    if roi is None:
        return split_district(curves, radius, anchor)
    if np.ptp(np.reshape(roi.bounds, (2, 2)), axis=0).max() <= 3 * radius:
        return [roi]
    inside = [part for curve in curves for part, _, _ in inside_parts(curve, roi) if len(part) > 1]
    cells = shapely.intersection(split_district(inside, radius, anchor), roi) if inside else []
    return [cell for cell in cells if cell.area > 0]


def _usable_stretches(tracks: Sequence[Track], settings: LaneSettings) -> list[Stretch]:
    stretches = clean_tracks(tracks, settings.max_gap, settings.max_jump)
    usable = len({stretch.track for stretch in stretches})
    need = f"{MIN_LENGTH:g} m forwards with fixes under {settings.max_gap:g} m apart"
    if usable < _MIN_TRACKS:
        raise CsmapError(f"too few usable tracks: {usable} of {len(tracks)} move {need}; {_MIN_TRACKS} must")
    if usable < len(tracks):
        warn(f"skipped {len(tracks) - usable} of {len(tracks)} tracks that never move {need}")
    steps = np.concatenate([np.hypot(*np.diff(track.xy, axis=0).T) for track in tracks])
    if (sparse := np.mean(steps > settings.max_gap)) > 0.1:
        warn(
            f"{sparse:.0%} of the steps between fixes are over {settings.max_gap:g} m (lanes.max_gap), which "
            "is too sparse to show a lane: those parts of the tracks are left out"
        )
    return stretches


def _refined(
    routes: list[Route], gates: np.ndarray, settings: LaneSettings, memo: Memo | None
) -> list[tuple[Points, str]]:
    if settings.method != "medoids" or settings.refinement.backend == "none":
        return [(route.medoid, "unrefined") for route in routes]
    refine = partial(refine_routes, routes, gates, settings.refinement)
    return refine() if memo is None else memo("centerlines", [routes, gates, settings], refine)


def _centerlines(
    by_region: list[list[Route]], settings: LaneSettings, memo: Memo | None
) -> tuple[MapLine, ...]:
    routes = [route for some in by_region for route in some]
    region_of, _ = ragged_range(np.array([len(some) for some in by_region]))
    gates, gates_of = find_gates(routes)
    refined = [
        line
        for number, some in enumerate(by_region)
        for line in _refined(some, gates[gates_of[region_of == number]], settings, memo)
    ]
    starting_at = defaultdict(list)
    for number, (entry, _) in enumerate(gates_of):
        starting_at[entry].append(number)
    limit = np.tan(settings.refinement.max_steering) / settings.refinement.wheelbase
    lines = []
    for number, (route, (points, status)) in enumerate(zip(routes, refined, strict=True)):
        curvature = max_curvature(points)
        properties = {
            "id": number,
            "region": int(region_of[number]),
            "manoeuvre": manoeuvre(points),
            "support": route.support,
            "successors": list(starting_at[gates_of[number, 1]]),
            "max_curvature": round(curvature, 4),
            "feasible": bool(curvature <= limit),
            "status": status,
        }
        confidence = float(route.confidences.mean()) * route.support / (route.support + 1)
        lines.append(MapLine("centerline", points, "observed", confidence, route.support, properties))
    return tuple(lines)
