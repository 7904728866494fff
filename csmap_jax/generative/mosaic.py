"""Blends submaps into one sparse world raster, so that traced lines have no seams."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import ndimage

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
    totals = np.zeros((tiles[0].shape[-1] + 1, len(keys), BLOCK, BLOCK), np.float32)
    within = np.indices((BLOCK, BLOCK)).transpose(1, 2, 0)
    for pose, tile, own in zip(poses, tiles, covered, strict=True):
        local = to_local((key_cells(own)[:, None, None] * BLOCK + within) * cell, pose)
        weight = np.clip(1 - (local / half) ** 2, 0, None).prod(axis=-1) ** 2
        indices, slots = np.moveaxis((local + half) / cell - 0.5, -1, 0), np.searchsorted(keys, own)
        for layer in range(tile.shape[-1]):
            totals[layer, slots] += weight * ndimage.map_coordinates(
                tile[..., layer], indices, order=1, mode="nearest"
            )
        totals[-1, slots] += weight
    return [SparseGrid(cell, keys, total / np.maximum(totals[-1], 1e-12)) for total in totals[:-1]]
