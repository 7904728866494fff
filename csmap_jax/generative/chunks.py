"""Runs a device program over many submaps, a fixed number at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def replicate(tree: Any) -> Any:
    """A copy of `tree` on every local device."""
    return jax.device_put(tree, _sharding())


def stack(trees: Sequence[Any]) -> Any:
    """Pytrees of one structure as a single pytree with a new leading axis, on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def map_chunks(
    program: Callable[..., Any],
    arguments_of: Callable[[int], tuple[Any, ...]],
    indices: Sequence[int],
    per_device: int,
    on_done: Callable[[int], object] = lambda count: None,
) -> dict[int, Any]:
    """Each index's result, as NumPy arrays. Only one chunk is on the devices at a time.

    Args:
        program: Takes and returns pytrees whose leading axis is the chunk, sharded over the local devices.
        arguments_of: One index's arguments, without that axis.
        indices: The last chunk is padded by repeating an index, so that `program` is compiled once.
        per_device: The number of indices that each device takes at once.
        on_done: Called with the number of indices that each chunk finishes.
    """
    size, results = per_device * jax.local_device_count(), {}
    for start in range(0, len(indices), size):
        chunk = indices[start : start + size]
        rows = [arguments_of(index) for index in chunk]
        arguments = jax.device_put(stack(rows + rows[-1:] * (size - len(rows))), _sharding("submaps"))
        leaves, structure = jax.tree.flatten(jax.device_get(program(*arguments)))
        for row, index in enumerate(chunk):
            results[index] = jax.tree.unflatten(structure, [leaf[row] for leaf in leaves])
        on_done(len(chunk))
    return results


def _sharding(*axes: str) -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.local_devices()), "submaps"), PartitionSpec(*axes))
