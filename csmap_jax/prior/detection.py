"""Runs a camera model as a detector: samples maps for each frame, and traces their mean."""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import shapely
from jaxtyping import Array, Float
from scipy import ndimage

from csmap_jax.camera.photos import fitted, stacked
from csmap_jax.camera.splat import Cameras
from csmap_jax.config.detection import DetectionSettings
from csmap_jax.config.prior import TileSpec
from csmap_jax.errors import CsmapError, warn
from csmap_jax.geometry.polyline import Points, resample
from csmap_jax.geometry.poses import to_local
from csmap_jax.geometry.raster import draw_lines, segments_of
from csmap_jax.geometry.ridges import trace_ridges
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import Prior
from csmap_jax.prior.samplers import Sampler
from csmap_jax.records import DEFAULT_SCHEMA, CameraFrame, Drive

_SIMPLIFY, _SHORTEST = 0.03, 2.0  # metres


@partial(jax.jit, static_argnames="steps")
def sample_tiles(
    prior: Prior,
    cameras: Cameras,
    sd_map: Float[Array, "H W"],
    noise: Float[Array, "samples h w channels"],
    steps: int,
) -> Float[Array, "samples H W classes"]:
    """One frame's map for each noise, given its `cameras` and a raster of road centre lines, or zeros."""
    given = Condition(prior.encode_sd_map(sd_map[None]))
    condition, _ = prior.with_cameras(given, jax.tree.map(lambda part: part[None], cameras))
    repeated = jax.tree.map(lambda part: jnp.repeat(part, len(noise), axis=0), condition)
    return prior.decode(Sampler(prior.spec.schedule, steps)(prior.clean_predictor(repeated), noise))


def trace_samples(
    samples: Float[np.ndarray, "samples H W classes"],
    tile: TileSpec,
    window: shapely.Polygon,
    settings: DetectionSettings,
) -> Iterator[tuple[int, float, Points]]:
    """The class, score and points of each line. The score is the samples' mean height within a cell of it."""
    agreement = ndimage.maximum_filter(samples, (1, 3, 3, 1)).mean(axis=0)
    middle = (np.array(tile.shape) - 1) / 2
    for channel in (index for index, name in enumerate(tile.classes) if name not in tile.filled):
        for ridge in trace_ridges(samples[..., channel].mean(axis=0), settings.threshold, min_length=0):
            line = shapely.LineString((ridge - middle) * tile.cell).simplify(_SIMPLIFY)
            for part in shapely.get_parts(shapely.line_merge(shapely.clip_by_rect(line, *window.bounds))):
                if part.length > _SHORTEST:
                    points = shapely.get_coordinates(part)
                    cells = resample(points, tile.cell) / tile.cell + middle
                    heights = ndimage.map_coordinates(
                        agreement[..., channel], cells.T, order=1, mode="nearest"
                    )
                    yield channel, round(float(heights.mean()), 3), points.round(3)


def detect_drive(
    prior: Prior, frames: Sequence[CameraFrame], settings: DetectionSettings, roads: Sequence[Points] = ()
) -> Drive:
    """The detections of one drive's frames. `roads` are an SD map. A frame with no photo is left out."""
    spec, tile = prior.spec, prior.spec.tile
    if not spec.camera:
        raise CsmapError("this prior has no camera encoder: train one with a preset such as --config=camera")
    reach = np.repeat(tile.size, 2) / 2
    limits = np.clip(settings.range, -reach, reach)
    window, segments = shapely.box(*limits[::2], *limits[1::2]), segments_of(roads)
    used: list[CameraFrame] = []
    found: list[tuple[int, int, float, Points]] = []
    for number, frame in enumerate(frames):
        if not (photos := [fitted(photo, spec.camera.image) for photo in frame.photos()]):
            warn(f"{frame.drive}: the frame at {frame.time:.3f} s has no usable image, and is left out")
            continue
        cameras = stacked(photos, max(spec.camera.count, len(photos)), spec.camera.image)
        sd_map = draw_lines(to_local(segments, frame.pose), tile.shape, tile.cell, tile.line_sigma)
        rng = np.random.default_rng([settings.seed, number])
        noise = rng.standard_normal((settings.samples, *spec.latent_shape), np.float32)
        samples = np.asarray(sample_tiles(prior, cameras, sd_map, noise, steps=settings.steps))
        found += [(len(used), *line) for line in trace_samples(samples, tile, window, settings)]
        used.append(frame)
    frame_of, classes, scores, curves = ([row[column] for row in found] for column in range(4))
    return Drive(
        frames[0].drive,
        np.array([frame.time for frame in used], float),
        np.array([frame.pose for frame in used], float).reshape(-1, 3),
        np.tile(limits, (len(used), 1)),
        np.array(frame_of, int),
        np.array(classes, int),
        np.array(scores, float),
        np.cumsum([0, *map(np.size, curves)]) // 2,
        np.concatenate([np.zeros((0, 2)), *curves]),
        frames[0].city,
        schema=tile.schema,
    ).in_schema(DEFAULT_SCHEMA.joined(tile.schema))
