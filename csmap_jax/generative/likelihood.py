"""The observation likelihood: a masked squared error against a target map."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Tile = Float[Array, "H W classes"]


class Factor(NamedTuple):
    """Pulls a map toward `target` wherever `weight` is above zero."""

    target: Tile
    weight: Tile


def masked_error(tile: Tile, factor: Factor) -> Float[Array, ""]:
    """The paper's L_mask, divided by the number of cells."""
    return jnp.mean(factor.weight * (tile - factor.target) ** 2)


def masked_iou(tile: Tile, factor: Factor) -> Float[Array, ""]:
    """Of the binarised maps, under the weights. 1 where both are empty."""
    found, wanted = tile > 0.5, factor.target > 0.5
    return (jnp.sum(factor.weight * (found & wanted)) + 1e-6) / (
        jnp.sum(factor.weight * (found | wanted)) + 1e-6
    )


def factor_from_counts(
    counts: Float[ArrayLike, "H W classes+1"], foreground: float, background_percentile: float
) -> Factor:
    """The binarised target and reliability mask. The last channel counts the frames that saw each cell."""
    counts = jnp.asarray(counts)
    total = counts[..., -1:]
    target = counts[..., :-1] > foreground * jnp.maximum(total, 1e-6)
    enough = jnp.nanpercentile(jnp.where(total > 0, total, jnp.nan), background_percentile)
    background = ~target.any(axis=-1, keepdims=True) & (total > 0) & (total >= enough)
    return Factor(target.astype(jnp.float32), (target | background).astype(jnp.float32))


def combine(first: Factor, second: Factor) -> Factor:
    """The one factor whose error is the sum of theirs, up to a constant."""
    weight = first.weight + second.weight
    pull = first.weight * first.target + second.weight * second.target
    return Factor(pull / jnp.where(weight > 0, weight, 1), weight)
