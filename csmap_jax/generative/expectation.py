"""The default estimator: the mean of all maps that fit a tile's observations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from csmap_jax.generative.multistart import MIRRORS, mirror
from csmap_jax.generative.tile import Raster, Tile, condition_of
from csmap_jax.prior.model import Prior


def posterior_mean(prior: Prior, tile: Tile, key: Array | None = None, *, mirrored: bool = True) -> Raster:
    """One pass of a denoiser with a raster head, averaged over the tile's mirror images. It needs no key."""

    def expected(index: Array) -> Raster:
        image = jax.tree.map(lambda layer: mirror(layer, index), tile.replace(extra=None))
        # At the last timestep the latent is pure noise and tells nothing, so its mean stands in for it.
        noisy, last = jnp.zeros((1, *prior.spec.latent_shape)), jnp.full(1, prior.spec.schedule.steps - 1)
        return mirror(prior.expected_tile(noisy, last, condition_of(prior, image, observed=True))[0], index)

    return jax.vmap(expected)(jnp.arange(len(MIRRORS) if mirrored else 1)).mean(axis=0)
