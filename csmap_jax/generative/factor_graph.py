"""Consistency between overlapping submaps, through differentiable warps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from csmap_jax.generative.likelihood import Factor, Tile, masked_error
from csmap_jax.geometry.raster import cell_centres


class Neighbours(NamedTuple):
    """The submaps that overlap one submap, padded to a fixed number with weight 0."""

    tiles: Float[Array, "neighbours H W classes"]
    poses: Float[Array, "neighbours 3"]  # of the submap, in each neighbour's frame
    weights: Float[Array, "neighbours"]


def warp(tile: Tile, pose: Float[Array, "3"], cell: float) -> Factor:
    """`tile` as seen from a submap at `pose` in its frame, weighted 1 where the two overlap."""
    height, width, _ = tile.shape
    x, y = jnp.moveaxis(jnp.asarray(cell_centres((height, width), 1.0), jnp.float32), -1, 0)
    cos, sin = jnp.cos(pose[2]), jnp.sin(pose[2])
    rows = cos * x - sin * y + pose[0] / cell + (height - 1) / 2
    columns = sin * x + cos * y + pose[1] / cell + (width - 1) / 2
    inside = (rows > -0.01) & (rows < height - 0.99) & (columns > -0.01) & (columns < width - 0.99)
    sample = jax.vmap(lambda layer: map_coordinates(layer, [rows, columns], order=1, mode="nearest"), -1, -1)
    return Factor(sample(tile), jnp.broadcast_to(inside[..., None], tile.shape).astype(tile.dtype))


def invert_pose(pose: Float[Array, "3"]) -> Float[Array, "3"]:
    cos, sin = jnp.cos(pose[2]), jnp.sin(pose[2])
    return -jnp.stack([cos * pose[0] + sin * pose[1], cos * pose[1] - sin * pose[0], pose[2]])


def consistency_factor(neighbours: Neighbours, cell: float) -> Factor:
    """The pull of fixed neighbours on a submap, as one factor."""
    warped = jax.vmap(warp, (0, 0, None))(neighbours.tiles, neighbours.poses, cell)
    weights = warped.weight * neighbours.weights[:, None, None, None]
    total = weights.sum(axis=0)
    return Factor((weights * warped.target).sum(axis=0) / jnp.where(total > 0, total, 1), total)


def edge_error(tile: Tile, other: Tile, pose: Float[Array, "3"], cell: float) -> Float[Array, ""]:
    """The paper's r_cons, averaged over both directions so that it does not depend on the order."""
    there = masked_error(tile, warp(other, pose, cell))
    return (there + masked_error(other, warp(tile, invert_pose(pose), cell))) / 2


def consistency_error(tile: Tile, neighbours: Neighbours, cell: float) -> Float[Array, ""]:
    """Every term of the graph's consistency cost that involves this submap."""
    errors = jax.vmap(edge_error, (None, 0, 0, None))(tile, neighbours.tiles, neighbours.poses, cell)
    return jnp.sum(neighbours.weights * errors)
