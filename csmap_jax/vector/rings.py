"""Fuses outlines into rings. Neighbours touch, so they are grouped by the areas that they enclose."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.spatial import KDTree

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.quadrilaterals import fit_quadrilateral, fit_sides
from csmap_jax.geometry.ragged import equal_runs, ragged_range, stacked
from csmap_jax.geometry.smoothing import smooth
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.observations import AREA_CELL, Observations
from csmap_jax.vector.sampling import SPACING
from csmap_jax.vector.sparse_grid import SparseGrid, cell_keys, key_cells

_MIN_AREA, _MIN_WIDTH = 2.0, 0.7  # square metres, and metres
_SAME = 0.33  # IoU above which two outlines are of one ring
_INSIDE = 0.5  # share of an outline that the view cut off, which must lie in its ring
_MAX_SHARED = 0.3  # of a ring; with more in stronger ones it is dropped
_QUADRILATERAL = 0.75  # IoU above which a ring becomes one
_FILL = 0.42  # of the share in a ring's middle, above which a cell is in it
_MAX_FITTED = 100  # heaviest outlines to which a ring's sides are fitted
_SCATTER = 3.0  # times the median distance of the outlines from their ring
_BLUR = 0.3  # metres
_AGREED = 0.8  # the share of a ring's detections that cover its middle
_USUAL_SCORE = 0.85  # the relative score of a true ring's detections
_DOUBT = 0.15  # weighted frames of background, so that a ring seen only from afar needs a greater share


class Outline(NamedTuple):
    """One detection that encloses an area."""

    cells: Int[np.ndarray, "n"]  # by key
    votes: Float[np.ndarray, "n"]
    rim: Float[np.ndarray, "m 2"]
    weights: Float[np.ndarray, "m"]
    cut: bool  # by the edge of the view


def outlines_of(
    seen: Observations, chosen: Bool[np.ndarray, "detections"], multiples: Float[np.ndarray, "frames"]
) -> Iterator[Outline]:
    """The chosen detections, each counted as many times as its frame's multiple says."""
    multiples, inside = multiples[seen.drive.frame_of], (seen.weights > 0) & ~seen.at_edge
    detection, cells, votes = seen.enclosed(chosen & (multiples > 0))
    for rows in equal_runs(detection):
        index, area = detection[rows.start], (rows.stop - rows.start) * AREA_CELL**2
        rim = slice(*seen.drive.offsets[index : index + 2])
        if area >= max(_MIN_AREA, _MIN_WIDTH * seen.lengths[index] / 2) and inside[rim].any():
            keys, times, cut = cell_keys(cells[rows]), multiples[index], not inside[rim].all()
            yield Outline(keys, times * votes[rows], seen.xy[rim].copy(), times * seen.weights[rim], cut)


def find_rings(
    outlines: Sequence[Outline], kerbs: Sequence[Points], evidence: Evidence, settings: VectorSettings
) -> Iterator[Points]:
    """Groups overlapping outlines, heaviest first, and fuses each group by a vote on its area."""
    if not outlines:
        return
    outlines = sorted(outlines, key=lambda one: (-one.votes.mean().round(5), one.cells.tolist()[:1]))
    sizes, cut = np.array([(len(one.cells), one.cut) for one in outlines]).T
    keys, weights = stacked((one.cells, one.votes) for one in outlines)
    keys, column = np.unique(keys, return_inverse=True)
    one_vote = evidence.share_of(np.array(1.0), key_cells(keys) * AREA_CELL)
    weights *= one_vote[column]
    least = settings.crossings.min_share * _AGREED * _USUAL_SCORE**settings.score_power
    votes = sparse.csr_array((weights, (ragged_range(sizes)[0], column)))
    by_cell, free, candidates = votes.T.tocsr(), np.ones(len(outlines), bool), []
    for seed in (seed for seed in range(len(outlines)) if free[seed]):
        shape = _rows(votes, [seed])[0]
        for _ in range(2):
            shared = np.bincount(_rows(by_cell, shape)[0], minlength=len(outlines))
            same = (shared > _SAME * (sizes + len(shape) - shared)) | (cut & (shared > _INSIDE * sizes))
            group = np.union1d(np.flatnonzero(free & same), seed)
            shares = np.bincount(*_rows(votes, group), len(keys))
            usual = np.quantile(shares[shape], 0.8)
            shape = np.flatnonzero(shares > _FILL * usual)
            if len(group) == 1:
                break
        free[group] = False
        if usual > least * (1 + _DOUBT * np.median(one_vote[shape])):
            cells = np.flatnonzero(shares > 0)
            candidates.append((usual, shape, group, key_cells(keys[cells]), shares[cells] / usual))

    taken, kerb = np.zeros(len(keys), bool), KDTree(np.concatenate([np.zeros((0, 2)), *kerbs]))
    for _, shape, group, cells, shares in sorted(candidates, key=lambda candidate: -candidate[0]):
        if taken[shape].mean() < _MAX_SHARED:
            taken[shape] = True
            polygons = SparseGrid.from_cells(AREA_CELL, cells, shares).blurred(_BLUR).polygons(_FILL)
            for polygon in sorted(polygons, key=shapely.area)[-1:]:
                yield _ring(polygon, [outlines[index] for index in group[:_MAX_FITTED]], kerb, settings)


def _rows(matrix: sparse.csr_array, rows: np.ndarray | list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values in these rows. Indexing the matrix is several times slower."""
    row, rank = ragged_range(matrix.indptr[1:][rows] - matrix.indptr[rows])
    return matrix.indices[at := matrix.indptr[rows][row] + rank], matrix.data[at]


def _ring(
    shape: shapely.Polygon, members: Sequence[Outline], kerb: KDTree, settings: VectorSettings
) -> Points:
    """The outline, as a quadrilateral if one fits: detection and voting both round off corners."""
    fitted = fit_quadrilateral(shape)
    if settings.as_published or (fitted & shape).area < _QUADRILATERAL * (fitted | shape).area:
        rim = shapely.get_coordinates(shapely.orient_polygons(shape).exterior)
        return smooth(polyline.resample(rim, SPACING))
    rims, weights = stacked((one.rim, one.weights) for one in members)
    fitted = fit_sides(fitted, rims, weights, settings.association.reach)
    # A crossing ends at the kerb, which counts as much as the outlines wherever it lies within their scatter.
    scatter = np.median(shapely.distance(fitted.exterior, shapely.points(rims[::4])))
    near = kerb.data[kerb.query_ball_point(rims[0], fitted.length / 2)]
    near = near[shapely.dwithin(fitted.exterior, shapely.points(near), _SCATTER * scatter)]
    weights = np.r_[weights, np.full(len(near), weights.sum() * SPACING / fitted.length)]
    fitted = fit_sides(fitted, np.r_[rims, near], weights, settings.association.reach)
    return shapely.get_coordinates(shapely.orient_polygons(fitted))
