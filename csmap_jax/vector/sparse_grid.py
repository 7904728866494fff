"""An unbounded raster that stores only the square blocks in use, found by their hashed coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import contourpy
import numpy as np
import shapely
from jaxtyping import Float, Int

from csmap_jax.geometry import ridges
from csmap_jax.geometry.polyline import Points

BLOCK = 32
_HALF = 1 << 31


def cell_keys(indices: Int[np.ndarray, "*batch 2"]) -> Int[np.ndarray, "*batch"]:
    """One collision-free key for each pair of 32-bit indices."""
    return (indices[..., 0].astype(np.int64) << 32) + indices[..., 1] + _HALF


def key_cells(keys: Int[np.ndarray, "*batch"]) -> Int[np.ndarray, "*batch 2"]:
    """The inverse of `cell_keys`."""
    return np.stack([keys >> 32, (keys & (2 * _HALF - 1)) - _HALF], axis=-1)


@dataclass(frozen=True, eq=False)
class SparseGrid:
    """Cell (i, j) is centred on (i, j) * cell. Cells in no block are zero."""

    cell: float
    keys: Int[np.ndarray, "blocks"]  # sorted
    blocks: Float[np.ndarray, "blocks size size"]

    @classmethod
    def from_cells(cls, cell: float, cells: Int[np.ndarray, "n 2"], values: np.ndarray) -> "SparseGrid":
        """The sum of the values that fall in each cell."""
        return cls._summed(cell, cells[:, 0], cells[:, 1], values)

    @classmethod
    def _summed(cls, cell: float, i: np.ndarray, j: np.ndarray, values: np.ndarray) -> "SparseGrid":
        # A line stays in one block for many cells, so only the first of each run needs sorting.
        own = ((i // BLOCK).astype(np.int64) << 32) + j // BLOCK + _HALF
        starts = np.flatnonzero(np.diff(own, prepend=own[:1] - 1))
        keys, slot = np.unique(own[starts], return_inverse=True)
        first = np.repeat(slot * BLOCK**2, np.diff(starts, append=len(own)))
        sums = np.bincount(
            first + (i & (BLOCK - 1)) * BLOCK + (j & (BLOCK - 1)), values, len(keys) * BLOCK**2
        )
        return cls(cell, keys, sums.astype(np.float32).reshape(-1, BLOCK, BLOCK))

    @classmethod
    def from_points(cls, cell: float, points: Float[np.ndarray, "n 2"], values: np.ndarray) -> "SparseGrid":
        """Splats each value bilinearly on its four nearest cells, which preserves its centroid."""
        x, y = points[:, 0] / cell, points[:, 1] / cell
        i, j = np.floor(x).astype(np.int32), np.floor(y).astype(np.int32)
        shares = [values * across * up for across in (1 + i - x, x - i) for up in (1 + j - y, y - j)]
        return cls._summed(cell, np.r_[i, i, i + 1, i + 1], np.r_[j, j + 1, j, j + 1], np.concatenate(shares))

    @property
    def size(self) -> int:
        return self.blocks.shape[1]

    @property
    def first_cells(self) -> Int[np.ndarray, "blocks 2"]:
        return key_cells(self.keys) * self.size

    def nearest(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        return self._at(*np.rint(np.moveaxis(points, -1, 0) / self.cell).astype(np.int64))

    def sample(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """Bilinear interpolation."""
        x, y = points[..., 0] / self.cell, points[..., 1] / self.cell
        i, j = np.floor(x), np.floor(y)
        x, y, i, j = x - i, y - j, i.astype(np.int64), j.astype(np.int64)
        corners = self._at(np.stack([i, i + 1])[:, None], np.stack([j, j + 1])[None])
        low, high = corners[:, 0] * (1 - y) + corners[:, 1] * y
        return np.asarray(low * (1 - x) + high * x)

    def with_halo(self, halo: int, keys: np.ndarray | None = None) -> Float[np.ndarray, "blocks wide wide"]:
        """Each block, or those with these keys, with `halo` cells of its neighbours all round."""
        keys = self.keys if keys is None else keys
        size = self.size
        target = {-1: slice(0, halo), 0: slice(halo, halo + size), 1: slice(halo + size, None)}
        source = {-1: slice(size - halo, None), 0: slice(None), 1: slice(0, halo)}
        padded = np.zeros((len(keys), size + 2 * halo, size + 2 * halo), np.float32)
        for i, j in product((-1, 0, 1), repeat=2) if len(self.keys) else ():
            slot, present = self._find(keys + (i << 32) + j)
            padded[present, target[i], target[j]] = self.blocks[slot[present], source[i], source[j]]
        return padded

    def blurred(self, sigma: float) -> "SparseGrid":
        """Convolved with a Gaussian of `sigma` metres, cut off at three sigma or one block."""
        if not sigma:
            return self
        halo = min(int(np.ceil(3 * sigma / self.cell)), self.size)
        offsets = np.arange(self.size + 2 * halo) - halo - np.arange(self.size)[:, None]
        kernel = np.exp(-0.5 * (offsets * self.cell / sigma) ** 2) * (np.abs(offsets) <= halo)
        kernel = (kernel / kernel.sum(1, keepdims=True)).astype(np.float32)
        edge = {-1: slice(0, halo), 0: slice(None), 1: slice(self.size - halo, None)}
        reached = [
            self.keys[self.blocks[:, edge[i], edge[j]].any((1, 2))] + (i << 32) + j
            for i, j in product((-1, 0, 1), repeat=2)
        ]
        keys = np.unique(np.concatenate(reached))
        return replace(self, keys=keys, blocks=kernel @ self.with_halo(halo, keys) @ kernel.T)

    def ridges(
        self,
        floor: float,
        keep: Callable[[Points, np.ndarray], np.ndarray] | None = None,
        max_gap: float = 0.0,
    ) -> list[Points]:
        """Lines through the crests above `floor` that `keep(points, heights)` accepts, all in metres."""
        crests = ridges.find_crests(self.with_halo(1), floor)
        cells = crests.position - 1 + self.first_cells[crests.image]
        kept = keep(cells * self.cell, crests.height) if keep else slice(None)
        lines = ridges.link_crests(cells[kept], crests.tangent[kept], max_gap / self.cell)
        return [line * self.cell for line in lines]

    def polygons(self, level: float) -> list[shapely.Polygon]:
        """The areas above `level`, which is positive, in metres and to a fraction of a cell."""
        shifts = [(i << 32) + j for i, j in product((-1, 0), repeat=2)]
        keys, parts = np.unique(self.keys[self.blocks.max((1, 2), initial=0) > level, None] + shifts), []
        for first, block in zip(key_cells(keys) * self.size, self.with_halo(1, keys), strict=True):
            filled = contourpy.contour_generator(z=block[1:, 1:].T, fill_type="OuterOffset").filled(
                level, np.inf
            )
            for points, offsets in zip(*filled, strict=True):
                outer, *holes = np.split((points + first).round(3), offsets[1:-1])
                parts.append(shapely.Polygon(outer, holes).buffer(0))
        whole = shapely.transform(shapely.simplify(shapely.union_all(parts), 0.2), lambda xy: xy * self.cell)
        return [part for part in shapely.get_parts(whole) if part.area]

    def _at(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The cells in rows `i` and columns `j`, which broadcast."""
        if not len(self.keys):
            return np.zeros(np.broadcast_shapes(np.shape(i), np.shape(j)), np.float32)
        size = self.size
        row, column = i // size, j // size
        slot, present = self._find((row.astype(np.int64) << 32) + (column.astype(np.int64) + _HALF))
        inside = (i - row * size) * size + (j - column * size)
        return self.blocks.reshape(-1).take(slot * size**2 + inside) * present

    def _find(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slot = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return slot, self.keys[slot] == keys


class GridSum:
    """A running total of grids, in time that does not grow with the total's size."""

    def __init__(self, cell: float, size: int = BLOCK):
        self._cell, self._size, self._blocks = cell, size, dict[int, np.ndarray]()

    def add(self, *grids: SparseGrid) -> "GridSum":
        for grid in grids:
            for key, block in zip(grid.keys.tolist(), grid.blocks, strict=True):
                self._blocks[key] = self._blocks.get(key, np.float64(0)) + block
        return self

    def total(self) -> SparseGrid:
        keys = sorted(self._blocks)
        blocks = np.array([self._blocks[key] for key in keys], np.float32).reshape(-1, self._size, self._size)
        return SparseGrid(self._cell, np.array(keys, int), blocks)
