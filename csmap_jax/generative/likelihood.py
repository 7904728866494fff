"""The observation likelihood: a masked squared error against a target raster (Eq. 11)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from csmap_jax.generative.tile import Raster, Tile


class Factor(NamedTuple):
    """A target raster, and the weight of each cell's squared error (the paper's mask)."""

    target: Raster
    weight: Raster


def masked_error(tile: Raster, factor: Factor) -> Float[Array, ""]:
    """L_mask (Eq. 11) of `tile` against the factor's target, as a mean over cells and classes."""
    return jnp.mean(factor.weight * (tile - factor.target) ** 2)


def masked_squared_error(raster: Raster, tile: Tile) -> Float[Array, ""]:
    """The default negative log-likelihood: `masked_error` against the tile's target and mask."""
    return masked_error(raster, Factor(tile.target, tile.mask))


def masked_iou(tile: Raster, factor: Factor) -> Float[Array, ""]:
    """The weighted IoU of `tile` and the target, both thresholded at 0.5. It is 1 if both are empty."""
    found, wanted = tile > 0.5, factor.target > 0.5
    return (jnp.sum(factor.weight * (found & wanted)) + 1e-6) / (
        jnp.sum(factor.weight * (found | wanted)) + 1e-6
    )


def factor_from_counts(
    counts: Float[ArrayLike, "H W counts"], foreground: float = 0.33, background_percentile: float = 75.0
) -> Factor:
    """The paper's binarised target and reliability mask (Eq. 11).

    Args:
        counts: Each cell's detections by class, then the number of frames that saw it.
        foreground: The share of those frames above which a class is present (tau_fg).
        background_percentile: An empty cell is reliable if its frame count reaches this percentile (0-100).
    """
    counts = jnp.asarray(counts)
    total = counts[..., -1:]
    target = counts[..., :-1] > foreground * jnp.maximum(total, 1e-6)
    enough = jnp.nanpercentile(jnp.where(total > 0, total, jnp.nan), background_percentile)
    background = ~target.any(axis=-1, keepdims=True) & (total > 0) & (total >= enough)
    return Factor(target.astype(jnp.float32), (target | background).astype(jnp.float32))
