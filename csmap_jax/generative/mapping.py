"""Generative mapping from drives to lines: the vector map, corrected and completed by the prior."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import shapely
from ml_collections import ConfigDict
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from csmap_jax.config import Settings
from csmap_jax.config.generative import GenerativeSettings, TracingSettings
from csmap_jax.config.prior import PriorSpec
from csmap_jax.errors import CsmapError
from csmap_jax.generative.expectation import expect_submaps
from csmap_jax.generative.graph_solver import SolvedGraph, solve_graph
from csmap_jax.generative.mosaic import blend_tiles
from csmap_jax.generative.placement import Poses
from csmap_jax.generative.repair import doubt
from csmap_jax.generative.scene import Scene, observe_scene
from csmap_jax.generative.solver import Problem
from csmap_jax.generative.tracing import Layer, trace_alone, trace_beside
from csmap_jax.geometry.polyline import Points, length, resample
from csmap_jax.prior.model import Prior
from csmap_jax.records import CLASSES, Drive, MapLine, Region, VectorMap
from csmap_jax.vector.sparse_grid import SparseGrid

_SURVEYED = 5  # frames on a typical line, from which `surveyed_threshold` applies
_SAME_ROAD = 5.0  # metres between two lines of one road: a wide lane
_COARSEST_CELL = 1.5  # metres; beyond it, neighbouring lanes' lines run together


def generative_map(
    drives: Iterable[Drive],
    prior: Prior,
    config: Settings | ConfigDict,
    *,
    sd_map: Sequence[Points] = (),
    region: Region | None = None,
    progress: bool = False,
) -> VectorMap:
    """The map of one city's drives, or of one region of it.

    Args:
        drives: The detections and poses. They are iterated more than once.
        prior: The map prior.
        config: All settings. The sections `vector`, `grid` and `generative` are used.
        sd_map: The roads' middle lines, in the drives' metres.
        region: Map only this region and its halo.
        progress: Show progress bars.
    """
    config = Settings.of(config)
    check_prior(prior.spec)
    scene = observe_scene(drives, prior.spec, config, sd_map=sd_map, region=region, progress=progress)
    solved = estimate_submaps(scene, prior, config.generative, progress=progress)
    return trace_map(solved, scene, config.generative.tracing)


def check_prior(spec: PriorSpec) -> None:
    """Refuses a prior whose rasters cannot be traced into the map's classes."""
    tile = spec.tile
    if sorted(tile.classes) != sorted(CLASSES) or tile.filled:
        filled = f" (filled: {', '.join(tile.filled)})" if tile.filled else ""
        raise CsmapError(
            f"the prior's classes are {', '.join(tile.classes)}{filled}, "
            f"but mapping needs lines of {', '.join(CLASSES)}"
        )
    if tile.cell > _COARSEST_CELL or tile.line_sigma < 0.7 * tile.cell:
        raise CsmapError(
            f"the prior's resolution does not fit: tracing needs cells of at most {_COARSEST_CELL} m and a "
            f"line_sigma of at least 0.7 cells, and it has {tile.cell} m and {tile.line_sigma} m"
        )


def estimate_submaps(
    scene: Scene, prior: Prior, settings: GenerativeSettings, *, progress: bool = False
) -> SolvedGraph:
    """Places the submaps, and finds their rasters by the estimator that `settings` choose."""
    if settings.asks_for_latents or (settings.estimator == "auto" and not prior.spec.denoiser.raster_head):
        return solve_submaps(scene, prior, settings, progress=progress)
    poses, problems = _placed(scene, settings)
    return SolvedGraph(poses, expect_submaps(prior, problems, settings, progress=progress), {}, {}, [])


def solve_submaps(
    scene: Scene, prior: Prior, settings: GenerativeSettings, *, progress: bool = False
) -> SolvedGraph:
    """Places the submaps and optimises their latents."""
    poses, problems = _placed(scene, settings)
    if not problems:
        return SolvedGraph(poses, {}, {}, {}, [])
    return solve_graph(prior, poses, problems, settings, progress=progress)


def _placed(scene: Scene, settings: GenerativeSettings) -> tuple[Poses, list[Problem]]:
    poses = scene.submap_poses(settings.submaps)
    return poses, [scene.problem(pose, number, settings) for number, pose in enumerate(poses)]


def trace_map(solved: SolvedGraph, scene: Scene, settings: TracingSettings) -> VectorMap:
    """Blends the solved submaps and turns them into lines."""
    tile, observed, evidence = scene.spec.tile, scene.observed, scene.evidence
    if not solved.estimates:
        return observed
    stacked = [np.concatenate(estimate[:3], axis=-1) for estimate in solved.estimates.values()]
    grids = blend_tiles(solved.poses - [*evidence.anchor, 0], stacked, tile.cell)
    allowed = scene.generation_area(settings.furthest_guess)
    lines = []
    for name, threshold in zip(CLASSES, _thresholds(scene, settings), strict=True):
        index = tile.classes.index(name)
        strength, agreement, copy = grids[index :: len(CLASSES)]
        strength, copy = (_smoothed(grid, settings.smoothing, tile.line_sigma) for grid in (strength, copy))
        seen = evidence.for_class(CLASSES.index(name))
        own = [line for line in observed.lines if line.class_name == name]
        doubts = [doubt(line, seen) for line in own]
        # Detections that scatter also miss lines, so their silence counts for less.
        trust = 1 - np.average(doubts, weights=[length(line.points) + 1e-9 for line in own]) if own else 1
        on_seen = max(threshold, float(trust) * settings.seen_threshold * settings.keep_observed)
        layer = Layer(name, strength, agreement, copy, seen, allowed, (threshold, on_seen))
        if settings.keep_observed:
            lines += trace_beside(layer, own, doubts, settings)
        else:
            lines += trace_alone(layer, settings)
    if settings.observed_only:
        return replace(observed, lines=tuple(line for line in lines if line.source == "observed"))
    return replace(observed, lines=_on_roads(lines, scene.sd_map))


def _on_roads(lines: Sequence[MapLine], roads: Sequence[Points]) -> tuple[MapLine, ...]:
    """Drops the guesses that no chain of nearby lines links to an observed line or to an SD road."""
    shapes = [shapely.LineString(points) for points in (*(line.points for line in lines), *roads)]
    pairs = shapely.STRtree(shapes).query(np.array(shapes, object), "dwithin", _SAME_ROAD)
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(shapes),) * 2)
    group = connected_components(links, directed=False)[1]
    known = [line.source == "observed" for line in lines] + [True] * len(roads)
    return tuple(compress(lines, np.isin(group, group[np.array(known, bool)])))


def _smoothed(grid: SparseGrid, sigma: float, line_sigma: float) -> SparseGrid:
    """Blurred by `sigma` metres, and rescaled so that a line keeps its peak value."""
    grid = grid.blurred(sigma) if sigma else grid
    return replace(grid, blocks=grid.blocks * np.hypot(1, sigma / line_sigma))


def _thresholds(scene: Scene, settings: TracingSettings) -> list[float]:
    """The threshold of each class. Low-confidence lines are kept only where coverage is sparse."""
    points = np.concatenate([resample(line.points, 2.0) for line in scene.observed.lines])
    frames = np.median(scene.evidence.times_seen(points))
    pairs = zip(settings.thin_threshold, settings.surveyed_threshold, strict=True)
    return [float(np.interp(frames, (1, _SURVEYED), pair)) for pair in pairs]
