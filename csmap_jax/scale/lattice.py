"""The square regions of a city, and which of them a frame can see into."""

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
    halo: float

    def region(self, square: Square) -> Region:
        x0, y0, x1, y1 = (np.add(square, [[-0.5], [0.5]]) * self.size + self.anchor).ravel().tolist()
        return Region((x0, y0, x1, y1), self.halo)

    def middle(self, square: Square) -> list[float]:
        return (np.multiply(square, self.size) + self.anchor).tolist()

    def seen_from(
        self, xy: Float[np.ndarray, "n 2"], reach: Float[np.ndarray, "n"]
    ) -> dict[Square, Int[np.ndarray, "_rows"]]:
        """For each square, the points that lie within their `reach` of it or of its halo."""
        low, high = (
            np.floor((xy - self.anchor + side * (reach[:, None] + self.halo)) / self.size + 0.5).astype(int)
            for side in (-1, 1)
        )
        spans = high - low + 1
        row, rank = ragged_range(spans.prod(axis=1))
        squares, group, counts = np.unique(
            low[row] + np.stack(np.divmod(rank, spans[row, 1]), axis=1),
            axis=0,
            return_inverse=True,
            return_counts=True,
        )
        rows = np.split(row[np.argsort(group.ravel(), kind="stable")], np.cumsum(counts)[:-1])
        return {(i, j): own for (i, j), own in zip(squares.tolist(), rows, strict=False)}
