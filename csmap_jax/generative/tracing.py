"""Traces the prior's raster into polylines, each labelled as observed or generated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.spatial import KDTree

from csmap_jax.config.generative import TracingSettings
from csmap_jax.generative.crossings import new_crossings
from csmap_jax.generative.repair import repaired
from csmap_jax.geometry import chains, ridges
from csmap_jax.geometry.polyline import Points, eased_onto, length, quadratic_fit, resample
from csmap_jax.records import CLASSES, MapLine
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.sparse_grid import SparseGrid

_SPACING = 0.5  # metres between points
_SMOOTHING = 0.6  # metres along a traced line
_GAP = 3.0  # longest break in a ridge that is bridged, in metres
_SEPARATION = 1.3  # metres within which a traced line duplicates an observed one
_JOIN_REACH = 2.2  # metres within which a traced end is joined to an observed end
_LONE_AGREEMENT = 0.45  # least agreement of a generated line that joins no observed one
_LENGTH_FACTORS = (3, 1, 0)  # times `shortest`, for a generated line with 0, 1 and 2 joined ends
_SUPPORT = 0.08  # share of the frames that must have detected a line for it to count as observed
_SHORTEST_RUN = 7  # points; shorter changes of source do not split a line
_RIM = 0.7  # metres over which the threshold rises from the edge of the view
_PEAK_SPACING = 8.0  # metres
_SIMPLIFY = 0.02  # metres


@dataclass(frozen=True)
class Layer:
    """One class of the blended submaps. Grids are relative to the evidence's anchor; points are not."""

    name: str
    strength: SparseGrid  # 1 along a line that all starts put in one place
    agreement: SparseGrid
    copy: SparseGrid  # the initial raster after encoding and decoding
    evidence: Evidence
    allowed: shapely.Geometry  # where generated lines may lie
    thresholds: tuple[float, float]  # the least strength of a line on unseen ground, and on seen ground

    def threshold(self, points: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """Higher where frames looked, except at the rim of their views, where detections often stop short."""
        return np.interp(
            self._depth_of_view.nearest(points - self.evidence.anchor), (0.7, 1), self.thresholds
        )

    @cached_property
    def _depth_of_view(self) -> SparseGrid:
        frames = self.evidence.frames
        return replace(frames, blocks=np.clip(frames.blocks, 0, 1)).blurred(_RIM)

    def ridges(self) -> list[Points]:
        grid = self.strength
        crests = ridges.find_crests(grid.with_halo(1), min(self.thresholds))
        cells = crests.position - 1 + grid.first_cells[crests.image]
        points = cells * grid.cell + self.evidence.anchor
        kept = shapely.contains_xy(self.allowed, *points.T) & (crests.height > self.threshold(points))
        traced = ridges.link_crests(cells[kept], crests.tangent[kept], _GAP / grid.cell)
        return [_smooth(line * grid.cell) + self.evidence.anchor for line in traced]

    def peaks(self) -> Points:
        """The strongest cell above the threshold in each square of `_PEAK_SPACING`, strongest first."""
        grid = self.strength
        block, *inside = np.nonzero(grid.blocks > min(self.thresholds))
        cells = (grid.first_cells[block] + np.stack(inside, axis=1))[np.argsort(-grid.blocks[block, *inside])]
        cells = cells[grid.at(cells) > self.threshold(cells * grid.cell + self.evidence.anchor)]
        first = np.unique(cells * grid.cell // _PEAK_SPACING, axis=0, return_index=True)[1]
        points = cells[np.sort(first)] * grid.cell + self.evidence.anchor
        return points[shapely.contains_xy(self.allowed, *points.T)]

    def agreement_along(self, points: Points) -> float:
        return float(
            np.clip(self.agreement.sample(resample(points, _SPACING) - self.evidence.anchor).mean(), 0, 1)
        )

    def supported(self, points: Points) -> Bool[np.ndarray, "n"]:
        return self.evidence.share(points)[:, CLASSES.index(self.name)] > _SUPPORT

    def line(self, points: Points, observed: bool) -> MapLine:
        drives = int(np.median(self.evidence.drive_count(points))) if observed else 0
        simple = shapely.get_coordinates(shapely.LineString(points).simplify(_SIMPLIFY))
        source = "observed" if observed else "generated"
        return MapLine(self.name, simple, source, self.agreement_along(points), max(drives, observed))  # type: ignore[arg-type]


def trace_alone(layer: Layer, settings: TracingSettings) -> list[MapLine]:
    """Traces the whole map from the raster, as in the paper. Lines are split where their source changes."""
    lines = []
    for points in layer.ridges():
        if length(points) < settings.shortest:
            continue
        observed = ndimage.median_filter(layer.supported(points), 2 * _SHORTEST_RUN + 1, mode="reflect")
        if layer.name == "ped_crossing":
            lines.append(layer.line(points, bool(observed.mean() > 0.5)))
            continue
        for source in (True, False):
            parts = (points[run.start : run.stop + 1] for run in chains.runs(observed == source))
            lines += [layer.line(part, source) for part in parts if len(part) > 1]
    return lines


def trace_beside(
    layer: Layer, observed: Sequence[MapLine], doubts: Sequence[float], settings: TracingSettings
) -> list[MapLine]:
    """Keeps the observed lines, and adds the parts of the raster's lines that do not duplicate them.

    Each observed line moves toward the raster in proportion to its `repair.doubt`.
    """
    if layer.name == "ped_crossing":

        def gain(points: np.ndarray) -> np.ndarray:
            return layer.strength.sample(points - layer.evidence.anchor) - layer.threshold(points)

        rings = [line.points for line in observed]
        added = list(
            new_crossings(layer.peaks(), rings, gain, lambda points: layer.evidence.times_seen(points) < 0.5)
        )
    else:
        observed = [
            repaired(line, layer.strength, layer.copy, layer.evidence.anchor, settings.repair * doubt)
            for line, doubt in zip(observed, doubts, strict=True)
        ]
        added = list(_new_lines(layer, layer.ridges(), observed, settings))
    rated = [
        replace(line, confidence=(line.confidence * layer.agreement_along(line.points)) ** 0.5)
        for line in observed
    ]
    return rated + [layer.line(points, observed=False) for points in added]


def _new_lines(
    layer: Layer, traced: Sequence[Points], observed: Sequence[MapLine], settings: TracingSettings
) -> Iterator[Points]:
    taken = KDTree(
        np.concatenate([np.zeros((0, 2)), *(resample(line.points, _SPACING) for line in observed)])
    )
    tips = KDTree(
        np.array(
            [line.points[end] for line in observed if not chains.is_ring(line.points) for end in (0, -1)]
        ).reshape(-1, 2)
    )
    for points in traced:
        for run in chains.runs(taken.query(points)[0] > _SEPARATION):
            part = points[run]
            distance, nearest = tips.query(part[[0, -1]])
            joins = distance < _JOIN_REACH
            if len(part) < 2 or (joins.all() and nearest[0] == nearest[1]):
                continue
            # An isolated line is more often false, so it needs more length and more agreement.
            doubtful = not joins.any() and layer.agreement_along(part) < _LONE_AGREEMENT
            if doubtful or length(part) < settings.shortest * _LENGTH_FACTORS[joins.sum()]:
                continue
            part = _straightened(part, settings.guess_smoothing)
            for end in np.flatnonzero(joins):
                part = (
                    eased_onto(part[::-1], tips.data[nearest[1]])[::-1]
                    if end
                    else eased_onto(part, tips.data[nearest[0]])
                )
            yield part


def _straightened(points: Points, span: float) -> Points:
    """A quadratic Savitzky-Golay filter over `span` metres, which removes jitter and keeps bends."""
    window = (min(int(span / _SPACING), len(points)) - 1) // 2 * 2 + 1
    return points if window < 5 or chains.is_ring(points) else quadratic_fit(points, window)


def _smooth(points: Points) -> Points:
    even = resample(points, _SPACING)
    if chains.is_ring(points):
        loop = ndimage.gaussian_filter1d(even[:-1], _SMOOTHING / _SPACING, axis=0, mode="wrap")
        return np.concatenate([loop, loop[:1]])
    margin = int(4 * _SMOOTHING / _SPACING) + 1
    padded = np.pad(even, ((margin, margin), (0, 0)), mode="reflect", reflect_type="odd")
    return ndimage.gaussian_filter1d(padded, _SMOOTHING / _SPACING, axis=0)[margin:-margin]
