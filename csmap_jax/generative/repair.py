"""Shifts observed lines sideways toward the prior's ridges."""

from dataclasses import replace

import numpy as np
import shapely
from jaxtyping import Float
from scipy import ndimage

from csmap_jax.geometry import chains
from csmap_jax.geometry.polyline import resample, tangents
from csmap_jax.records import CLASSES, MapLine
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.sparse_grid import SparseGrid

_SPACING = 0.5  # metres along the line
_ASIDE = np.linspace(-1.25, 1.25, 11)  # metres across the line at which the rasters are sampled
_NEARNESS = np.exp(-0.5 * (_ASIDE / 0.9) ** 2)
_SMOOTHING = 2.0  # metres along the line
_PRIOR_ERROR = 0.2  # metres by which the prior misplaces a line that it is shown exactly


def doubt(line: MapLine, evidence: Evidence) -> float:
    """From 0 for a line whose detections coincide, or that was detected once, to 1 if they scatter widely."""
    points = resample(line.points, 4 * _SPACING) - evidence.anchor
    across = points[:, None] + _ASIDE[:, None] * (tangents(points)[:, ::-1] * [-1, 1])[:, None]
    mass = evidence.hits[CLASSES.index(line.class_name)].sample(across) + 1e-9
    mean, square = (mass @ _ASIDE**power / mass.sum(axis=1) for power in (1, 2))
    scatter = max(float(np.median(square - mean**2)) - evidence.blur**2, 0.0)
    # Within one frame, detections beside each other are different lines and not errors.
    scatter *= 1 - 1 / max(float(np.median(evidence.times_seen(points + evidence.anchor))), 1.0)
    return scatter / (scatter + _PRIOR_ERROR**2)


def repaired(
    line: MapLine, strength: SparseGrid, copy: SparseGrid, anchor: Float[np.ndarray, "2"], share: float
) -> MapLine:
    """Moved by `share` of the way from the line's ridge in `copy` to its ridge in `strength`.

    `copy` is the initial raster after encoding and decoding. The decoder's own displacement is as large
    as the correction, and taking the difference of two decoded rasters cancels it.
    """
    if not share:
        return line
    points = shapely.get_coordinates(shapely.segmentize(shapely.LineString(line.points), _SPACING))
    normals = tangents(points)[:, ::-1] * [-1, 1]
    across = (points - anchor)[:, None] + _ASIDE[:, None] * normals[:, None]
    masses = (grid.sample(across) ** 2 * _NEARNESS for grid in (strength, copy))
    offsets = [mass @ _ASIDE / (mass.sum(axis=1) + 1e-3) for mass in masses]
    moves = (offsets[0] - offsets[1])[:, None] * normals
    points = points + share * ndimage.gaussian_filter1d(moves, _SMOOTHING / _SPACING, axis=0, mode="nearest")
    if chains.is_ring(line.points):
        points[-1] = points[0]
    return replace(line, points=shapely.get_coordinates(shapely.LineString(points).simplify(0.01)))
