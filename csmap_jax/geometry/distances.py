"""Distances between all pairs of ragged curves, in blocks of one compiled shape."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from csmap_jax.geometry.cdtw import EvenCurves, grid_distance
from csmap_jax.geometry.polyline import Points, length, spread

_BLOCK = 32  # curves, so that a block's working set stays in the second-level cache
_even = jax.jit(EvenCurves.of)


def distance_matrix(
    rows: Sequence[Points], columns: Sequence[Points] | None = None, samples: int = 40, metric: str = "cdtw"
) -> Float[np.ndarray, "rows columns"]:
    """The "cdtw" or "frechet" distance of each pair, in metres. Without `columns`, among the rows."""
    others = rows if columns is None else columns
    if not (len(rows) and len(others)):
        return np.zeros((len(rows), len(others)), np.float32)
    ours, theirs = (_blocks(curves, rows[0][0], samples) for curves in (rows, others))
    values = np.zeros((len(ours), _BLOCK, len(theirs), _BLOCK), np.float32)

    def fill(i: int) -> None:
        for j in range(i + 1 if columns is None else len(theirs)):
            values[i, :, j] = _block(ours[i], theirs[j], metric)

    fill(0)  # Compiles once, before the threads start.
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(fill, range(1, len(ours))))
    matrix = values.reshape(len(ours) * _BLOCK, -1)[: len(rows), : len(others)]
    return np.tril(matrix, -1) + np.tril(matrix, -1).T if columns is None else matrix


def _blocks(curves: Sequence[Points], origin: np.ndarray, samples: int) -> list[EvenCurves]:
    """The curves are resampled here, in float64."""
    points = np.array([spread(curve - origin, samples) for curve in curves], np.float32)
    steps = np.array([length(curve) / (samples - 1) for curve in curves], np.float32)
    blocks = np.resize(np.arange(len(curves)), (-(-len(curves) // _BLOCK), _BLOCK))
    return [_even(points[block], steps[block]) for block in blocks]


@functools.partial(jax.jit, static_argnames="metric")
def _block(rows: EvenCurves, columns: EvenCurves, metric: str) -> Array:
    a, b = EvenCurves(*(x[..., None] for x in rows)), EvenCurves(*(x[..., None, :] for x in columns))
    return {"cdtw": grid_distance, "frechet": _frechet}[metric](a, b)


def _frechet(a: EvenCurves, b: EvenCurves) -> Float[Array, "*batch"]:
    """The discrete Fréchet distance. It exceeds the continuous one by at most one grid step."""

    def squares(k: Array | int) -> Array:
        columns = jnp.clip(k - jnp.arange(len(a.x)), 0, len(b.x) - 1)
        return (a.x - b.x[columns]) ** 2 + (a.y - b.y[columns]) ** 2

    def advance(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        last, before = carry
        from_below = jnp.concatenate([unreached[:1], jnp.minimum(last, before)[:-1]])
        return (jnp.maximum(squares(k), jnp.minimum(last, from_below)), last), None

    unreached = jnp.full_like(squares(0), jnp.inf)
    start = (unreached.at[0].set(squares(0)[0]), unreached)
    (last, _), _ = jax.lax.scan(advance, start, jnp.arange(1, len(a.x) + len(b.x) - 1))
    return jnp.sqrt(last[-1])
