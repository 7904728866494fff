"""True tiles and sampled ones, to look at a prior alone."""

from collections.abc import Iterable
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
