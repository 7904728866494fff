"""Fuses outlines and areas into rings. Neighbours touch, so they are grouped by the areas they enclose."""

from typing import NamedTuple

import contourpy
import numpy as np
import shapely
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import polyline, raster
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.poses import rotate, to_local
from csmap_jax.geometry.quadrilaterals import fit_quadrilateral
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.observations import Observations

_MIN_AREA = 2.0  # square metres
_MIN_WIDTH = 0.7
_SAME = 0.33  # IoU above which two outlines are of one ring
_MAX_SHARED = 0.3  # of the smaller of two rings; with more overlap the weaker is dropped
_QUADRILATERAL = 0.75  # IoU above which an outline becomes one
_MAX_VOTERS = 32
_CELL = 0.25
_MAX_CELLS = 200  # along a side of the vote


class Ring(NamedTuple):
    outline: Points  # closed
    quadrilateral: bool
    detections: Int[np.ndarray, "n"]


class Outlines(NamedTuple):
    """The detections that enclose an area."""

    detections: Int[np.ndarray, "n"]
    polygons: np.ndarray
    weights: Float[np.ndarray, "n"]


def is_open(observations: Observations) -> Bool[np.ndarray, "detections"]:
    """Whether a detection's ends are too far apart for an outline, even one cut off by the view."""
    first, last = observations.offsets[:-1], observations.offsets[1:] - 1
    gaps = np.linalg.norm(observations.xy[first] - observations.xy[last], axis=1)
    cut_off = observations.at_edge[first] & observations.at_edge[last]
    return gaps > np.where(cut_off, 0.75, 0.4) * observations.steps * (last - first)


def find_outlines(observations: Observations, chosen: Bool[np.ndarray, "detections"]) -> Outlines:
    """The chosen detections, as valid polygons."""
    owner, sizes = observations.detection_of, np.diff(observations.offsets)
    weights = np.bincount(owner, observations.weights, len(sizes)) / sizes
    chosen = chosen & (sizes >= 4) & (weights > 0)
    rims = shapely.linearrings(
        observations.xy[chosen[owner]], indices=np.cumsum(chosen)[owner[chosen[owner]]] - 1
    )
    polygons = shapely.simplify(shapely.polygons(rims), 0.05, preserve_topology=False)
    broken = shapely.is_empty(polygons) | ~shapely.is_valid(polygons)
    polygons[broken] = shapely.convex_hull(rims[broken])
    kept = _is_area(polygons)
    return Outlines(np.flatnonzero(chosen)[kept], polygons[kept], weights[chosen][kept])


def find_rings(
    observations: Observations, outlines: Outlines, evidence: Evidence, settings: VectorSettings
) -> list[Ring]:
    """Groups overlapping outlines, heaviest first, and fuses each group by a vote on its area."""
    frames = observations.frame_of[outlines.detections]
    views = observations.view[frames].polygons(observations.poses[frames])
    tree, areas = shapely.STRtree(outlines.polygons), shapely.area(outlines.polygons)
    free = np.ones(len(areas), bool)

    def members(shape: shapely.Polygon) -> np.ndarray:
        """The free outlines that are of this shape, heaviest first."""
        near = tree.query(shape)
        near = near[free[near]]
        near = near[np.lexsort((near, -outlines.weights[near]))]
        shared = shapely.area(shapely.intersection(outlines.polygons[near], shape))
        near, shared = (column[shared > _SAME * areas[near]] for column in (near, shared))
        # The part of the shape that a frame could not see does not count against its outline.
        union, cut = areas[near] + shape.area - shared, ~shapely.contains(views[near], shape)
        union[cut] -= shapely.area(shapely.difference(shape, views[near[cut]])).clip(
            max=shape.area - shared[cut]
        )
        return near[shared > _SAME * union]

    candidates = []
    for seed in np.argsort(-outlines.weights, kind="stable"):
        if not free[seed]:
            continue
        shape, group = outlines.polygons[seed], np.array([seed])
        for _ in range(2):
            found, voters = members(shape), group[:_MAX_VOTERS]
            group = found if len(found) else group
            if np.array_equal(group[:_MAX_VOTERS], voters):
                break
            shape = _vote(observations, outlines, group[:_MAX_VOTERS]) or shape
        free[group] = free[seed] = False
        rim = polyline.resample(shapely.get_coordinates(shape.exterior), 1.0)
        share = float(evidence.share_of(np.array(1.0), rim).mean() * outlines.weights[group].sum())
        if share > settings.crossings.min_share:
            candidates.append((share, shape, outlines.detections[group]))

    candidates.sort(key=lambda candidate: -candidate[0])
    shapes = np.array([candidate[1] for candidate in candidates], object)
    tree, kept = shapely.STRtree(shapes), np.zeros(len(shapes), bool)
    for index, shape in enumerate(shapes):
        rivals = shapes[[other for other in tree.query(shape) if kept[other]]]
        shared = shapely.area(shapely.intersection(rivals, shape))
        kept[index] = (shared < _MAX_SHARED * np.minimum(shape.area, shapely.area(rivals))).all()
    return [
        Ring(*_regular(shape, 1.0 if settings.as_published else _QUADRILATERAL), detections)
        for (_, shape, detections), keep in zip(candidates, kept, strict=True)
        if keep
    ]


