"""The many small random draws of one example."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

_POOL = 4096


class Chance:
    """Hands out fresh draws while a function is traced. They are a pure function of the key.

    Draws are slices of a pool, which compiles to far less than a split and a draw for each would.
    """

    def __init__(self, key: PRNGKeyArray):
        self._key = key
        self._pools: dict[Callable, tuple[Array, int]] = {}

    def uniform(
        self, low: Array | float = 0.0, high: Array | float = 1.0, shape: tuple[int, ...] = ()
    ) -> Array:
        return low + (high - low) * self._take(jax.random.uniform, shape)

    def normal(self, *shape: int) -> Array:
        return self._take(jax.random.normal, shape)

    def happens(self, probability: Array | float, *shape: int) -> Array:
        return self.uniform(shape=shape) < probability

    def either(self, probability: float, first: Array | float, second: Array | float) -> Array:
        return jnp.where(self.happens(probability), first, second)

    def _take(self, distribution: Callable, shape: tuple[int, ...]) -> Array:
        count, (pool, used) = math.prod(shape), self._pools.get(distribution, (jnp.zeros(0), 0))
        if used + count > len(pool):
            self._key, key = jax.random.split(self._key)
            pool, used = distribution(key, (max(count, _POOL),), jnp.float32), 0
        self._pools[distribution] = pool, used + count
        return pool[used : used + count].reshape(shape)
