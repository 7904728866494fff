"""The observations of an area, from which a `Tile` can be cut at any pose."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from jaxtyping import ArrayLike, Float
from scipy.spatial import KDTree

from csmap_jax.config import Settings
from csmap_jax.config.generative import GenerativeSettings
from csmap_jax.config.prior import PriorSpec, TileSpec
from csmap_jax.errors import CsmapError
from csmap_jax.generative.likelihood import factor_from_counts
from csmap_jax.generative.placement import Poses, outlines, place_submaps
from csmap_jax.generative.tile import Tile
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.poses import relative_pose, to_local, to_world
from csmap_jax.geometry.raster import cell_centres, draw_lines, fill_rings, segments_of
from csmap_jax.geometry.view import View
from csmap_jax.prior.view import view_of
from csmap_jax.records import Drive, Region, VectorMap
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.mapping import grid_map, map_with_survey

_SD_ROAD_REACH = 20.0  # metres from an SD road within which lines may be generated
_SAME_FRAME = np.array([2, 2, 0.15, 2, 2, 2, 2])  # of pose and range, within which frames are duplicates
_MIDDLE = np.array([0.55, 0.75])  # share of a tile's length and width that has high weight in the mosaic


@dataclass(frozen=True, eq=False)
class Scene:
    """The vector map of an area, `observed`, with the evidence and the frames that it was made from."""

    spec: PriorSpec
    settings: GenerativeSettings
    paths: Sequence[Poses]  # each drive's poses
    views: View  # of all those frames, in order
    evidence: Evidence
    observed: VectorMap
    initial: VectorMap  # what tiles start from: `observed`, unless the settings choose the grid map
    sd_map: Sequence[Points] = ()
    region: Region | None = None
    other_levels: Sequence[shapely.Polygon] = ()  # where nothing is generated

    @cached_property
    def poses(self) -> Poses:
        """Where mapping places its submaps: x and y in metres, and yaw in radians."""
        size, settings = self.spec.tile.size, self.settings.submaps
        poses = place_submaps(self.paths, self.sd_map, size, settings)
        if self.region is not None and len(poses):
            poses = poses[shapely.intersects(outlines(poses, size * _MIDDLE), shapely.box(*self.region.core))]
        # Drop submaps far from any detected line, such as those at a stray pose.
        reach = size[0] / 2 + max(settings.overhang, settings.sd_reach)
        return poses[np.unique(self.lines.query(shapely.points(poses[:, :2]), "dwithin", reach)[0])]

    def tile(self, pose: ArrayLike | Sequence[float]) -> Tile:
        """The observations of the submap that is centred on `pose`: x, y and yaw in the drives' metres."""
        pose, spec, (frames, views) = np.asarray(pose, float), self.spec.tile, self._frames
        if pose.shape != (3,) or not np.isfinite(pose).all():
            raise CsmapError(f"a tile's pose is three numbers, x, y and yaw, not {pose}")
        radius = np.hypot(*spec.size) / 2
        near = self._initial_lines.query(shapely.box(*pose[:2] - radius, *pose[:2] + radius))
        initial = draw_map(
            replace(self.initial, lines=tuple(self.initial.lines[i] for i in near)), pose, spec
        )
        roads = draw_lines(to_local(self._roads, pose), spec.shape, spec.cell, spec.line_sigma)
        near = self._frame_tree.query_ball_point(pose[:2], radius + np.sqrt(2) * np.abs(views.ranges).max())
        view = view_of(self.spec, relative_pose(frames[near], pose), views[near])
        cells = to_world(cell_centres(spec.shape, spec.cell), pose)
        seen = self.times_seen(spec.classes, cells)
        target, mask = initial, np.maximum(initial, self.settings.likelihood.empty_weight)
        if self.settings.likelihood.target == "counts":
            known, found = self.observed.schema.names, self.evidence.share(cells)
            shares = [found[..., known.index(n)] if n in known else 0 * seen[..., 0] for n in spec.classes]
            counts = np.stack([*shares, np.ones(spec.shape)], axis=-1) * seen.max(axis=-1, keepdims=True)
            target, mask = map(np.asarray, factor_from_counts(counts))
        return Tile(initial, target, mask * np.clip(seen, 0, 1), view, roads)  # type: ignore[arg-type]

    def times_seen(
        self, names: Sequence[str], points: Float[np.ndarray, "*batch 2"]
    ) -> Float[np.ndarray, "*batch names"]:
        """How many frames covered each point, counting only detectors that report the class."""
        own = [self._class_evidence.get(name) for name in names]
        counts = {one: one.times_seen(points) if one else 0 * points[..., 0] for one in set(own)}
        return np.stack([counts[one] for one in own], axis=-1, dtype=np.float32)

    def seen_ground(self, name: str | None = None) -> shapely.Geometry:
        """What any frame saw. It is empty for a class that the drives do not have."""
        frames, views = self._frames
        return shapely.union_all(
            views.polygons(frames) if name is None or name in self._class_evidence else []
        )

    @cached_property
    def generation_area(self) -> shapely.Geometry:
        """Where lines may be generated: near seen ground, or beside an SD road."""
        seen = self.seen_ground().simplify(0.5)
        roads = (shapely.LineString(road).buffer(_SD_ROAD_REACH, quad_segs=2) for road in self.sd_map)
        area = shapely.union_all([seen.buffer(self.settings.tracing.furthest_guess, quad_segs=3), *roads])
        area -= shapely.union_all(self.other_levels)
        shapely.prepare(area)
        return area

    @cached_property
    def lines(self) -> shapely.STRtree:
        """An index of the observed lines."""
        return shapely.STRtree([shapely.LineString(line.points) for line in self.observed.lines])

    @cached_property
    def _initial_lines(self) -> shapely.STRtree:
        return shapely.STRtree([shapely.LineString(line.points) for line in self.initial.lines])

    @cached_property
    def _frames(self) -> tuple[Poses, View]:
        """The poses and views of the frames, without near duplicates."""
        poses, views = np.concatenate(self.paths), self.views
        table, cuts = np.c_[poses, views.ranges] / _SAME_FRAME, views.cuts.reshape(len(views), -1)
        kept = np.unique(np.c_[(table - table[0]).round(), cuts], axis=0, return_index=True)[1]
        return poses[kept], views[kept]

    @cached_property
    def _class_evidence(self) -> dict[str, Evidence]:
        return {name: self.evidence.for_class(index) for index, name in enumerate(self.observed.schema.names)}

    @cached_property
    def _frame_tree(self) -> KDTree:
        return KDTree(self._frames[0][:, :2])

    @cached_property
    def _roads(self) -> np.ndarray:
        return segments_of(self.sd_map)


