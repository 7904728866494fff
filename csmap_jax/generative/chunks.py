"""Runs a device program over many submaps, a fixed number at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import UInt32
from tqdm import tqdm


@partial(jax.jit, static_argnums=0)
def over_tiles(function: Callable[..., Any], shared: tuple[Any, ...], *chunk: Any) -> Any:
    """`function(*shared, *row)` for each row of a chunk."""
    return jax.vmap(partial(function, *shared))(*chunk)


@dataclass(frozen=True)
class Chunks:
    """How submaps are run: `per_device` at once on each local device, with keys that follow from `seed`."""

    per_device: int = 1
    seed: int = 0
    bar: tqdm = field(default_factory=lambda: tqdm(disable=True))

    def key(self, index: int) -> UInt32[np.ndarray, "2"]:
        """A submap's random key, in the raw form that the host can stack."""
        return np.array([self.seed % 2**32, index], np.uint32)

    def replicate(self, tree: Any) -> Any:
        """A copy of `tree` on every local device."""
        return jax.device_put(tree, _sharding())

    def map(
        self,
        program: Callable[..., Any],
        arguments_of: Callable,
        indices: Sequence[int],
        counted: bool = False,
    ) -> dict[int, Any]:
        """Each index's result, as a pytree of NumPy arrays. Only one chunk is on the devices at a time.

        Args:
            program: Takes and returns pytrees whose leading axis is the chunk.
            arguments_of: One index's arguments, without that axis.
            indices: The last chunk is padded by repeating an index, so that `program` is compiled once.
            counted: Advances the progress bar.
        """
        size, results = self.per_device * jax.local_device_count(), {}
        for start in range(0, len(indices), size):
            chunk = indices[start : start + size]
            rows = [arguments_of(index) for index in chunk]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *rows, *rows[-1:] * (size - len(rows)))
            found = jax.device_get(program(*jax.device_put(stacked, _sharding("submaps"))))
            leaves, structure = jax.tree.flatten(found)
            for row, index in enumerate(chunk):
                results[index] = jax.tree.unflatten(structure, [leaf[row] for leaf in leaves])
            self.bar.update(len(chunk) * counted)
        return results


def _sharding(*axes: str) -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.local_devices()), "submaps"), PartitionSpec(*axes))
