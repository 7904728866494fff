"""Traces one class of the prior's raster into the lines that the vector map lacks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from jaxtyping import Float
from scipy import ndimage
from scipy.spatial import KDTree

from csmap_jax.generative.acceptance import Candidate, probability, times_missed
from csmap_jax.generative.crossings import new_crossings
from csmap_jax.generative.scene import Scene
from csmap_jax.geometry import chains
from csmap_jax.geometry.polyline import Points, densify, eased_onto, length, quadratic_fit, resample, simplify
from csmap_jax.records import MapLine
from csmap_jax.vector.sparse_grid import SparseGrid

_SPACING = 0.5  # metres between points
_TOLERANCE = 0.02  # metres, within which a finished line is simplified
_BLUR = 0.25  # metres; it merges the starts' and the submaps' versions of one line
_FAINTEST = 0.13  # strength of a candidate
_GAP = 3.0  # metres: the longest break that is bridged, and the shortest line that is drawn
_SAME_LINE = 1.3  # metres within which a ridge is an observed line
_ON_SEEN_GROUND = 0.85  # least probability of a line that the detector should have reported
_WINDOW = 23  # points over which a generated line and its probability are smoothed


@dataclass(frozen=True, eq=False)
class Layer:
    """One class of the blended submaps. The grid is relative to the evidence's anchor; points are not."""

    name: str
    grid: SparseGrid
    scene: Scene

    @cached_property
    def kind(self) -> str:
        return self.scene.spec.tile.schema.kind(self.name)

    @cached_property
    def observed(self) -> list[MapLine]:
        return [line for line in self.scene.observed.lines if line.class_name == self.name]

    def strength(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        return self._blurred.sample(points - self.scene.evidence.anchor)

    def generated(self, weights: Sequence[float], least: float) -> Iterator[MapLine]:
        """The stretches of the candidates that are probable enough. An outline is taken or left whole."""
        for candidate in self.candidates():
            chance = probability(candidate, self.scene, weights)
            chance *= shapely.contains_xy(self.scene.generation_area, *candidate.points.T)
            if self.kind == "outline":  # Its fit has already kept it off seen ground.
                stretches = [slice(0, len(chance))] * bool(chance.mean() > least)
            else:
                missed = times_missed(candidate, self.scene) > 0.5
                needed = np.maximum(
                    least, _ON_SEEN_GROUND * missed * self.scene.settings.tracing.keep_observed
                )
                stretches = chains.runs(ndimage.uniform_filter1d(chance, _WINDOW) * (chance > 0) > needed)
            for run in stretches:
                points = candidate.points[run] if self.kind == "outline" else _finished(candidate, run)
                if length(points) > _GAP:
                    yield MapLine(
                        self.name, simplify(points, _TOLERANCE), "generated", float(chance[run].mean())
                    )

    def areas(self) -> tuple[shapely.Polygon, ...]:
        """Where the raster of a filled class exceeds one half, on ground that no frame saw it from."""
        scene, anchor = self.scene, self.scene.evidence.anchor
        filled = shapely.transform(
            shapely.union_all(self.grid.blurred(_BLUR).polygons(0.5)), lambda xy: xy + anchor
        )
        guessed = (filled & scene.generation_area) - scene.seen_ground(self.name)
        return tuple(part for part in shapely.get_parts(guessed) if part.area > _GAP**2)

    def candidates(self) -> Iterator[Candidate]:
        if self.kind == "outline":
            rings = [line.points for line in self.observed]
            for ring in new_crossings(self._peaks(), rings, self._gain, self._unseen):
                points = densify(ring, _SPACING)
                tip = ring[0] if self._owners(ring[:1])[0] >= 0 else None
                yield Candidate(self.name, points, self.strength(points), (tip, tip))
            return
        open_lines = [line.points for line in self.observed if not chains.is_ring(line.points)]
        tips = KDTree(np.reshape([points[[0, -1]] for points in open_lines], (-1, 2)))
        for ridge in self._ridges:
            for run in chains.runs(self._owners(ridge) < 0):
                if len(points := ridge[run]) > 1:
                    yield Candidate(self.name, points, self.strength(points), _tips_near(points, tips))

    def redrawn(self) -> Iterator[MapLine]:
        """The observed lines where the raster has them, as in the paper. They keep their attributes."""
        for ridge in self._ridges:
            owners = self._owners(ridge)
            for owner in np.unique(owners[owners >= 0]):
                for points in (ridge[run] for run in chains.runs(owners == owner)):
                    if length(points) > _GAP and self.strength(points).mean() > 2 * _FAINTEST:
                        line = self.observed[owner]
                        yield replace(line, points=simplify(_between_ends(points, line.points), _TOLERANCE))

    @cached_property
    def _blurred(self) -> SparseGrid:
        """Rescaled so that a line keeps its peak value."""
        grid = self.grid.blurred(_BLUR)
        return replace(grid, blocks=grid.blocks * np.hypot(1, _BLUR / self.scene.spec.tile.line_sigma))

    @cached_property
    def _ridges(self) -> list[Points]:
        traced = self._blurred.ridges(_FAINTEST, lambda _, heights: heights > _FAINTEST, _GAP)
        return [resample(line, _SPACING) + self.scene.evidence.anchor for line in traced]

    @cached_property
    def _observed_index(self) -> shapely.STRtree:
        return shapely.STRtree([shapely.LineString(line.points) for line in self.observed])

    def _owners(self, points: Points) -> np.ndarray:
        """The observed line that each point repeats, or -1."""
        owners = np.full(len(points), -1)
        near, line = self._observed_index.query_nearest(shapely.points(points), _SAME_LINE, all_matches=False)
        owners[near] = line
        return owners

    def _peaks(self) -> Points:
        """The strongest unseen cell in each square of 8 m, strongest first."""
        grid = self._blurred
        block, *inside = np.nonzero(grid.blocks > _FAINTEST)
        cells = (grid.first_cells[block] + np.stack(inside, axis=1))[np.argsort(-grid.blocks[block, *inside])]
        points = cells * grid.cell + self.scene.evidence.anchor
        points = points[self._unseen(points)]
        return points[
            np.sort(np.unique((points - self.scene.evidence.anchor) // 8, axis=0, return_index=True)[1])
        ]

    def _gain(self, points: np.ndarray) -> np.ndarray:
        return self.strength(points) - np.where(self._unseen(points), _FAINTEST, 0.5)

    def _unseen(self, points: np.ndarray) -> np.ndarray:
        return self.scene.times_seen([self.name], points)[..., 0] < 0.5


def _tips_near(points: Points, tips: KDTree) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The observed end that each end of a ridge continues. No two continue the same one."""
    distance, nearest = tips.query(points[[0, -1]])
    joins = (distance < _SAME_LINE + 2 * _SPACING) & (nearest[0] != nearest[1] or distance == distance.min())
    return tips.data[nearest[0]] if joins[0] else None, tips.data[nearest[1]] if joins[1] else None


def _between_ends(ridge: Points, line: Points) -> Points:
    """The ridge in its line's direction, and led onto that line's ends, where generated lines start."""
    along = shapely.line_locate_point(shapely.LineString(line), shapely.points(ridge), normalized=True)
    order = 1 if np.median(np.diff(along)) >= 0 else -1  # A marking is named along its line.
    points = ridge[(along > 0) & (along < 1)][::order]
    if len(points) < 2 or chains.is_ring(line):
        return ridge[::order]
    return _led_onto(points, *_tips_near(points, KDTree(line[[0, -1]])))


def _led_onto(points: Points, first: np.ndarray | None, last: np.ndarray | None) -> Points:
    """Eases each end onto its tip, if it has one."""
    points = points if first is None else eased_onto(points, first)
    return points if last is None else eased_onto(points[::-1], last)[::-1]


def _finished(candidate: Candidate, run: slice) -> Points:
    """A stretch without its jitter, led onto the observed ends that it reaches."""
    points, (first, last) = candidate.points[run], candidate.tips
    if len(points) >= 5 and not chains.is_ring(points):
        points = quadratic_fit(points, (min(_WINDOW, len(points)) - 1) // 2 * 2 + 1)
    return _led_onto(
        points, first if run.start == 0 else None, last if run.stop == len(candidate.points) else None
    )
