"""Generative mapping from a scene to a map: the vector map, completed by the prior."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import shapely
from tqdm import tqdm

from csmap_jax.config import Settings
from csmap_jax.generative.acceptance import WEIGHTS, least_probability
from csmap_jax.generative.chunks import Chunks
from csmap_jax.generative.estimators import Estimator, estimate_tiles, rasters_of
from csmap_jax.generative.expectation import posterior_mean
from csmap_jax.generative.guesses import GUESSED, on_roads
from csmap_jax.generative.method import Method
from csmap_jax.generative.mosaic import blend_tiles
from csmap_jax.generative.scene import Scene, observe_scene
from csmap_jax.generative.tracing import Layer
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.poses import footprints
from csmap_jax.prior.model import Prior
from csmap_jax.records import Drive, Region, VectorMap
from csmap_jax.vector.layers import by_level
from csmap_jax.vector.sampling import SampledDrives, sampled


def map_drives(
    drives: Iterable[Drive],
    method: Method,
    settings: Settings,
    sd_map: Sequence[Points] = (),
    region: Region | None = None,
    progress: bool = False,
) -> VectorMap:
    """The map of one city or region, made one level at a time. `sd_map` has the roads' middle lines."""
    whole = sampled(drives)

    def flat(level: SampledDrives) -> VectorMap:
        spec = method.prior.spec
        scene = observe_scene(level, spec, settings, sd_map=sd_map, region=region, progress=progress)
        scene = replace(scene, other_levels=_seen_from_elsewhere(whole.paths, level.paths))
        tracing = settings.generative.tracing
        if (tracing.observed_only and tracing.keep_observed) or not len(scene.poses):
            return scene.observed
        rasters = estimate_rasters(scene, method.prior, method.estimator, progress)
        return trace_map(scene, rasters, method.raster_kind)

    return by_level(whole, flat)


def estimate_rasters(
    scene: Scene, prior: Prior, estimator: Estimator, progress: bool = False
) -> list[np.ndarray]:
    """A raster for each of `scene.poses`."""
    tiles = [scene.tile(pose) for pose in scene.poses]
    if estimator is posterior_mean and not len(scene.sd_map):
        tiles = [tile.replace(sd_map=None) for tile in tiles]  # Encoding an empty raster takes time.
    with tqdm(desc="submaps", disable=not progress, leave=False) as bar:
        chunks = Chunks(scene.settings.submaps_at_once, scene.settings.seed, bar)
        return rasters_of(estimate_tiles(estimator, prior, scene.poses, tiles, chunks), tiles)


def layers_of(scene: Scene, rasters: Sequence[np.ndarray]) -> list[Layer]:
    """Each of the prior's classes, blended from the rasters at the scene's poses."""
    tile = scene.spec.tile
    grids = blend_tiles(scene.poses - [*scene.evidence.anchor, 0], rasters, tile.cell)
    return [Layer(name, grid, scene) for name, grid in zip(tile.classes, grids, strict=True)]


def trace_map(scene: Scene, rasters: Sequence[np.ndarray], kind: str = "samples") -> VectorMap:
    """The scene's map and the generated parts. Classes that the prior does not know stay as they are.

    `kind` chooses among the `WEIGHTS`. Generated areas go under their class's name with the prefix `GUESSED`,
    so that they stay apart while levels and regions are joined.
    """
    tracing, lines, areas = scene.settings.tracing, list(scene.observed.lines), dict(scene.observed.areas)
    least = least_probability(scene)
    for layer in layers_of(scene, rasters):
        if layer.kind == "line" and not tracing.keep_observed:
            lines = [line for line in lines if line.class_name != layer.name] + list(layer.redrawn())
        if layer.kind == "area" and not tracing.observed_only:
            areas[GUESSED + layer.name] = layer.areas()
        elif not tracing.observed_only:
            lines += layer.generated(WEIGHTS[kind], least)
    roads = [*scene.sd_map, *(path[:, :2] for path in scene.paths if len(path) > 1)]
    schema = scene.observed.schema.joined(scene.spec.tile.schema)
    return replace(scene.observed, lines=on_roads(lines, roads), areas=areas, schema=schema)


def _seen_from_elsewhere(paths: Sequence[Drive], level: Sequence[Drive]) -> list[shapely.Polygon]:
    """The ranges of the frames that are not on this level. A road that they follow is no gap to be filled."""
    times = {path.name: path.times for path in level}
    others = (path.of_frames(~np.isin(path.times, times.get(path.name, ()))) for path in paths)
    return [box for path in others for box in shapely.polygons(footprints(path.poses, path.ranges))]
