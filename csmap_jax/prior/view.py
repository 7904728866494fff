"""The denoiser's view condition: where the ground was seen, and from how near."""

import numpy as np
from jaxtyping import Float

from csmap_jax.config.prior import PriorSpec
from csmap_jax.geometry.poses import to_local
from csmap_jax.geometry.raster import cell_centres
from csmap_jax.geometry.view import View
from csmap_jax.prior.dit import VIEW_FAR, VIEW_SUBDIVISION

_FRAMES_AT_ONCE = 256


def viewing_distance(
    points: Float[np.ndarray, "n 2"], poses: Float[np.ndarray, "frames 3"], views: View
) -> Float[np.ndarray, "n"]:
    """Metres from each point to the nearest frame that covered it. Infinite where none did."""
    nearest = np.full(len(points), np.inf)
    for start in range(0, len(poses), _FRAMES_AT_ONCE):
        chunk = slice(start, start + _FRAMES_AT_ONCE)
        local = to_local(points[None], poses[chunk, None])
        squared = local[..., 0] ** 2 + local[..., 1] ** 2
        nearest = np.minimum(nearest, np.where(views[chunk].depth(local) >= 0, squared, np.inf).min(axis=0))
    return np.sqrt(nearest)


def view_of(
    spec: PriorSpec, poses: Float[np.ndarray, "frames 3"], views: View | Float[np.ndarray, "frames 4"]
) -> Float[np.ndarray, "_rows _columns 2"]:
    """`Condition.view`: whether each cell was seen, and how near the nearest frame was, from 0 to 1.

    `poses` are in the tile's frame. Ranges stand for rectangular views.
    """
    height, width, _ = spec.latent_shape
    shape = height * VIEW_SUBDIVISION, width * VIEW_SUBDIVISION
    centres = cell_centres(shape, spec.tile.size[0] / shape[0]).reshape(-1, 2)
    views = views if isinstance(views, View) else View.of_ranges(views)
    distance = viewing_distance(centres, poses, views).reshape(shape)
    return np.stack(
        [np.isfinite(distance), np.clip(1 - distance / VIEW_FAR, 0, 1)], axis=-1, dtype=np.float32
    )
