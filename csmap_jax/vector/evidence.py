"""The hashed evidence grid: how often each place was seen, and how often as each class."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.config.vector import EvidenceSettings, VectorSettings
from csmap_jax.geometry import raster
from csmap_jax.geometry.poses import footprints, to_local
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import Schema
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.observations import Observations
from csmap_jax.vector.sampling import RANGE_MARGIN, SPACING
from csmap_jax.vector.sparse_grid import SparseGrid, cell_keys, key_cells

# Coverage varies slowly, so it is kept on coarser cells than the classes.
_COVERAGE_CELL = 1.0
_COVERAGE_BLOCK = 16
_AREA_CELL = 0.5
_PRIOR = 0.02  # frames of background in every cell


@dataclass(frozen=True, eq=False)
class Evidence:
    """Class and background counts in weighted frames. The methods take points in the world.

    The grids themselves are relative to `anchor`.
    """

    anchor: Float[np.ndarray, "2"]
    schema: Schema
    hits: tuple[SparseGrid, ...]  # by class; a detection adds its weight along its ridge
    exposure: SparseGrid  # the weights of the frames that covered each place
    frames: SparseGrid
    drives: SparseGrid
    # By class: `exposure` and `frames` without the detectors that do not report it.
    reporting: tuple[tuple[SparseGrid, SparseGrid], ...]

    def __add__(self, other: "Evidence") -> "Evidence":
        """The sum of two sets of evidence that have the same anchor and different drives."""
        return replace(
            self,
            hits=tuple(ours + theirs for ours, theirs in zip(self.hits, other.hits, strict=True)),
            exposure=self.exposure + other.exposure,
            frames=self.frames + other.frames,
            drives=self.drives + other.drives,
            reporting=tuple(
                (ours[0] + theirs[0], ours[1] + theirs[1])
                for ours, theirs in zip(self.reporting, other.reporting, strict=True)
            ),
        )

    def for_class(self, class_index: int) -> "Evidence":
        """The evidence without the coverage of frames whose detector does not report this class."""
        exposure, frames = self.reporting[class_index]
        return self if frames is self.frames else replace(self, exposure=exposure, frames=frames)

    def share(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch classes"]:
        """The weighted share of the covering frames that detected each class at each point, from 0 to 1."""
        local = points - self.anchor
        shares = [self.for_class(n).share_of(hits.sample(local), local) for n, hits in enumerate(self.hits)]
        return np.minimum(np.stack(shares, axis=-1), 1.0)

    def times_seen(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """How many frames covered each point. The count fades over about a metre at the edge of a view."""
        return self.frames.sample(points - self.anchor)

    def share_of(self, hits: np.ndarray, local: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """`hits` as a share of the exposure at these points, which are relative to the anchor."""
        return hits / (self.exposure.sample(local) + _PRIOR)

    def shares(self, hits: SparseGrid) -> SparseGrid:
        """`share_of` in each cell of `hits`."""
        block, row, column = filled = np.nonzero(hits.blocks)
        blocks = np.zeros_like(hits.blocks)
        blocks[filled] = self.share_of(
            hits.blocks[filled], (hits.first_cells[block] + np.c_[row, column]) * hits.cell
        )
        return replace(hits, blocks=blocks)

    def support(self, hits: np.ndarray, local: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """`share_of`, but up to twice as much where fewer than three frames looked, for thresholds."""
        return self.share_of(hits, local) / np.interp(self.frames.nearest(local), (1, 3), (0.5, 1.0))


def accumulate(observations: Observations, settings: VectorSettings) -> Evidence:
    """Counts the observations into grids: the paper's class and background counts for each voxel."""
    schema, grid, detector = observations.schema, settings.evidence, Detector.of(settings)
    classes = observations.classes[observations.detection_of]
    hits = tuple(
        _filled(observations, index, detector)
        if kind == "area"
        else count_hits(observations, classes == index, grid)
        for index, kind in enumerate(schema.kinds)
    )
    coverage = _coverage(observations, np.arange(len(observations.poses)), detector)
    reporting = tuple(
        (coverage if own.all() else _coverage(observations, np.flatnonzero(own), detector))[:2]
        for own in observations.view.classes.T
    )
    return Evidence(observations.anchor, schema, hits, *coverage, reporting)


def count_hits(observations: Observations, chosen: np.ndarray, settings: EvidenceSettings) -> SparseGrid:
    """The grid of the chosen samples: a smoothed density, or plain votes when `smoothing` is 0."""
    chosen = chosen & (observations.weights > 0)
    xy, weights, detection = (
        column[chosen] for column in (observations.xy, observations.weights, observations.detection_of)
    )
    if settings.smoothing == 0:
        return _votes(xy, weights, detection, observations.frame_of[detection], settings.cell)
    crest = np.sqrt(2 * np.pi * (settings.smoothing**2 + settings.cell**2 / 6))
    mass = weights * observations.steps[detection] * crest / settings.cell**2
    return SparseGrid.from_points(settings.cell, xy, mass).blurred(settings.smoothing)


