"""The hashed evidence grid: how often each place was seen, and how often as each class."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from csmap_jax.config.vector import EvidenceSettings
from csmap_jax.geometry.poses import footprints, to_local
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import CLASSES
from csmap_jax.vector.observations import SPACING, Observations
from csmap_jax.vector.sampling import RANGE_MARGIN, range_weight
from csmap_jax.vector.sparse_grid import SparseGrid, cell_keys, key_cells

# Coverage varies slowly, so it is kept on coarser cells than the classes.
_COVERAGE_CELL = 1.0
_COVERAGE_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Evidence:
    """Class and background counts in weighted frames. The methods take points in the world.

    The grids themselves are relative to `anchor`.
    """

    anchor: Float[np.ndarray, "2"]
    hits: tuple[SparseGrid, ...]  # by class; a detection adds its weight along its ridge
    exposure: SparseGrid  # the weights of the frames that covered each place
    frames: SparseGrid
    drives: SparseGrid
    prior: float
    # By class: the parts of `exposure` and `frames` that come from detectors that do not report it.
    unreported: tuple[tuple[SparseGrid, SparseGrid], ...] = ()
    blur: float = 0.0  # metres: the standard deviation across one exact line, as `hits` are sampled

    def __add__(self, other: "Evidence") -> "Evidence":
        """The sum of two sets of evidence that have the same anchor and different drives."""
        return replace(
            self,
            hits=tuple(ours + theirs for ours, theirs in zip(self.hits, other.hits, strict=True)),
            exposure=self.exposure + other.exposure,
            frames=self.frames + other.frames,
            drives=self.drives + other.drives,
            unreported=tuple(
                (ours[0] + theirs[0], ours[1] + theirs[1])
                for ours, theirs in zip(self.unreported, other.unreported, strict=True)
            ),
        )

    def for_class(self, class_index: int) -> "Evidence":
        """The evidence without the coverage of frames whose detector does not report this class."""
        if not self.unreported or not len(self.unreported[class_index][0].keys):
            return self
        exposure, frames = (replace(grid, blocks=-grid.blocks) for grid in self.unreported[class_index])
        return replace(self, exposure=self.exposure + exposure, frames=self.frames + frames, unreported=())

    def exposure_for(
        self, class_index: int, local: Float[np.ndarray, "*batch 2"]
    ) -> Float[np.ndarray, "*batch"]:
        """The weight of the covering frames that report this class, at points relative to the anchor."""
        unreported = self.unreported[class_index][0].sample(local) if self.unreported else 0.0
        return np.maximum(self.exposure.sample(local) - unreported, 0)

    def counts(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch _counts"]:
        """The count of each class and, last, of the background."""
        local = points - self.anchor
        hits = np.stack([grid.sample(local) for grid in self.hits], axis=-1)
        background = np.maximum(self.exposure.sample(local) - hits.sum(-1), 0)
        return np.concatenate([hits, background[..., None]], axis=-1)

    def share(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch classes"]:
        """The weighted share of the covering frames that detected each class at each point, from 0 to 1."""
        local = points - self.anchor
        hits = np.stack([grid.sample(local) for grid in self.hits], axis=-1)
        seen = np.stack([self.exposure_for(index, local) for index in range(len(self.hits))], axis=-1)
        return np.minimum(hits / np.maximum(seen + self.prior, 1e-6), 1.0)

    def times_seen(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """How many frames covered each point. The count fades over about a metre at the edge of a view."""
        return self.frames.sample(points - self.anchor)

    def drive_count(self, points: Float[np.ndarray, "*batch 2"]) -> np.ndarray:
        """How many drives covered each point."""
        return self.drives.nearest(points - self.anchor).astype(int)

    def strictness(self, local: Float[np.ndarray, "*batch 2"], alone: float) -> Float[np.ndarray, "*batch"]:
        """A factor on thresholds: `alone` where one frame covered the point, rising to 1 for three."""
        return np.interp(self.frames.nearest(local), (1, 3), (alone, 1.0))

    def share_of(self, hits: np.ndarray, local: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """`hits` as a share of the exposure at these points, which are relative to the anchor."""
        return hits / np.maximum(self.exposure.sample(local) + self.prior, 1e-6)


def accumulate(observations: Observations, settings: EvidenceSettings | ConfigDict) -> Evidence:
    """Counts the observations into grids: the paper's class and background counts for each voxel."""
    settings, classes = EvidenceSettings.of(settings), observations.classes[observations.detection_of]
    hits = tuple(count_hits(observations, classes == index, settings) for index in range(len(CLASSES)))
    coverage = _coverage(observations, np.arange(len(observations.poses)))
    unreported = tuple(
        _coverage(observations, np.flatnonzero(~own))[:2] for own in observations.view.classes.T
    )
    blur = float(np.sqrt(settings.smoothing**2 + settings.cell**2 / 3))
    return Evidence(observations.anchor, hits, *coverage, settings.prior, unreported, blur)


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
    keys, source = (
        cell_keys(np.rint(between / cell).astype(np.int64)).ravel(),
        np.tile(joined, len(fractions)),
    )
    order = np.lexsort((-weights[source], frame[source], keys))
    keys, source = keys[order], source[order]
    first = np.ones(len(keys), bool)
    first[1:] = (np.diff(keys) != 0) | (np.diff(frame[source]) != 0)
    return SparseGrid.from_cells(cell, key_cells(keys[first]), weights[source[first]])


def _coverage(
    observations: Observations, chosen: Int[np.ndarray, "n"]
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
        weight = range_weight(x, y, observations.half_weight_range) * np.clip(depth + 1, 0, 1)
        exposure[slots] += np.float32(observations.frame_weights[index]) * weight
        frames[slots] += depth > 0
        drives[slots] += (depth > 0) & (last_drive[slots] != observations.drive_of[index])
        last_drive[slots] = np.where(depth > 0, observations.drive_of[index], last_drive[slots])
    grid = SparseGrid(_COVERAGE_CELL, keys, exposure)
    return grid, replace(grid, blocks=frames), replace(grid, blocks=drives)
