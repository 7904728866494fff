"""Blends submaps into one sparse world raster, so that traced lines have no seams."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from csmap_jax.generative.placement import Poses
from csmap_jax.geometry.poses import to_local
from csmap_jax.vector.sparse_grid import BLOCK, SparseGrid, cell_keys, key_cells


def blend_tiles(
    poses: Poses, tiles: Sequence[Float[np.ndarray, "H W layers"]], cell: float
) -> list[SparseGrid]:
    """A grid for each layer. A tile's weight falls to 0 at its edges, where it has the least context."""
    half = np.array(tiles[0].shape[:2]) * cell / 2
    side = BLOCK * cell
    reach = int(np.hypot(*half) / side) + 2
    around = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    covered = []
    for pose in poses:
        blocks = (pose[:2] // side).astype(np.int64) + around
        covered.append(
            cell_keys(
                blocks[(np.abs(to_local((blocks + 0.5) * side, pose)) < half + 0.75 * side).all(axis=1)]
            )
        )
    keys = np.unique(np.concatenate(covered))
    totals = np.zeros((len(keys) * BLOCK**2, tiles[0].shape[-1] + 1), np.float32)
    within = np.indices((BLOCK, BLOCK)).reshape(2, -1).T
    for pose, tile, own in zip(poses, tiles, covered, strict=True):
        local = to_local((key_cells(own)[:, None] * BLOCK + within) * cell, pose)
        block, inside = np.nonzero((np.abs(local[..., 0]) < half[0]) & (np.abs(local[..., 1]) < half[1]))
        local = local[block, inside]
        weight = np.square((1 - (local[:, :1] / half[0]) ** 2) * (1 - (local[:, 1:] / half[1]) ** 2))
        values = _bilinear(np.asarray(tile), (local + half) / cell - 0.5)
        totals[np.searchsorted(keys, own)[block] * BLOCK**2 + inside] += np.c_[weight * values, weight]
    *sums, weights = totals.T.reshape(-1, len(keys), BLOCK, BLOCK)
    return [SparseGrid(cell, keys, total / np.maximum(weights, 1e-12)) for total in sums]


def _bilinear(
    tile: Float[np.ndarray, "H W layers"], indices: Float[np.ndarray, "n 2"]
) -> Float[np.ndarray, "n layers"]:
    """All layers at once, which SciPy cannot do. Beyond the outer cells' centres, their values hold."""
    height, width, layers = tile.shape
    low = np.clip(indices.astype(int), 0, [height - 2, width - 2])
    x, y = np.clip(indices - low, 0, 1).astype(np.float32).T[..., None]
    first, rows = low[:, 0] * width + low[:, 1], tile.reshape(-1, layers)
    near, far = (rows.take(at, 0) * (1 - y) + rows.take(at + 1, 0) * y for at in (first, first + width))
    return near * (1 - x) + far * x
