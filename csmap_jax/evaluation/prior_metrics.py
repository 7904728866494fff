"""Measures a prior alone: reconstruction, samples and memorisation."""

from collections.abc import Iterable, Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from csmap_jax.geometry.raster import fill_rings
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import Prior
from csmap_jax.prior.samplers import Sampler
from csmap_jax.records import VectorMap
from csmap_jax.training.tiles.cutting import cut_tiles, draw_tile
from csmap_jax.training.tiles.packing import KNOWN
from csmap_jax.training.tiles.splits import known_area

Rasters = Float[np.ndarray, "n H W classes"]


def truth_tiles(
    prior: Prior, maps: Iterable[VectorMap], spacing: float = 40.0
) -> tuple[Rasters, Bool[np.ndarray, "n H W"]]:
    """Tiles along the maps' roads, with no augmentation, and their known cells."""
    spec = prior.spec.tile
    tiles = [tile for hd_map in maps for _, _, tile in cut_tiles(hd_map, known_area(hd_map), spec, spacing)]
    known = [fill_rings(tile.segments(KNOWN), spec.shape, spec.cell) for tile in tiles]
    return np.stack([draw_tile(tile, spec) for tile in tiles]), np.stack(known)


def class_iou(
    found: Rasters, truth: Rasters, where: np.ndarray, threshold: float = 0.5
) -> Float[np.ndarray, "classes"]:
    """In percent, pooled over the tiles. Truth is cut at 0.5, where the shipped lines are 1.18 m wide."""
    found_cells, true_cells = found[where > 0] > threshold, truth[where > 0] > 0.5
    return (
        100 * (found_cells & true_cells).sum(axis=0) / np.maximum((found_cells | true_cells).sum(axis=0), 1)
    )


@jax.jit
def reconstruct(prior: Prior, tiles: Array) -> Array:
    return jax.lax.map(lambda tile: prior.decode(prior.encode(tile[None]))[0], tiles)


@partial(jax.jit, static_argnames="sd_guidance")
def sample(
    prior: Prior, sampler: Sampler, noise: Array, condition: Condition, sd_guidance: float = 1.0
) -> Array:
    return prior.decode(sampler(prior.clean_predictor(condition, sd_guidance), noise))


@partial(jax.jit, static_argnames=("count", "steps", "attention_guidance"))
def draw_samples(
    prior: Prior, key: PRNGKeyArray, count: int, steps: int = 40, attention_guidance: float = 3.0
) -> Float[Array, "count H W classes"]:
    """Tiles with no condition, by ancestral sampling with perturbed-attention guidance."""
    first, later = jax.random.split(key)
    noise = jax.random.normal(first, (count, *prior.spec.latent_shape))
    predict = prior.clean_predictor(attention_guidance=attention_guidance)
    return prior.decode(Sampler(prior.spec.schedule, steps).stochastic(predict, noise, later))


def nearest_distances(queries: Rasters, library: Iterable[Rasters]) -> tuple[Float[np.ndarray, "n"], Rasters]:
    """One minus each query's greatest IoU with a tile in the `library`, mirrored or not, and that tile."""
    cells = (queries > 0.5).reshape(len(queries), -1).astype(np.float32)
    best, nearest = np.zeros(len(queries)), np.zeros_like(queries)
    mirrors: Sequence[tuple[int, ...]] = ((), (1,), (2,), (1, 2))
    for batch in (np.flip(batch, axes) for batch in library for axes in mirrors):
        others = (batch > 0.5).reshape(len(batch), -1).astype(np.float32)
        both = cells @ others.T
        iou = both / np.maximum(cells.sum(axis=1)[:, None] + others.sum(axis=1) - both, 1)
        better = iou.max(axis=1) > best
        best[better], nearest[better] = iou.max(axis=1)[better], batch[iou.argmax(axis=1)[better]]
    return 1 - best, nearest
