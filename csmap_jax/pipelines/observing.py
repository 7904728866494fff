"""`csmap_jax.observe`: from drives to the tiles that estimators take, for work on one tile at a time."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from jaxtyping import ArrayLike

from csmap_jax.config import ConfigSource
from csmap_jax.errors import CsmapError
from csmap_jax.evaluation.map_frames import known_extent
from csmap_jax.formats.hd_maps import read_hd_map
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.generative.likelihood import Factor
from csmap_jax.generative.placement import outlines
from csmap_jax.generative.scene import Scene, draw_map, observe_scene
from csmap_jax.geometry.poses import footprints, relative_pose, to_world
from csmap_jax.geometry.ragged import evenly, ragged_range
from csmap_jax.geometry.raster import cell_centres
from csmap_jax.geometry.soft_raster import Detections
from csmap_jax.pipelines.mapping import aligned_drives
from csmap_jax.pipelines.run import Request
from csmap_jax.prior.model import Prior
from csmap_jax.prior.store import load_prior
from csmap_jax.records import Drive, VectorMap
from csmap_jax.records.georeference import Georeference

Pose = ArrayLike | Sequence[float]


@dataclass(frozen=True, eq=False, kw_only=True)
class Observations(Scene):
    """An area's aligned drives and their vector map. A pose is x and y in the drives' metres, and yaw.

    `tile(pose)` cuts a `Tile` anywhere, and `poses` are the places where mapping would cut them.
    """

    drives: Sequence[Drive]
    georeference: Georeference | None

    def truth(self, survey: PathLike | VectorMap, pose: Pose) -> Factor:
        """An HD map as the tile's `target` raster, with a `weight` of 1 on the ground that it surveyed."""
        pose, spec = np.asarray(pose, float), self.spec.tile
        if not isinstance(survey, VectorMap):
            survey = read_hd_map(survey, self.georeference)
        target, known = draw_map(survey, pose, spec), known_extent(survey)
        x, y = np.moveaxis(to_world(cell_centres(spec.shape, spec.cell), pose), -1, 0)
        weight = np.ones(spec.shape) if known is None else shapely.contains_xy(known, x, y)
        return Factor(target, np.ones_like(target) * weight[..., None].astype(np.float32))  # type: ignore[arg-type]

    def detections(self, pose: Pose, most_frames: int = 16) -> Detections:
        """An even sample of the frames that see the tile, for `soft_raster`."""
        pose, spec = np.asarray(pose, float), self.spec.tile
        outline = outlines(pose[None], spec.size)[0]
        seeing = [
            (drive, frame)
            for drive in self.drives
            for frame in np.flatnonzero(
                outline.intersects(shapely.polygons(footprints(drive.poses, drive.ranges)))
            )
        ]
        frames = [
            drive.of_frames(np.arange(len(drive.times)) == frame).in_schema(spec.schema)
            for drive, frame in (seeing[index] for index in evenly(len(seeing), most_frames))
        ]
        sizes = [np.diff(frame.offsets) for frame in frames]
        shape = len(frames), max([1, *map(len, sizes)]), max([2, *(own.max(initial=0) for own in sizes)])
        points, valid = np.zeros((*shape, 2), np.float32), np.zeros(shape, bool)
        scores, classes = np.zeros(shape[:2], np.float32), np.zeros(shape[:2], np.int32)
        for row, (frame, own) in enumerate(zip(frames, sizes, strict=True)):
            points[row, *ragged_range(own)], valid[row, *ragged_range(own)] = frame.points, True
            scores[row, : len(own)], classes[row, : len(own)] = frame.scores, frame.classes
        poses = relative_pose(np.reshape([frame.poses for frame in frames], (-1, 3)), pose).astype(np.float32)
        ranges = np.reshape([frame.ranges for frame in frames], (-1, 4)).astype(np.float32)
        return Detections(points, valid, scores, classes, poses, ranges)  # type: ignore[arg-type]


def observe(
    inputs: Any, *, prior: PathLike | Prior | None = None, config: ConfigSource = None, **options: Any
) -> Observations:
    """Reads and aligns one city's drives, and makes their vector map. All of it is held in memory.

    Args:
        inputs: Files, folders or `Drive`s.
        prior: The prior whose tiles to cut, as for `map`.
        config: A preset's name, a file or a dictionary.
        options: `poses`, `sd_map`, `pose_error`, `origin` and `crs`, as for `map`.
    """
    if prior is None or isinstance(prior, str | os.PathLike):
        prior = load_prior(prior)
    run, drives = aligned_drives(Request(inputs, config=config, **options))
    if not drives:
        raise CsmapError("there are no frames to observe")
    scene = observe_scene(drives, prior.spec, run.settings, sd_map=run.sd_map)
    return Observations(**vars(scene), drives=drives, georeference=run.georeference)
