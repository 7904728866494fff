"""All that was observed of an area, and how it is cut into one `Problem` for each submap."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from jaxtyping import Float
from ml_collections import ConfigDict
from scipy.spatial import KDTree

from csmap_jax.generative.likelihood import Factor, factor_from_counts
from csmap_jax.generative.placement import Poses, outlines, place_submaps
from csmap_jax.generative.submap import Problem
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.poses import footprints, relative_pose, to_local, to_world
from csmap_jax.geometry.raster import cell_centres, draw_lines, segments_of
from csmap_jax.prior.spec import PriorSpec
from csmap_jax.prior.view import view_of
from csmap_jax.records import CLASSES, Drive, Region, VectorMap
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.mapping import grid_map, map_with_survey
from csmap_jax.vector.screening import usable_frames

_SD_ROAD_REACH = 20.0
_SAME_VIEW = np.array([2, 2, 0.15, 2, 2, 2, 2])  # frames within one such step show the same ground
_MIDDLE = np.array([0.55, 0.75])  # the part of a tile's length and width that has much say in the mosaic


@dataclass(frozen=True, eq=False)
class Scene:
    spec: PriorSpec
    paths: Sequence[Float[np.ndarray, "frames 7"]]  # each drive's poses and ranges
    evidence: Evidence
    observed: VectorMap
    initial: VectorMap  # what the latents start from and are conditioned on
    sd_map: Sequence[Points] = ()
    region: Region | None = None

    def submap_poses(self, settings: ConfigDict) -> Poses:
        """`settings` is the config's `generative.submaps` group."""
        size = self.spec.tile.size
        poses = place_submaps([path[:, :3] for path in self.paths], self.sd_map, size, settings)
        if self.region is not None and len(poses):
            poses = poses[shapely.intersects(outlines(poses, size * _MIDDLE), shapely.box(*self.region.core))]
        # Far from any detected line, as at a stray pose, there would be nothing to go on.
        reach = size[0] / 2 + max(settings.overhang, settings.sd_reach)
        lines = shapely.STRtree([shapely.LineString(line.points) for line in self.observed.lines])
        return poses[np.unique(lines.query(shapely.points(poses[:, :2]), "dwithin", reach)[0])]

    def problem(self, pose: Float[np.ndarray, "3"], number: int, settings: ConfigDict) -> Problem:
        """`settings` is the config's `generative` group. `number` sets the submap's noise apart."""
        tile, likelihood, frames = self.spec.tile, settings.likelihood, self._frames
        *classes, sd_map = (self._draw(layer, pose) for layer in self._layers)
        initial = np.stack(classes, axis=-1)
        reach = self._radius + np.sqrt(2) * np.abs(frames[:, 3:]).max()
        frames = frames[self._frame_tree.query_ball_point(pose[:2], reach)]
        view = view_of(self.spec, relative_pose(frames[:, :3], pose), frames[:, 3:])
        cells = to_world(cell_centres(tile.shape, tile.cell), pose)
        seen = self.evidence.times_seen(cells)[..., None].astype(np.float32)
        if likelihood.target == "counts":
            shares = self.evidence.share(cells)[..., [CLASSES.index(name) for name in tile.classes]]
            counts = np.concatenate([shares * seen, seen], axis=-1)
            factor = factor_from_counts(counts, likelihood.foreground, likelihood.background_percentile)
        else:
            weight = np.minimum(seen, 1) * np.maximum(initial, likelihood.empty_weight)
            factor = Factor(initial, weight)  # type: ignore[arg-type]
        seed = np.array([settings.seed % 2**32, number], np.uint32)
        return Problem(initial, factor, view, sd_map, seed)  # type: ignore[arg-type]

    def guessable(self, reach: float) -> shapely.Geometry:
        """The ground within `reach` of what was seen, or beside a road of the SD map."""
        seen = shapely.union_all(shapely.polygons(footprints(self._frames[:, :3], self._frames[:, 3:])))
        roads = (shapely.LineString(road).buffer(_SD_ROAD_REACH, quad_segs=2) for road in self.sd_map)
        area = shapely.union_all([seen.simplify(0.5).buffer(reach, quad_segs=3), *roads])
        shapely.prepare(area)
        return area

    @cached_property
    def _frames(self) -> Float[np.ndarray, "frames 7"]:
        frames = np.concatenate(self.paths)
        return frames[np.unique(((frames - frames[0]) / _SAME_VIEW).round(), axis=0, return_index=True)[1]]

    @cached_property
    def _frame_tree(self) -> KDTree:
        return KDTree(self._frames[:, :2])

    @cached_property
    def _layers(self) -> list[shapely.STRtree]:
        layers = [*(self.initial.curves(name) for name in self.spec.tile.classes), self.sd_map]
        return [shapely.STRtree([shapely.LineString(curve) for curve in curves]) for curves in layers]

    @property
    def _radius(self) -> float:
        return float(np.hypot(*self.spec.tile.size)) / 2

    def _draw(self, layer: shapely.STRtree, pose: np.ndarray) -> Float[np.ndarray, "H W"]:
        lines = layer.geometries[layer.query(shapely.box(*pose[:2] - self._radius, *pose[:2] + self._radius))]
        segments = to_local(segments_of([shapely.get_coordinates(line) for line in lines]), pose)
        return draw_lines(segments, self.spec.tile.shape, self.spec.tile.cell, self.spec.tile.line_sigma)


def observe_scene(
    drives: Iterable[Drive],
    spec: PriorSpec,
    config: ConfigDict,
    *,
    sd_map: Sequence[Points] = (),
    region: Region | None = None,
    progress: bool = False,
) -> Scene:
    """Makes the vector map, and keeps all else that the submaps need of the drives."""
    observed, seen = map_with_survey(drives, config, region=region, progress=progress)
    initial = grid_map(drives, config, region=region) if config.generative.initial_map == "grid" else observed
    by_name = sorted(seen.paths, key=lambda drive: drive.name)
    paths = [np.c_[drive.poses, drive.ranges][usable_frames(drive)] for drive in by_name]
    return Scene(spec, paths, seen.evidence, observed, initial, sd_map, region)
