"""The discrete Fréchet distance of batches of evenly resampled curves."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from csmap_jax.geometry.cdtw import EvenCurves


def frechet_distance(a: EvenCurves, b: EvenCurves) -> Float[Array, "*batch"]:
    """The discrete Fréchet distance in metres. It exceeds the continuous one by at most one grid step."""
    rows = jnp.arange(len(a.x))

    def squares(k: Array | int) -> Array:
        columns = jnp.clip(k - rows, 0, len(b.x) - 1)
        return (a.x - b.x[columns]) ** 2 + (a.y - b.y[columns]) ** 2

    def advance(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        last, before = carry
        from_below = jnp.concatenate([unreached[:1], jnp.minimum(last, before)[:-1]])
        return (jnp.maximum(squares(k), jnp.minimum(last, from_below)), last), None

    first = squares(0)
    unreached = jnp.full_like(first, jnp.inf)
    start = (unreached.at[0].set(first[0]), unreached)
    (last, _), _ = jax.lax.scan(advance, start, jnp.arange(1, len(a.x) + len(b.x) - 1))
    return jnp.sqrt(last[-1])
