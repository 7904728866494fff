"""The consistency factor between overlapping submaps (Eq. 13), through differentiable warps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from csmap_jax.generative.likelihood import Factor, masked_error
from csmap_jax.generative.tile import Raster
from csmap_jax.geometry.raster import cell_centres

Pose = Float[Array, "3"]  # x and y in metres, yaw in radians
_EDGE_TOLERANCE = 0.01  # cells; keeps the outermost row inside the overlap despite rounding


class Neighbours(NamedTuple):
    """The submaps that overlap one submap, padded to a fixed number with weight 0."""

    tiles: Float[Array, "neighbours H W classes"]
    poses: Float[Array, "neighbours 3"]  # of the submap, in each neighbour's frame
    weights: Float[Array, "neighbours"]


def pose_in(pose: Pose, frame: Pose) -> Pose:
    """`pose` expressed in the axes of `frame`."""
    x, y, yaw = pose - frame
    cos, sin = jnp.cos(frame[2]), jnp.sin(frame[2])
    return jnp.stack([cos * x + sin * y, cos * y - sin * x, yaw])


def warp(tile: Raster, pose: Pose, cell: float) -> Factor:
    """`tile` resampled onto a submap at `pose` in its frame. The weight is 1 where the two overlap."""
    height, width, _ = tile.shape
    x, y = jnp.moveaxis(jnp.asarray(cell_centres((height, width), 1.0), jnp.float32), -1, 0)
    cos, sin = jnp.cos(pose[2]), jnp.sin(pose[2])
    rows = cos * x - sin * y + pose[0] / cell + (height - 1) / 2
    columns = sin * x + cos * y + pose[1] / cell + (width - 1) / 2
    inside = jnp.stack([rows, height - 1 - rows, columns, width - 1 - columns]).min(axis=0) > -_EDGE_TOLERANCE
    sample = jax.vmap(lambda layer: map_coordinates(layer, [rows, columns], order=1, mode="nearest"), -1, -1)
    return Factor(sample(tile), jnp.broadcast_to(inside[..., None], tile.shape).astype(tile.dtype))


def edge_error(tile: Raster, other: Raster, pose: Pose, cell: float) -> Float[Array, ""]:
    """The consistency factor r_cons (Eq. 13), averaged over both directions so that it is symmetric.

    Args:
        tile, other: The two submaps' rasters.
        pose: The pose of `tile` in the frame of `other`, in metres and radians.
        cell: The side of a raster cell, in metres.
    """
    forward = masked_error(tile, warp(other, pose, cell))
    backward = masked_error(other, warp(tile, pose_in(jnp.zeros(3), pose), cell))
    return (forward + backward) / 2


def consistency_error(tile: Raster, neighbours: Neighbours, cell: float) -> Float[Array, ""]:
    """The weighted sum of `edge_error` over one submap's edges."""
    errors = jax.vmap(edge_error, (None, 0, 0, None))(tile, neighbours.tiles, neighbours.poses, cell)
    return jnp.sum(neighbours.weights * errors)


def consistency_factor(neighbours: Neighbours, cell: float) -> Factor:
    """Fixed neighbours as a single factor on a submap, for sequential propagation."""
    warped = jax.vmap(warp, (0, 0, None))(neighbours.tiles, neighbours.poses, cell)
    weights = warped.weight * neighbours.weights[:, None, None, None]
    total = weights.sum(axis=0)
    return Factor((weights * warped.target).sum(axis=0) / jnp.where(total > 0, total, 1), total)
