"""The observations of an area, and their conversion into one `Problem` for each submap."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from jaxtyping import Float
from ml_collections import ConfigDict
from scipy.spatial import KDTree

from csmap_jax.config import Settings
from csmap_jax.config.generative import GenerativeSettings, SubmapSettings
from csmap_jax.config.prior import PriorSpec
from csmap_jax.generative.likelihood import Factor, factor_from_counts
from csmap_jax.generative.placement import Poses, outlines, place_submaps
from csmap_jax.generative.solver import Problem
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.poses import relative_pose, to_local, to_world
from csmap_jax.geometry.raster import cell_centres, draw_lines, segments_of
from csmap_jax.geometry.view import View
from csmap_jax.prior.view import view_of
from csmap_jax.records import CLASSES, Drive, Region, VectorMap
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.mapping import grid_map, map_with_survey
from csmap_jax.vector.screening import usable_frames

_SD_ROAD_REACH = 20.0  # metres from an SD road within which lines may be generated
_SAME_POSE = np.array([2, 2, 0.15])  # metres and radians within which frames may be duplicates
_SAME_RANGE = 2.0  # metres
_UNSEEN = 1e-3  # share of the frames below which a count is only rounding
_MIDDLE = np.array([0.55, 0.75])  # share of a tile's length and width that has high weight in the mosaic


@dataclass(frozen=True, eq=False)
class Scene:
    """The vector map of an area, with its evidence and the frames that it was made from."""

    spec: PriorSpec
    paths: Sequence[Poses]  # each drive's poses
    views: View  # of all those frames, in order
    evidence: Evidence
    observed: VectorMap
    initial: VectorMap  # what the latents start from and are conditioned on
    sd_map: Sequence[Points] = ()
    region: Region | None = None

    def submap_poses(self, settings: SubmapSettings) -> Poses:
        """The poses of the submaps that cover the scene, or its region."""
        size = self.spec.tile.size
        poses = place_submaps(self.paths, self.sd_map, size, settings)
        if self.region is not None and len(poses):
            poses = poses[shapely.intersects(outlines(poses, size * _MIDDLE), shapely.box(*self.region.core))]
        # Drop submaps far from any detected line, such as those at a stray pose.
        reach = size[0] / 2 + max(settings.overhang, settings.sd_reach)
        lines = shapely.STRtree([shapely.LineString(line.points) for line in self.observed.lines])
        return poses[np.unique(lines.query(shapely.points(poses[:, :2]), "dwithin", reach)[0])]

    def problem(self, pose: Float[np.ndarray, "3"], number: int, settings: GenerativeSettings) -> Problem:
        """The inputs of the submap at `pose`. `number` seeds its noise, together with `settings.seed`."""
        tile, likelihood, (frames, views) = self.spec.tile, settings.likelihood, self._frames
        *classes, sd_map = (self._draw(layer, pose) for layer in self._layers)
        initial = np.stack(classes, axis=-1)
        reach = self._radius + np.sqrt(2) * np.abs(views.ranges).max()
        near = self._frame_tree.query_ball_point(pose[:2], reach)
        view = view_of(self.spec, relative_pose(frames[near], pose), views[near])
        cells = to_world(cell_centres(tile.shape, tile.cell), pose)
        # A frame is no evidence about a class that its detector does not report.
        times_seen = {own: own.times_seen(cells) for own in set(self._class_evidence)}
        seen = np.stack([times_seen[own] for own in self._class_evidence], axis=-1, dtype=np.float32)
        if likelihood.target == "counts":
            order = [CLASSES.index(name) for name in tile.classes]
            total = seen.max(axis=-1, keepdims=True)
            counts = np.concatenate([self.evidence.share(cells)[..., order] * total, total], axis=-1)
            target, mask = factor_from_counts(counts, likelihood.foreground, likelihood.background_percentile)
            factor = Factor(target, mask * (seen > _UNSEEN * total))
        else:
            weight = np.clip(seen, 0, 1) * np.maximum(initial, likelihood.empty_weight)
            factor = Factor(initial, weight)  # type: ignore[arg-type]
        seed = np.array([settings.seed % 2**32, number], np.uint32)
        return Problem(initial, factor, view, sd_map, seed)  # type: ignore[arg-type]

    def generation_area(self, reach: float) -> shapely.Geometry:
        """Where lines may be generated: within `reach` metres of seen ground, or beside an SD road."""
        frames, views = self._frames
        seen = shapely.union_all(views.polygons(frames))
        roads = (shapely.LineString(road).buffer(_SD_ROAD_REACH, quad_segs=2) for road in self.sd_map)
        area = shapely.union_all([seen.simplify(0.5).buffer(reach, quad_segs=3), *roads])
        shapely.prepare(area)
        return area

    @cached_property
    def _frames(self) -> tuple[Poses, View]:
        """The poses and views of the frames, without near duplicates."""
        poses, views = np.concatenate(self.paths), self.views
        cuts = views.cuts.reshape(len(views), -1)
        table = np.c_[poses / _SAME_POSE, views.ranges / _SAME_RANGE]
        kept = np.unique(np.c_[(table - table[0]).round(), cuts], axis=0, return_index=True)[1]
        return poses[kept], views[kept]

    @cached_property
    def _class_evidence(self) -> list[Evidence]:
        return [self.evidence.for_class(CLASSES.index(name)) for name in self.spec.tile.classes]

    @cached_property
    def _frame_tree(self) -> KDTree:
        return KDTree(self._frames[0][:, :2])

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
    config: Settings | ConfigDict,
    *,
    sd_map: Sequence[Points] = (),
    region: Region | None = None,
    progress: bool = False,
) -> Scene:
    """Makes the vector map and gathers the scene. The arguments are those of `generative_map`."""
    config = Settings.of(config)
    observed, seen = map_with_survey(drives, config, region=region, progress=progress)
    initial = grid_map(drives, config, region=region) if config.generative.initial_map == "grid" else observed
    by_name = sorted(zip(seen.paths, seen.views, strict=True), key=lambda pair: pair[0].name)
    paths = [drive.poses[usable_frames(drive)] for drive, _ in by_name]
    views = View.concatenate([view[usable_frames(drive)] for drive, view in by_name])
    return Scene(spec, paths, views, seen.evidence, observed, initial, sd_map, region)
