"""Cuts the plane into squares with halos, for every stage that works on one piece at a time."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import Region

Square = tuple[int, int]


@dataclass(frozen=True)
class Lattice:
    """Squares of `size` metres. Square (0, 0) is centred on the anchor."""

    anchor: tuple[float, float]
    size: float
    halo: float = 0.0

    def region(self, square: Square) -> Region:
        x0, y0, x1, y1 = (np.add(square, [[-0.5], [0.5]]) * self.size + self.anchor).ravel().tolist()
        return Region((x0, y0, x1, y1), self.halo)

    def middle(self, square: Square) -> list[float]:
        return (np.multiply(square, self.size) + self.anchor).tolist()

    def square_of(self, xy: Float[np.ndarray, "*batch 2"]) -> Int[np.ndarray, "*batch 2"]:
        """The one square that owns each point."""
        return np.floor((xy - self.anchor) / self.size + 0.5).astype(int)

    def seen_from(
        self, xy: Float[np.ndarray, "n 2"], reach: Float[np.ndarray, "n"] | float = 0.0
    ) -> dict[Square, Int[np.ndarray, "_rows"]]:
        """For each square in sorted order, the points that lie within their `reach` of it or of its halo."""
        margin = np.reshape(reach, (-1, 1))
        return self.touching(xy - margin, xy + margin)

    def touching(
        self, lows: Float[np.ndarray, "n 2"], highs: Float[np.ndarray, "n 2"]
    ) -> dict[Square, Int[np.ndarray, "_rows"]]:
        """For each square in sorted order, the rectangles between these corners that touch its window."""
        low, high = self.square_of(lows - self.halo), self.square_of(highs + self.halo)
        spans = high - low + 1
        row, rank = ragged_range(spans.prod(axis=1))
        i, j = low[row, 0] + rank // spans[row, 1], low[row, 1] + rank % spans[row, 1]
        order = np.lexsort((j, i))
        groups = np.split(order, np.flatnonzero(np.diff(i[order]) | np.diff(j[order])) + 1)
        return {(int(i[own[0]]), int(j[own[0]])): row[own] for own in groups if len(own)}
