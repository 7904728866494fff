"""Where frames looked, and from how near: the same in training and in mapping."""

import numpy as np
from jaxtyping import Float

from csmap_jax.geometry.poses import to_local
from csmap_jax.geometry.raster import cell_centres
from csmap_jax.prior.dit import VIEW_SUBDIVISION
from csmap_jax.prior.spec import PriorSpec

FAR = 40.0  # metres at which nearness has fallen to zero
_FRAMES_AT_ONCE = 256


def viewing_distance(
    points: Float[np.ndarray, "n 2"],
    poses: Float[np.ndarray, "frames 3"],
    ranges: Float[np.ndarray, "frames 4"],
) -> Float[np.ndarray, "n"]:
    """From each point to the nearest frame that covered it. Infinite where none did."""
    nearest = np.full(len(points), np.inf)
    for start in range(0, len(poses), _FRAMES_AT_ONCE):
        chunk = slice(start, start + _FRAMES_AT_ONCE)
        local = to_local(points[None], poses[chunk, None])
        x, y = local[..., 0], local[..., 1]
        xmin, xmax, ymin, ymax = ranges[chunk].T[..., None]
        covered = (x >= xmin) & (x <= xmax) & (y >= ymin) & (y <= ymax)
        nearest = np.minimum(nearest, np.where(covered, x * x + y * y, np.inf).min(axis=0))
    return np.sqrt(nearest)


def view_of(
    spec: PriorSpec, poses: Float[np.ndarray, "frames 3"], ranges: Float[np.ndarray, "frames 4"]
) -> Float[np.ndarray, "2*h 2*w 2"]:
    """`Condition.view` for frames whose poses are given in the tile's frame."""
    height, width, _ = spec.latent_shape
    shape = height * VIEW_SUBDIVISION, width * VIEW_SUBDIVISION
    centres = cell_centres(shape, spec.tile.size[0] / shape[0]).reshape(-1, 2)
    distance = viewing_distance(centres, poses, ranges).reshape(shape)
    return np.stack([np.isfinite(distance), np.clip(1 - distance / FAR, 0, 1)], axis=-1, dtype=np.float32)
