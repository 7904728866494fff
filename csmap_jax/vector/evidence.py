"""The hashed evidence grid: how often each place was seen, and how often as each class."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.config.vector import EvidenceSettings
from csmap_jax.geometry.poses import footprints, rotate, to_local
from csmap_jax.geometry.ragged import equal_runs, ragged_range
from csmap_jax.records import Schema
from csmap_jax.vector.observations import Observations
from csmap_jax.vector.sampling import SPACING
from csmap_jax.vector.sparse_grid import GridSum, SparseGrid, cell_keys

_BLOCK = 16  # Coverage varies slowly, so it is kept on cells of a metre, in blocks of so many.
_PRIOR = 0.02  # frames of background in every cell

# The weights and the number of the frames that covered each place, by the classes that they report.
Coverage = dict[tuple[bool, ...], tuple[GridSum, GridSum]]


@dataclass(frozen=True, eq=False)
class Evidence:
    """Class and background counts in weighted frames. The grids are relative to `anchor`."""

    anchor: Float[np.ndarray, "2"]
    schema: Schema
    hits: tuple[SparseGrid, ...]  # by class; a detection adds its weight along its ridge
    coverage: Coverage

    @cached_property
    def exposure(self) -> SparseGrid:
        return GridSum(1.0, _BLOCK).add(*(weights.total() for weights, _ in self.coverage.values())).total()

    @cached_property
    def frames(self) -> SparseGrid:
        return GridSum(1.0, _BLOCK).add(*(counts.total() for _, counts in self.coverage.values())).total()

    def for_class(self, index: int) -> "Evidence":
        """The evidence without the coverage of frames whose detector does not report this class."""
        own = {classes: grids for classes, grids in self.coverage.items() if classes[index]}
        return self if len(own) == len(self.coverage) else replace(self, coverage=own)

    def share(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch classes"]:
        """The weighted share of the covering frames that detected each class at world points, from 0 to 1."""
        local = points - self.anchor
        shares = [self.for_class(n).share_of(hits.sample(local), local) for n, hits in enumerate(self.hits)]
        return np.minimum(np.stack(shares, axis=-1), 1.0)

    def times_seen(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """How many frames covered each world point. The count fades over a metre at the edge of a view."""
        return self.frames.sample(points - self.anchor)

    def share_of(self, hits: np.ndarray, local: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """`hits` as a share of the exposure at these points, which are relative to the anchor."""
        return hits / (self.exposure.sample(local) + _PRIOR)

    def shares(self, hits: SparseGrid) -> SparseGrid:
        """`share_of` in each cell of `hits`."""
        block, row, column = filled = np.nonzero(hits.blocks)
        cells = hits.first_cells[block] + np.c_[row, column]
        return SparseGrid.from_cells(hits.cell, cells, self.share_of(hits.blocks[filled], cells * hits.cell))

    def support(self, hits: np.ndarray, local: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """`share_of`, but up to twice as much where fewer than three frames looked, for thresholds."""
        return self.share_of(hits, local) / np.interp(self.frames.nearest(local), (1, 3), (0.5, 1.0))


def count_hits(seen: Observations, chosen: Bool[np.ndarray, "samples"], grid: EvidenceSettings) -> SparseGrid:
    """The chosen samples' plain votes, or their density, such that a line's blurred crest is its weight."""
    chosen = np.flatnonzero(chosen & (seen.weights > 0))
    xy, weights, detection = seen.xy.take(chosen, 0), seen.weights[chosen], seen.detection_of[chosen]
    if grid.smoothing:
        steps = seen.lengths / (np.diff(seen.drive.offsets) - 1)
        crest = np.sqrt(2 * np.pi * (grid.smoothing**2 + grid.cell**2 / 6))
        return SparseGrid.from_points(grid.cell, xy, weights * steps[detection] * crest / grid.cell**2)
    # Each frame votes once for every cell that its lines pass through.
    start = np.flatnonzero(np.diff(detection) == 0)
    fractions = np.linspace(0, 1, int(np.ceil(3 * SPACING / grid.cell)) + 1)[:, None, None]
    cells = np.rint((xy[start] + fractions * (xy[start + 1] - xy[start])) / grid.cell).astype(int)
    cells, start = cells.reshape(-1, 2), np.tile(start, len(fractions))
    number = np.unique(cell_keys(cells), return_inverse=True)[1]
    first = np.unique(number * len(seen.votes) + seen.drive.frame_of[detection[start]], return_index=True)[1]
    return SparseGrid.from_cells(grid.cell, cells[first], weights[start[first]])


def add_coverage(seen: Observations, coverage: Coverage) -> None:
    """Adds, for each cell, the weight and the number of the frames that covered it."""
    used = np.flatnonzero(seen.votes)
    corners = footprints(seen.drive.poses[used], seen.view.ranges[used] + [-2, 2, -2, 2])
    low, high = ((bound // _BLOCK).astype(int) for bound in (corners.min(1), corners.max(1)))
    row, rank = ragged_range((spans := high - low + 1).prod(1))
    frame, block = used[row], low[row] + np.stack(np.divmod(rank, spans[row, 1]), axis=1)
    centres = to_local((block + 0.5) * _BLOCK, seen.drive.poses[frame])
    touched = seen.view.depth_from(frame, centres) > -0.75 * _BLOCK - 2
    keys, slots = np.unique(cell_keys(block[touched]), return_inverse=True)
    frame, centres = frame[touched], centres[touched].T.astype(np.float32, order="C")

    exposure, frames = np.zeros((2, len(keys), _BLOCK**2), np.float32)
    within = np.indices((_BLOCK, _BLOCK), np.float32).reshape(2, -1) - _BLOCK / 2
    for rows in equal_runs(frame):
        index = frame[rows.start]
        turn = rotate(np.eye(2), seen.drive.poses[index, 2]).astype(np.float32)
        local = centres[:, rows, None] + (turn @ within)[:, None]  # x and y apart, which is quicker
        depth = seen.view[index].depth(np.moveaxis(local, 0, -1))
        # Exposure extends a cell past the view, or interpolation would halve it for a line on the edge.
        weights = seen.detector.precision(*local) * np.clip(depth + 1, 0, 1)
        exposure[slots[rows]] += float(seen.votes[index]) * weights
        frames[slots[rows]] += depth > 0
    reported = tuple(bool(column.any()) for column in seen.view.classes.T)
    totals = coverage.setdefault(reported, (GridSum(1.0, _BLOCK), GridSum(1.0, _BLOCK)))
    for total, blocks in zip(totals, (exposure, frames), strict=True):
        total.add(SparseGrid(1.0, keys, blocks.reshape(-1, _BLOCK, _BLOCK)))