def draw_map(
    vector_map: VectorMap, pose: Float[np.ndarray, "3"], spec: TileSpec
) -> Float[np.ndarray, "H W classes"]:
    """A map around `pose`, drawn as the prior's rasters are."""

    def layer(name: str) -> np.ndarray:
        polygons = vector_map.areas.get(name, ())
        rings = [[shapely.get_coordinates(ring) for ring in shapely.get_rings(one)] for one in polygons]
        shapes = [
            to_local(segments_of(one), pose) for one in (*rings, *([c] for c in vector_map.curves(name)))
        ]
        if name in spec.filled:
            return sum((fill_rings(one, spec.shape, spec.cell) for one in shapes), np.zeros(spec.shape)) > 0
        return draw_lines(np.concatenate([segments_of([]), *shapes]), spec.shape, spec.cell, spec.line_sigma)

    return np.stack([layer(name) for name in spec.classes], axis=-1, dtype=np.float32)


def observe_scene(
    drives: Iterable[Drive],
    spec: PriorSpec,
    settings: Settings,
    *,
    sd_map: Sequence[Points] = (),
    region: Region | None = None,
    progress: bool = False,
) -> Scene:
    """Makes the vector map of one city's drives, or of one region, and gathers the scene."""
    observed, seen = map_with_survey(drives, settings, region=region, progress=progress)
    by_name = sorted(zip(seen.paths, seen.views, strict=True), key=lambda pair: pair[0].name)
    paths, views = [drive.poses for drive, _ in by_name], View.concatenate([view for _, view in by_name])
    initial = (
        grid_map(drives, settings, region=region) if settings.generative.initial_map == "grid" else observed
    )
    return Scene(spec, settings.generative, paths, views, seen.evidence, observed, initial, sd_map, region)
