"""Runs an estimator, csmap's or a user's, over the tiles of an area."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from csmap_jax.errors import CsmapError, warn
from csmap_jax.generative.chunks import Chunks, over_tiles
from csmap_jax.generative.graph_solver import solve_graph
from csmap_jax.generative.latent import LatentOptimiser
from csmap_jax.generative.placement import Poses
from csmap_jax.generative.tile import Tile
from csmap_jax.prior.model import Prior

Estimator = Callable[[Prior, Tile, Array], Any]


def estimate_tiles(
    estimator: Estimator, prior: Prior, poses: Poses, tiles: Sequence[Tile], chunks: Chunks
) -> list[Any]:
    """The estimator's result for each tile, as a pytree of NumPy arrays.

    A `LatentOptimiser` solves the tiles together, as a factor graph at their `poses`. Any other function
    gets one tile at a time: under `jit` and `vmap` if JAX can trace it, and as a plain call if not.
    """
    if prepare := getattr(estimator, "prepare", None):
        tiles = [prepare(tile, pose) for tile, pose in zip(tiles, poses, strict=True)]
    if type(estimator).__call__ is LatentOptimiser.__call__:
        return solve_graph(estimator, prior, poses, tiles, chunks).rasters  # type: ignore[arg-type]
    everyone = range(len(tiles))
    chunks.bar.reset(len(tiles))
    try:
        program = partial(over_tiles, _with_key, chunks.replicate((jax.tree_util.Partial(estimator), prior)))
        return list(chunks.map(program, lambda i: (tiles[i], chunks.key(i)), everyone, counted=True).values())
    except (TypeError, IndexError, ValueError):  # A fault that is not one of tracing is raised again below.
        pass
    return [jax.device_get(_with_key(estimator, prior, tiles[i], chunks.key(i))) for i in everyone]


def rasters_of(results: Sequence[Any], tiles: Sequence[Tile]) -> list[np.ndarray]:
    """The raster in each result. One that is not finite gives way to the tile's initial raster."""
    rasters = [raster_in(result, tile.initial.shape) for result, tile in zip(results, tiles, strict=True)]
    failed = [index for index, raster in enumerate(rasters) if not np.isfinite(raster).all()]
    if failed:
        warn(f"{len(failed)} of {len(tiles)} submaps became non-finite, and keep the vector map")
    for index in failed:
        rasters[index] = np.asarray(tiles[index].initial)
    return rasters


def raster_in(result: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A pytree's entry `raster`, or else its first array of this shape."""
    named = result.get("raster") if isinstance(result, Mapping) else getattr(result, "raster", None)
    leaves = jax.tree.leaves(result if named is None else named)
    for leaf in leaves:
        if np.shape(leaf) == shape:
            return np.asarray(leaf, np.float32)
    raise CsmapError(f"the method must return a raster of shape {shape}, not {[np.shape(x) for x in leaves]}")


def _with_key(estimator: Estimator, prior: Prior, tile: Tile, key: Any) -> Any:
    return estimator(prior, tile, jax.random.wrap_key_data(key, impl="threefry2x32"))
