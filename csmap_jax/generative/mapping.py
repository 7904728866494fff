"""Drives in, map out: the vector map, repaired and completed under the prior."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely
from ml_collections import ConfigDict

from csmap_jax.config.generative import check
from csmap_jax.errors import CsmapError, warn
from csmap_jax.generative.graph_solver import Solution, solve_graph
from csmap_jax.generative.mosaic import blend_tiles
from csmap_jax.generative.placement import frames_of, place_submaps
from csmap_jax.generative.problems import Scene
from csmap_jax.generative.tracing import Layer, trace_alone, trace_beside
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.poses import footprints
from csmap_jax.prior.model import Prior
from csmap_jax.prior.spec import PriorSpec
from csmap_jax.records import CLASSES, Drive, VectorMap
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.mapping import grid_map, map_with_evidence

_COARSEST_CELL = 1.5  # metres; beyond it, neighbouring lanes' lines run together
_SD_ROAD_REACH = 20.0


def generative_map(
    drives: Sequence[Drive],
    prior: Prior,
    config: ConfigDict,
    *,
    sd_map: Sequence[Points] = (),
    progress: bool = False,
) -> VectorMap:
    """The map of one city's drives. `config` is the whole config, and `sd_map` the roads' middle lines."""
    check(config)
    check_prior(prior.spec)
    observed, evidence = map_with_evidence(drives, config, progress=progress)
    solution = solve_submaps(drives, observed, evidence, prior, config, sd_map=sd_map, progress=progress)
    return trace_map(solution, drives, observed, evidence, prior.spec, config, sd_map=sd_map)


def check_prior(spec: PriorSpec) -> None:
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


def solve_submaps(
    drives: Sequence[Drive],
    observed: VectorMap,
    evidence: Evidence,
    prior: Prior,
    config: ConfigDict,
    *,
    sd_map: Sequence[Points] = (),
    progress: bool = False,
) -> Solution:
    """Places the submaps and optimises their latents."""
    settings = config.generative
    if not observed.lines:
        return Solution(np.zeros((0, 3)), {}, {}, {}, [])
    poses = place_submaps(drives, sd_map, prior.spec.tile.size, settings.submaps)
    # Far from any detected line, as at a stray pose, there would be nothing to go on.
    reach = prior.spec.tile.size[0] / 2 + max(settings.submaps.overhang, settings.submaps.sd_reach)
    lines = shapely.STRtree([shapely.LineString(line.points) for line in observed.lines])
    poses = poses[np.unique(lines.query(shapely.points(poses[:, :2]), "dwithin", reach)[0])]
    if sd_map and not lines.query([shapely.LineString(road) for road in sd_map], "dwithin", reach).size:
        warn("no road of the SD map lies near the drives, so it has no effect: check its coordinates")
    initial = grid_map(drives, config) if settings.initial_map == "grid" else observed
    scene = Scene(prior.spec, drives, evidence, initial, sd_map, settings)
    problems = [scene.problem(pose, number) for number, pose in enumerate(poses)]
    return solve_graph(prior, poses, problems, settings, progress=progress)


def trace_map(
    solution: Solution,
    drives: Sequence[Drive],
    observed: VectorMap,
    evidence: Evidence,
    spec: PriorSpec,
    config: ConfigDict,
    *,
    sd_map: Sequence[Points] = (),
) -> VectorMap:
    """Blends the solved submaps and turns them into lines."""
    settings, tile = config.generative.tracing, spec.tile
    if not solution.estimates:
        return observed
    estimates = [solution.estimates[index] for index in range(len(solution.poses))]
    stacked = [np.concatenate([estimate.tile, estimate.agreement], axis=-1) for estimate in estimates]
    grids = blend_tiles(solution.poses - [*evidence.anchor, 0], stacked, tile.cell)
    allowed = _guessable(drives, sd_map, settings.furthest_guess)
    lines = []
    for name in CLASSES:
        index = tile.classes.index(name)
        strength = grids[index].blurred(settings.smoothing) if settings.smoothing else grids[index]
        strength = replace(
            strength, blocks=strength.blocks * np.hypot(1, settings.smoothing / tile.line_sigma)
        )
        layer = Layer(name, strength, grids[len(CLASSES) + index], evidence, allowed)
        own = [line for line in observed.lines if line.class_name == name]
        lines += (
            trace_beside(layer, own, settings) if settings.keep_observed else trace_alone(layer, settings)
        )
    kept = (line for line in lines if line.source == "observed" or not settings.observed_only)
    return replace(observed, lines=tuple(kept))


def _guessable(drives: Sequence[Drive], sd_map: Sequence[Points], reach: float) -> shapely.Geometry:
    frames = frames_of(drives)
    # One frame for every few metres and heading outlines the seen ground well enough.
    frames = frames[
        np.unique(((frames - frames[0]) / [4, 4, 0.3, 4, 4, 4, 4]).round(), axis=0, return_index=True)[1]
    ]
    seen = shapely.union_all(shapely.polygons(footprints(frames[:, :3], frames[:, 3:]))).buffer(
        reach, quad_segs=3
    )
    area = shapely.union_all(
        [seen, *(shapely.LineString(road).buffer(_SD_ROAD_REACH, quad_segs=2) for road in sd_map)]
    )
    shapely.prepare(area)
    return area