def _is_area(shapes: np.ndarray) -> Bool[np.ndarray, "n"]:
    large = shapely.area(shapes) >= np.maximum(_MIN_AREA, _MIN_WIDTH * shapely.length(shapes) / 2)
    return large & (shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON)


def _vote(observations: Observations, outlines: Outlines, group: np.ndarray) -> shapely.Polygon | None:
    """The largest area that half of the group's weight encloses, among the frames that could see it."""
    corners = shapely.get_coordinates(shapely.oriented_envelope(outlines.polygons[group[0]]))
    heading = np.arctan2(*(corners[1] - corners[0])[::-1])
    rims, member = shapely.get_coordinates(outlines.polygons[group], return_index=True)
    rims, frames = rotate(rims, -heading), observations.frame_of[outlines.detections[group]]
    cell = max(_CELL, np.ptp(rims, axis=0).max() / _MAX_CELLS)
    rows, columns = np.ceil(np.ptp(rims, axis=0) / cell + 7).astype(int).tolist()
    middle = rims.min(0) + cell * (np.array([rows, columns]) - 7) / 2
    centres = rotate(raster.cell_centres((rows, columns), cell) + middle, heading)
    # All outlines are filled in one image, one below the other.
    rims[:, 0] += (member - (len(group) - 1) / 2) * rows * cell
    segments = np.stack([rims[:-1], rims[1:]], axis=1)[np.diff(member) == 0] - middle
    covered = raster.fill_rings(segments, (len(group) * rows, columns), cell).reshape(-1, rows, columns)
    local = to_local(centres[1::3, 1::3], observations.poses[frames, None, None])
    visible = observations.view[frames].depth(local) > 0.5
    visible = visible.take(np.arange(rows) // 3, 1, mode="clip").take(np.arange(columns) // 3, 2, mode="clip")
    inside, seen = (np.tensordot(outlines.weights[group], x, 1) for x in (covered, covered | visible))
    share = ndimage.gaussian_filter(inside / (seen + 0.1 * seen.max()) * 1.1, 1.0, mode="constant")
    contours = contourpy.contour_generator(centres[..., 0], centres[..., 1], share).lines(0.5)
    shapes = [shapely.Polygon(contour) for contour in contours if len(contour) > 3]
    simple = shapely.simplify(np.array(shapes, object), 0.05, preserve_topology=False)
    return max(simple[shapely.is_valid(simple) & _is_area(simple)], key=shapely.area, default=None)


def _regular(shape: shapely.Polygon, min_fit: float) -> tuple[Points, bool]:
    """The outline, as a quadrilateral if one fits: detection and voting both round off corners."""
    quadrilateral = fit_quadrilateral(shape)
    fits = (
        shapely.intersection(quadrilateral, shape).area > min_fit * shapely.union(quadrilateral, shape).area
    )
    return shapely.get_coordinates(shapely.orient_polygons(quadrilateral if fits else shape).exterior), fits
