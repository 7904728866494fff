"""Lift-Splat's geometry: from the cameras' pixels to the cells of a tile.

Lifting gives each camera a frustum of features, weighted by each pixel's depth distribution. Splatting sums
that frustum over each cell's pillar. Here a cell reads the frustum at its pillar's points, where the original
scatters frustum points into cells. That leaves no holes far from the camera, and never stores the frustum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped, UInt8

from csmap_jax.geometry.raster import cell_centres

NEAREST, FARTHEST = 1.0, 80.0  # metres of the first and last depth bin, which are spaced geometrically


class Cameras(NamedTuple):
    """Calibrated images. A camera's axes point right, down and forward, and pixel (0, 0) is a corner."""

    images: UInt8[ArrayLike, "*batch cameras height width 3"]
    intrinsics: Float[ArrayLike, "*batch cameras 3 3"]
    extrinsics: Float[ArrayLike, "*batch cameras 3 4"]  # from the tile's axes, with z up from the ground
    present: Bool[ArrayLike, "*batch cameras"]


class Sight(NamedTuple):
    """Where points appear, in the cameras that have them nearest to the middle of their images."""

    camera: Int[Array, "views points"]
    column: Float[Array, "views points"]  # as a share of the image's width
    row: Float[Array, "views points"]
    depth: Float[Array, "views points"]  # metres along the optical axis
    weight: Float[Array, "views points"]  # sums to 1 over the views of a point that is seen at all


def project(cameras: Cameras, points: Float[np.ndarray, "points 3"], views: int) -> Sight:
    """Projects points into one frame's cameras, and keeps up to `views` cameras for each."""
    count, height, width, _ = np.shape(cameras.images)
    # TPUs multiply in bfloat16 by default, which would be wrong by pixels.
    matrices = jnp.matmul(cameras.intrinsics, cameras.extrinsics, precision="highest")
    x, y, z = points.T.astype(np.float32)[:, None]
    u, v, depth = (m[:, :1] * x + m[:, 1:2] * y + m[:, 2:3] * z + m[:, 3:] for m in matrices.swapaxes(0, 1))
    column, row = (part / (jnp.maximum(depth, NEAREST) * side) for part, side in ((u, width), (v, height)))
    off_centre = jnp.abs(column - 0.5)
    inside = (depth > NEAREST) & (off_centre < 0.5) & (jnp.abs(row - 0.5) < 0.5)
    cost = jnp.where(inside & jnp.asarray(cameras.present)[:, None], off_centre, jnp.inf)
    chosen = []
    for _ in range(min(views, count)):
        best = cost.argmin(axis=0)
        picked = jnp.isfinite(cost) & (jnp.arange(count)[:, None] == best[None])
        values = (jnp.where(picked, value, 0).sum(axis=0) for value in (column, row, depth, 1.0))
        chosen.append(Sight(best, *values))
        cost = jnp.where(picked, jnp.inf, cost)
    sight = jax.tree.map(lambda *parts: jnp.stack(parts), *chosen)
    return sight._replace(weight=sight.weight / jnp.maximum(sight.weight.sum(axis=0, keepdims=True), 1))


def sample(maps: Shaped[ArrayLike, "cameras h w c"], sight: Sight) -> Float[Array, "views points c"]:
    """Bilinear samples of maps that cover the whole images, at any resolution."""
    _, height, width, channels = np.shape(maps)
    cells = jnp.reshape(maps, (-1, channels))

    def taps(share: Array, size: int) -> list[tuple[Array, Array]]:
        place = jnp.clip(share * size - 0.5, 0, size - 1)
        low = jnp.floor(place)
        return [(low.astype(int), 1 + low - place), (jnp.minimum(low + 1, size - 1).astype(int), place - low)]

    return sum(  # type: ignore[return-value]
        cells.at[(sight.camera * height + i) * width + j].get(mode="promise_in_bounds") * (a * b)[..., None]
        for i, a in taps(sight.row, height)
        for j, b in taps(sight.column, width)
    )


def pillars(shape: tuple[int, ...], cell: float, heights: Sequence[float]) -> Float[np.ndarray, "points 3"]:
    """The centres of a tile's cells, at each height in turn."""
    ground = cell_centres(shape, cell).reshape(-1, 2)
    return np.concatenate([np.c_[ground, np.full(len(ground), height)] for height in heights])


def splat(
    features: Float[Array, "cameras h w channels"],
    depths: Float[Array, "cameras h w bins"],
    sight: Sight,
    shape: tuple[int, ...],
) -> Float[Array, "H W channels"]:
    """Sums features, weighted by their depth distributions, over the `pillars` that `sight` projects."""
    channels, bins = features.shape[-1], depths.shape[-1]
    values, chances = jnp.split(sample(jnp.concatenate([features, depths], -1), sight), [channels], -1)
    depth = jnp.clip(sight.depth, NEAREST, FARTHEST)
    place = jnp.log(depth / NEAREST) * (bins - 1) / np.log(FARTHEST / NEAREST)
    near = jnp.maximum(1 - jnp.abs(place[..., None] - np.arange(bins)[None, None]), 0)
    weight = sight.weight * (chances * near).sum(axis=-1)
    return (values * weight[..., None]).reshape(-1, *shape, channels).sum(axis=0)
