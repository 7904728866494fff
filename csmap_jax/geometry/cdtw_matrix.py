"""Distances between all pairs of ragged curves, in blocks of one compiled shape."""

import functools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jaxtyping import Array, Float

from csmap_jax.geometry.cdtw import EvenCurves, grid_distance
from csmap_jax.geometry.frechet import frechet_distance
from csmap_jax.geometry.polyline import Points, arc_length

METRICS = {"cdtw": grid_distance, "frechet": frechet_distance}
# A block's working set stays in the second-level cache.
_ROWS, _COLUMNS = 16, 32


@dataclass(frozen=True, eq=False)
class DistanceMatrix:
    """A symmetric matrix that grows: `DistanceMatrix().extended(curves).extended(more).values`."""

    samples: int = 40
    metric: str = "cdtw"
    curves: tuple[Points, ...] = ()
    values: Float[np.ndarray, "n n"] = field(default_factory=lambda: np.zeros((0, 0), np.float32))

    def extended(self, arrivals: Sequence[Points]) -> "DistanceMatrix":
        """With rows and columns for `arrivals`. Only pairs that include one of them are computed."""
        known, curves = len(self.curves), (*self.curves, *arrivals)
        lower = np.zeros((len(curves), len(curves)), np.float32)
        lower[known:] = np.tril(_blocks(arrivals, curves, self.samples, self.metric, known), known - 1)
        values = lower + lower.T
        values[:known, :known] = self.values
        return replace(self, curves=curves, values=values)


def cross_distances(
    rows: Sequence[Points], columns: Sequence[Points], samples: int = 40, metric: str = "cdtw"
) -> Float[np.ndarray, "rows columns"]:
    return _blocks(rows, columns, samples, metric, len(columns))


def _blocks(
    rows: Sequence[Points], columns: Sequence[Points], samples: int, metric: str, diagonal: int
) -> Float[np.ndarray, "rows columns"]:
    """Fills the blocks that reach below the given diagonal, and leaves the others zero."""
    if not (len(rows) and len(columns)):
        return np.zeros((len(rows), len(columns)), np.float32)
    origin = columns[0][0]
    row_blocks, column_blocks = (
        _as_blocks(rows, origin, samples, _ROWS),
        _as_blocks(columns, origin, samples, _COLUMNS),
    )
    values = np.zeros((len(row_blocks), _ROWS, len(column_blocks), _COLUMNS), np.float32)

    def fill(i: int) -> None:
        for j, block in enumerate(column_blocks):
            if j * _COLUMNS < (i + 1) * _ROWS + diagonal:
                values[i, :, j] = _block(row_blocks[i], block, metric)

    fill(0)  # Compiles once, before the threads start.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        list(pool.map(fill, range(1, len(row_blocks))))
    return values.reshape(len(row_blocks) * _ROWS, -1)[: len(rows), : len(columns)]


def _as_blocks(curves: Sequence[Points], origin: np.ndarray, samples: int, size: int) -> list[Array]:
    """Blocks of shape (5, samples, size): the fields of `EvenCurves`, resampled here in float64."""
    fields = np.zeros((5, samples, len(curves) + -len(curves) % size))
    fractions = np.linspace(0, 1, samples)
    for index, curve in enumerate(curves):
        along = arc_length(curve)
        for axis in range(2):
            fields[axis, :, index] = np.interp(fractions * along[-1], along, curve[:, axis] - origin[axis])
        fields[4, :, index] = along[-1] / (samples - 1)
    fields[2:4] = np.gradient(fields[:2], axis=1) / np.maximum(fields[4], 1e-6)
    return jax.device_put(np.split(fields.astype(np.float32), fields.shape[2] // size, axis=2))


@functools.partial(jax.jit, static_argnames="metric")
def _block(rows: Array, columns: Array, metric: str) -> Array:
    def curves(fields: Array) -> EvenCurves:
        return EvenCurves(fields[0], fields[1], fields[2], fields[3], fields[4, 0])

    return METRICS[metric](curves(rows[..., :, None]), curves(columns[..., None, :]))
