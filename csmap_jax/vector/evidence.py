"""The hashed evidence grid: how often each place was seen, and how often as each class."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from csmap_jax.geometry.poses import footprints, to_local
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import CLASSES
from csmap_jax.vector import observations as obs
from csmap_jax.vector.observations import Observations
from csmap_jax.vector.sparse_grid import SparseGrid, pack, unpack

# Coverage varies slowly, so it is kept on coarser cells than the classes.
_COVERAGE_CELL = 1.0
_COVERAGE_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Evidence:
    """Class and background counts in weighted frames. The methods take points in the world.

    The grids themselves are relative to `anchor`.
    """

    anchor: Float[np.ndarray, "2"]
    hits: tuple[SparseGrid, ...]  # by class; a line adds its frame's weight along its crest
    exposure: SparseGrid  # the weights of the frames that covered each place
    frames: SparseGrid
    drives: SparseGrid
    prior: float

    def __add__(self, other: "Evidence") -> "Evidence":
        """The evidence of both, which share an anchor and no drive."""
        return replace(
            self,
            hits=tuple(ours + theirs for ours, theirs in zip(self.hits, other.hits, strict=True)),
            exposure=self.exposure + other.exposure,
            frames=self.frames + other.frames,
            drives=self.drives + other.drives,
        )

    def counts(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch classes+1"]:
        """The count of each class and, last, of the background."""
        local = points - self.anchor
        hits = np.stack([grid.sample(local) for grid in self.hits], axis=-1)
        background = np.maximum(self.exposure.sample(local) - hits.sum(-1), 0)
        return np.concatenate([hits, background[..., None]], axis=-1)

    def share(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch classes"]:
        """From 0 to 1: 1 on a line that every frame put in the same place with full confidence."""
        local = points - self.anchor
        return np.minimum(np.stack([self.share_of(grid.sample(local), local) for grid in self.hits], -1), 1.0)

    def times_seen(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """How many frames covered each point. It falls to 0 over a metre or so at the edge of a range."""
        return self.frames.sample(points - self.anchor)

    def drive_count(self, points: Float[np.ndarray, "*batch 2"]) -> np.ndarray:
        """How many drives covered each point."""
        return self.drives.nearest(points - self.anchor).astype(int)

    def strictness(self, local: Float[np.ndarray, "*batch 2"], alone: float) -> Float[np.ndarray, "*batch"]:
        """A factor for thresholds, from `alone` under one frame, where there is no vote, to 1 under three."""
        return np.interp(self.frames.nearest(local), (1, 3), (alone, 1.0))

    def share_of(self, hits: np.ndarray, local: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        return hits / np.maximum(self.exposure.sample(local) + self.prior, 1e-6)


def accumulate(observations: Observations, settings: ConfigDict) -> Evidence:
    classes = observations.classes[observations.detection_of]
    hits = tuple(count_hits(observations, classes == index, settings) for index in range(len(CLASSES)))
    return Evidence(observations.anchor, hits, *_coverage(observations), settings.prior)


def count_hits(observations: Observations, chosen: np.ndarray, settings: ConfigDict) -> SparseGrid:
    """The counts that the chosen samples leave: a density, or plain votes when `smoothing` is 0."""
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
    fractions = np.linspace(0, 1, int(np.ceil(3 * obs.SPACING / cell)) + 1)[:, None, None]
    between = xy[joined] + fractions * (xy[joined + 1] - xy[joined])
    keys, source = pack(np.rint(between / cell).astype(np.int64)).ravel(), np.tile(joined, len(fractions))
    order = np.lexsort((-weights[source], frame[source], keys))
    keys, source = keys[order], source[order]
    first = np.ones(len(keys), bool)
    first[1:] = (np.diff(keys) != 0) | (np.diff(frame[source]) != 0)
    return SparseGrid.from_cells(cell, unpack(keys[first]), weights[source[first]])


def _coverage(observations: Observations) -> tuple[SparseGrid, SparseGrid, SparseGrid]:
    """Per cell: the frames' weights, the number of frames, and the number of drives."""
    side = _COVERAGE_CELL * _COVERAGE_BLOCK
    reach = obs.RANGE_MARGIN + _COVERAGE_CELL
    corners = footprints(observations.poses, observations.ranges + reach * np.array([-1, 1, -1, 1]))
    low, high = (np.floor(bound / side).astype(np.int64) for bound in (corners.min(1), corners.max(1)))
    spans = high - low + 1
    frame, rank = ragged_range(spans.prod(1))
    block = low[frame] + np.stack(np.divmod(rank, spans[frame, 1]), axis=1)
    centre = to_local((block + 0.5) * side, observations.poses[frame])
    touched = (
        obs.depth_in_range(centre[:, 0], centre[:, 1], observations.ranges[frame]) > -0.75 * side - reach
    )
    frame, block = frame[touched], block[touched]
    keys, slot = np.unique(pack(block), return_inverse=True)

    shape = (len(keys), _COVERAGE_BLOCK, _COVERAGE_BLOCK)
    exposure, frames, drives = (np.zeros(shape, np.float32) for _ in range(3))
    last_drive = np.full(shape, -1, np.int32)
    cells = _COVERAGE_CELL * np.arange(_COVERAGE_BLOCK, dtype=np.float32)
    origins = to_local(block * side, observations.poses[frame]).astype(np.float32)
    bounds = np.searchsorted(frame, np.arange(len(observations.poses) + 1))
    for index, yaw in enumerate(observations.poses[:, 2]):
        rows = slice(bounds[index], bounds[index + 1])
        cos, sin, slots = np.float32(np.cos(yaw)), np.float32(np.sin(yaw)), slot[rows]
        x = origins[rows, 0, None, None] + (cos * cells[:, None] + sin * cells)
        y = origins[rows, 1, None, None] + (cos * cells - sin * cells[:, None])
        depth = obs.depth_in_range(x, y, observations.ranges[index].astype(np.float32)) / _COVERAGE_CELL
        # Exposure reaches past the range, so that a line on its rim is not divided by half its frames.
        weight = obs.range_weight(x, y, observations.half_weight_range) * np.clip(depth + 1, 0, 1)
        exposure[slots] += np.float32(observations.frame_weights[index]) * weight
        frames[slots] += depth > 0
        drives[slots] += (depth > 0) & (last_drive[slots] != observations.drive_of[index])
        last_drive[slots] = np.where(depth > 0, observations.drive_of[index], last_drive[slots])
    grid = SparseGrid(_COVERAGE_CELL, keys, exposure)
    return grid, replace(grid, blocks=frames), replace(grid, blocks=drives)