def _votes(
    xy: np.ndarray, weights: np.ndarray, detection: np.ndarray, frame: np.ndarray, cell: float
) -> SparseGrid:
    """Each frame votes once for every cell that its lines pass through."""
    joined = np.flatnonzero(detection[1:] == detection[:-1])
    fractions = np.linspace(0, 1, int(np.ceil(3 * SPACING / cell)) + 1)[:, None, None]
    between = xy[joined] + fractions * (xy[joined + 1] - xy[joined])
    keys = cell_keys(np.rint(between / cell).astype(np.int64)).ravel()
    source = np.tile(joined, len(fractions))
    order = np.lexsort((-weights[source], frame[source], keys))
    keys, source = keys[order], source[order]
    first = np.ones(len(keys), bool)
    first[1:] = (np.diff(keys) != 0) | (np.diff(frame[source]) != 0)
    return SparseGrid.from_cells(cell, key_cells(keys[first]), weights[source[first]])


def _filled(observations: Observations, class_index: int, detector: Detector) -> SparseGrid:
    """Each detection of an area votes for the cells that it encloses."""
    grids = [SparseGrid.from_cells(_AREA_CELL, np.zeros((0, 2), int), np.zeros(0))]
    for index in np.flatnonzero(observations.classes == class_index):
        rim = observations.xy[slice(*observations.offsets[index : index + 2])] / _AREA_CELL
        middle, half = np.rint(rim.mean(0)).astype(int), np.ptp(rim, axis=0).astype(int) + 2
        inside = raster.fill_rings(
            raster.segments_of([np.r_[rim, rim[:1]] - middle]), tuple(2 * half + 1), 1.0
        )
        cells = np.argwhere(inside) + middle - half
        local = to_local(cells * _AREA_CELL, observations.poses[observations.frame_of[index]])
        grids.append(
            SparseGrid.from_cells(
                _AREA_CELL, cells, observations.strengths[index] * detector.precision(*local.T)
            )
        )
    return sum(grids[1:], grids[0])


def _coverage(
    observations: Observations, chosen: Int[np.ndarray, "n"], detector: Detector
) -> tuple[SparseGrid, SparseGrid, SparseGrid]:
    """For each cell, of the chosen frames that covered it: their weight, number and number of drives."""
    poses, view = observations.poses[chosen], observations.view[chosen]
    side = _COVERAGE_CELL * _COVERAGE_BLOCK
    reach = RANGE_MARGIN + _COVERAGE_CELL
    corners = footprints(poses, view.ranges + reach * np.array([-1, 1, -1, 1]))
    low, high = (np.floor(bound / side).astype(np.int64) for bound in (corners.min(1), corners.max(1)))
    spans = high - low + 1
    frame, rank = ragged_range(spans.prod(1))
    block = low[frame] + np.stack(np.divmod(rank, spans[frame, 1]), axis=1)
    centre = to_local((block + 0.5) * side, poses[frame])
    touched = view.depth_from(frame, centre) > -0.75 * side - reach
    frame, block = frame[touched], block[touched]
    keys, slot = np.unique(cell_keys(block), return_inverse=True)

    shape = (len(keys), _COVERAGE_BLOCK, _COVERAGE_BLOCK)
    exposure, frames, drives = (np.zeros(shape, np.float32) for _ in range(3))
    last_drive = np.full(shape, -1, np.int32)
    cells = _COVERAGE_CELL * np.arange(_COVERAGE_BLOCK, dtype=np.float32)
    origins = to_local(block * side, poses[frame]).astype(np.float32)
    bounds = np.searchsorted(frame, np.arange(len(poses) + 1))
    for number, (index, yaw) in enumerate(zip(chosen, poses[:, 2], strict=True)):
        rows = slice(bounds[number], bounds[number + 1])
        cos, sin, slots = np.float32(np.cos(yaw)), np.float32(np.sin(yaw)), slot[rows]
        x = origins[rows, 0, None, None] + (cos * cells[:, None] + sin * cells)
        y = origins[rows, 1, None, None] + (cos * cells - sin * cells[:, None])
        depth = view[number].depth(np.stack([x, y], axis=-1)) / _COVERAGE_CELL
        # Exposure extends a cell past the view, or interpolation would halve it for a line on the edge.
        weight = detector.precision(x, y) * np.clip(depth + 1, 0, 1)
        exposure[slots] += np.float32(observations.frame_weights[index]) * weight
        frames[slots] += depth > 0
        drives[slots] += (depth > 0) & (last_drive[slots] != observations.drive_of[index])
        last_drive[slots] = np.where(depth > 0, observations.drive_of[index], last_drive[slots])
    grid = SparseGrid(_COVERAGE_CELL, keys, exposure)
    return grid, replace(grid, blocks=frames), replace(grid, blocks=drives)
