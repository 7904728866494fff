"""Augments a vector tile and draws it as a training example."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from csmap_jax.camera.photos import stacked
from csmap_jax.config.prior import PriorSpec, TileSpec
from csmap_jax.geometry.poses import rotate
from csmap_jax.geometry.raster import draw_lines, fill_rings
from csmap_jax.prior.view import view_of
from csmap_jax.records import Photo
from csmap_jax.training.tiles.cutting import KNOWN, SD_MAP, VectorTile
from csmap_jax.training.tiles.observations import corrupted, random_frames, random_views

Example = dict[str, np.ndarray]
_CAMERA_DROPOUT = 0.02  # share of single images that are withheld


def draw_tile(
    tile: VectorTile, spec: TileSpec, shape: tuple[int, ...] | None = None
) -> Float[np.ndarray, "H W c"]:
    shape = shape or spec.shape
    layers = [
        fill_rings(tile.segments(index), shape, spec.cell)
        if name in spec.filled
        else draw_lines(tile.segments(index), shape, spec.cell, spec.line_sigma)
        for index, name in enumerate(spec.classes)
    ]
    return np.stack(layers, axis=-1, dtype=np.float32)


def known_cells(tile: VectorTile, spec: PriorSpec, shape: tuple[int, ...]) -> Float[np.ndarray, "h w"]:
    """1 for the latent cells that lie wholly on known ground."""
    inside = fill_rings(tile.segments(KNOWN), shape, spec.tile.cell)
    stride = spec.autoencoder.stride
    return np.asarray(inside.reshape(-1, stride, shape[1] // stride, stride).all(axis=(1, 3)), np.float32)


def augment(tile: VectorTile, size: tuple[float, float], rng: np.random.Generator) -> VectorTile:
    """Mirrors, stretches, bends and shifts the road, so that a small data set gives varied examples."""
    x, y = (tile.points * rng.choice([-1, 1], 2) * np.exp(rng.uniform(-1, 1, 2) * [0.18, 0.1])).T
    if rng.random() < 0.35:
        bend = rng.normal(0, 0.0025)
        x, y = x - bend * x * y, y + bend * x * x / 2
    points = rotate(np.stack([x, y], axis=-1), rng.normal(0, 0.04))
    return tile._replace(points=points + rng.uniform(-1, 1, 2) * np.array(size) * [0.05, 0.06])


def autoencoder_example(
    tile: VectorTile, rng: np.random.Generator, spec: PriorSpec, crop: tuple[int, ...]
) -> Example:
    tile = augment(tile, spec.tile.size, rng)
    if crop != spec.tile.shape:
        # Choosing the class first gives rare ones, such as crossings, their share of the crops.
        present = np.unique(tile.layer[tile.layer >= 0])
        centre = rng.choice(tile.points[tile.layer == rng.choice(present)]) if len(present) else np.zeros(2)
        angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.4 else 0.0
        tile = tile._replace(points=rotate(tile.points - centre, angle) + rng.normal(0, 4, 2))
    return {
        "tile": draw_tile(tile, spec.tile, crop),
        "known": known_cells(tile, spec, crop),
        "seed": _seed(rng),
    }


def denoiser_example(
    tile: VectorTile,
    rng: np.random.Generator,
    spec: PriorSpec,
    sd_dropout: float,
    observation_dropout: float,
    augmented: bool = True,
) -> Example:
    tile = augment(tile, spec.tile.size, rng) if augmented else tile
    return _conditioned(tile, rng, spec, sd_dropout, observation_dropout)


def camera_example(
    tile: VectorTile,
    rng: np.random.Generator,
    photos: Sequence[Photo],
    spec: PriorSpec,
    sd_dropout: float,
    observation_dropout: float,
    image_dropout: float,
) -> Example:
    """Mirrors, stretches, turns and shifts the tile and the extrinsics together, so the images still fit.

    An example without images is a prior's ordinary one, which lets the same model serve generative mapping.
    """
    scale = rng.choice([-1, 1], 2) * np.exp(rng.uniform(-0.05, 0.05, 2))
    change = np.eye(4)
    change[:2, :2], change[:2, 3] = rotate(np.diag(scale), rng.normal(0, 0.04)).T, rng.uniform(-1.5, 1.5, 2)
    tile = tile._replace(points=tile.points @ change[:2, :2].T + change[:2, 3])
    photos = [
        photo._replace(extrinsics=photo.extrinsics @ np.linalg.inv(change))
        for photo in (photos if rng.random() >= image_dropout else ())
        if rng.random() >= _CAMERA_DROPOUT
    ]
    example = _conditioned(tile, rng, spec, sd_dropout, None if photos else observation_dropout)
    return example | stacked(photos, spec.camera.count, spec.camera.image)._asdict()


def _conditioned(
    tile: VectorTile,
    rng: np.random.Generator,
    spec: PriorSpec,
    sd_dropout: float,
    observation_dropout: float | None,
) -> Example:
    """With no `observation_dropout`, the observations are left empty."""
    example = {
        "tile": draw_tile(tile, spec.tile),
        "known": known_cells(tile, spec, spec.tile.shape),
        "sd_map": np.zeros(spec.tile.shape, np.float32),
        "seed": _seed(rng),
    }
    if rng.random() >= sd_dropout:
        example["sd_map"] = _draw_sd_map(tile, spec.tile, rng)
    if not spec.denoiser.observations:
        return example
    if observation_dropout is None:
        example["view"] = view_of(spec, np.zeros((0, 3)), np.zeros((0, 4)))
        example["observed"] = np.zeros_like(example["tile"])
    else:
        poses = random_frames(tile, rng, observation_dropout)
        views = random_views(len(poses), rng)
        known = np.kron(ndimage.maximum_filter(example["known"], 2), np.ones((2, 2), np.float32))
        example["view"] = view_of(spec, poses, views) * known[..., None]
        example["observed"] = draw_tile(corrupted(tile, spec.tile, poses, views, rng), spec.tile)
    return example


def _draw_sd_map(tile: VectorTile, spec: TileSpec, rng: np.random.Generator) -> Float[np.ndarray, "H W"]:
    """The skeleton, made as inexact as real SD maps: shifted, missing some roads, and sometimes wrong."""
    kept = rng.random(tile.line[-1] + 1)[tile.line] > 0.1
    segments = VectorTile(*(column[kept] for column in tile)).segments(SD_MAP)
    angle, shift = (0.01, 1.5) if rng.random() < 0.92 else (0.7, 10.0)
    segments = rotate(segments, rng.normal(0, angle)) + rng.normal(0, shift, 2)
    return draw_lines(segments, spec.shape, spec.cell, spec.line_sigma)


def _seed(rng: np.random.Generator) -> np.ndarray:
    """Noise is drawn from the example's own seed, so it does not depend on how a batch is sharded."""
    return rng.integers(2**32, size=2, dtype=np.uint32)
