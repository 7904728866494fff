"""The mean of all maps that fit a submap's observations, from one pass of a denoiser with a raster head."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from csmap_jax.config.generative import GenerativeSettings
from csmap_jax.generative.chunks import map_chunks, replicate
from csmap_jax.generative.likelihood import Tile
from csmap_jax.generative.multistart import MIRRORS
from csmap_jax.generative.solver import Estimate, Problem, warn_of_failures
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import Prior

_NEAR = 1.0  # metres from a cell within which a line counts for its `agreement`


def expect_submaps(
    prior: Prior, problems: Sequence[Problem], settings: GenerativeSettings, *, progress: bool = False
) -> dict[int, Estimate]:
    """Each submap's estimate. They do not depend on each other."""
    has_sd_map = any(problem.sd_map.any() for problem in problems)
    program = partial(_expect_chunk, replicate(prior), has_sd_map, settings.starts.mirrored)
    with tqdm(desc="submaps", total=len(problems), disable=not progress, leave=False) as bar:
        estimates = map_chunks(
            program,
            lambda index: (problems[index],),
            range(len(problems)),
            settings.submaps_at_once,
            bar.update,
        )
    warn_of_failures(estimates.values())
    return estimates


def expect(prior: Prior, problem: Problem, has_sd_map: bool = True, mirrored: bool = True) -> Estimate:
    """The mean over the tile's mirror images. If it is not finite, the initial raster with a weight of 0."""
    mirrors = MIRRORS if mirrored else MIRRORS[:1]
    initial, view, sd_map = (
        jnp.stack([jnp.flip(tile, axes) for axes in mirrors])
        for tile in (problem.initial, problem.view, problem.sd_map)
    )
    condition = Condition(
        prior.encode_sd_map(sd_map) if has_sd_map else None, prior.encode_observed(initial, view), view
    )
    # At the last timestep the latent is pure noise and tells nothing, so its mean stands in for it.
    last = jnp.full(len(mirrors), prior.spec.schedule.steps - 1)
    tiles = prior.expected_tile(jnp.zeros((len(mirrors), *prior.spec.latent_shape)), last, condition)
    mean = jnp.stack([jnp.flip(tile, axes) for tile, axes in zip(tiles, mirrors, strict=True)]).mean(axis=0)
    finite = jnp.isfinite(mean).all()
    mean = jnp.where(finite, mean, problem.initial)
    return Estimate(mean, _chance_nearby(mean, prior), problem.initial, finite[None].astype(mean.dtype))


@partial(jax.jit, static_argnums=(1, 2))
def _expect_chunk(prior: Prior, has_sd_map: bool, mirrored: bool, problems: Problem) -> Estimate:
    return jax.vmap(lambda problem: expect(prior, problem, has_sd_map, mirrored))(problems)


def _chance_nearby(mean: Tile, prior: Prior) -> Tile:
    """The raster's mass in a window, as a share of the mass of one certain line through it."""
    tile = prior.spec.tile
    side = 2 * round(_NEAR / tile.cell) + 1
    for window in ((side, 1, 1), (1, side, 1)):
        mean = jax.lax.reduce_window(mean, 0.0, jax.lax.add, window, (1, 1, 1), "SAME")
    return jnp.minimum(mean / (side * np.sqrt(2 * np.pi) * tile.line_sigma / tile.cell), 1)
