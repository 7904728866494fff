"""Cuts what was observed into one `Problem` for each submap."""

from collections.abc import Sequence

import numpy as np
import shapely
from jaxtyping import Float
from ml_collections import ConfigDict
from scipy.spatial import KDTree

from csmap_jax.generative.likelihood import Factor, factor_from_counts
from csmap_jax.generative.placement import frames_of
from csmap_jax.generative.submap import Problem
from csmap_jax.geometry.poses import relative_pose, to_local, to_world
from csmap_jax.geometry.raster import cell_centres, draw_lines, segments_of
from csmap_jax.prior.spec import PriorSpec
from csmap_jax.prior.view import view_of
from csmap_jax.records import CLASSES, Drive, VectorMap
from csmap_jax.vector.evidence import Evidence


class Scene:
    """The observations of a whole area, indexed by place."""

    def __init__(
        self,
        spec: PriorSpec,
        drives: Sequence[Drive],
        evidence: Evidence,
        initial: VectorMap,
        sd_map: Sequence[np.ndarray],
        settings: ConfigDict,
    ):
        self._spec, self._evidence, self._settings = spec, evidence, settings
        self._frames = np.unique(frames_of(drives), axis=0)
        self._frame_tree = KDTree(self._frames[:, :2])
        self._radius = float(np.hypot(*spec.tile.size)) / 2
        self._frame_reach = self._radius + np.sqrt(2) * np.abs(self._frames[:, 3:]).max(initial=0)
        layers = [*(initial.curves(name) for name in spec.tile.classes), sd_map]
        self._layers = [shapely.STRtree([shapely.LineString(curve) for curve in curves]) for curves in layers]

    def problem(self, pose: Float[np.ndarray, "3"], number: int) -> Problem:
        tile, likelihood = self._spec.tile, self._settings.likelihood
        *classes, sd_map = (self._draw(layer, pose) for layer in self._layers)
        initial = np.stack(classes, axis=-1)
        frames = self._frames[self._frame_tree.query_ball_point(pose[:2], self._frame_reach)]
        view = view_of(self._spec, relative_pose(frames[:, :3], pose), frames[:, 3:])
        cells = to_world(cell_centres(tile.shape, tile.cell), pose)
        seen = self._evidence.times_seen(cells)[..., None].astype(np.float32)
        if likelihood.target == "counts":
            shares = self._evidence.share(cells)[..., [CLASSES.index(name) for name in tile.classes]]
            counts = np.concatenate([shares * seen, seen], axis=-1)
            factor = factor_from_counts(counts, likelihood.foreground, likelihood.background_percentile)
        else:
            weight = np.minimum(seen, 1) * np.maximum(initial, likelihood.empty_weight)
            factor = Factor(initial, weight)  # type: ignore[arg-type]
        seed = np.array([self._settings.seed % 2**32, number], np.uint32)
        return Problem(initial, factor, view, sd_map, seed)  # type: ignore[arg-type]

    def _draw(self, layer: shapely.STRtree, pose: np.ndarray) -> Float[np.ndarray, "H W"]:
        lines = layer.geometries[layer.query(shapely.box(*pose[:2] - self._radius, *pose[:2] + self._radius))]
        segments = to_local(segments_of([shapely.get_coordinates(line) for line in lines]), pose)
        return draw_lines(segments, self._spec.tile.shape, self._spec.tile.cell, self._spec.tile.line_sigma)
