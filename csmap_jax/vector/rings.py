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
    offsets = observations.offsets
    found = []
    for index in np.flatnonzero(chosen):
        rows = slice(offsets[index], offsets[index + 1])
        points, weight = observations.xy[rows], observations.weights[rows].mean()
        if len(points) < 4 or weight <= 0:
            continue
        polygon = shapely.simplify(shapely.Polygon(points), 0.05, preserve_topology=False)
        if polygon.is_empty or not polygon.is_valid:
            polygon = shapely.convex_hull(shapely.linestrings(points))
        if _is_area(polygon):
            found.append((index, polygon, weight))
    return Outlines(
        *(np.array([row[column] for row in found], kind) for column, kind in enumerate((int, object, float)))
    )


def find_rings(
    observations: Observations, outlines: Outlines, evidence: Evidence, settings: VectorSettings
) -> list[Ring]:
    """Groups overlapping outlines, heaviest first, and fuses each group by a vote on its area."""
    frames = observations.frame_of[outlines.detections]
    views = observations.view[frames].polygons(observations.poses[frames])
    tree, areas = shapely.STRtree(outlines.polygons), shapely.area(outlines.polygons)
    free = np.ones(len(areas), bool)

    def members(shape: shapely.Polygon) -> np.ndarray:
        near = np.sort(tree.query(shape))
        near = near[free[near]]
        shared = shapely.area(shapely.intersection(outlines.polygons[near], shape))
        in_view = shapely.area(shapely.intersection(views[near], shape))
        return near[shared > _SAME * (areas[near] + np.maximum(in_view, shared) - shared)]

    candidates = []
    for seed in np.argsort(-outlines.weights, kind="stable"):
        if not free[seed]:
            continue
        shape, group = outlines.polygons[seed], np.array([seed])
        for _ in range(2):
            found = members(shape)
            if len(found) and not np.array_equal(found, group):
                group, shape = found, _vote(observations, outlines, found) or shape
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
        Ring(*_regular(shape, _QUADRILATERAL if settings.regularise else 1.0), detections)
        for (_, shape, detections), keep in zip(candidates, kept, strict=True)
        if keep
    ]


def _is_area(shape: shapely.Geometry) -> bool:
    return shape.geom_type == "Polygon" and shape.area >= max(_MIN_AREA, _MIN_WIDTH * shape.length / 2)


def _vote(observations: Observations, outlines: Outlines, group: np.ndarray) -> shapely.Polygon | None:
    """The largest area that half of the group's weight encloses, among the frames that could see it."""
    group = group[np.argsort(-outlines.weights[group], kind="stable")[:_MAX_VOTERS]]
    corners = shapely.get_coordinates(shapely.oriented_envelope(outlines.polygons[group[0]]))
    heading = np.arctan2(*(corners[1] - corners[0])[::-1])
    extent = rotate(shapely.get_coordinates(outlines.polygons[group]), -heading)
    cell = max(_CELL, np.ptp(extent, axis=0).max() / _MAX_CELLS)
    low, shape = extent.min(0) - 3 * cell, tuple(np.ceil(np.ptp(extent, axis=0) / cell + 7).astype(int))
    middle = low + cell * (np.array(shape) - 1) / 2
    centres = rotate(raster.cell_centres(shape, cell) + middle, heading)
    inside, seen = np.zeros((2, *shape))
    for member in group:
        frame = observations.frame_of[outlines.detections[member]]
        local = to_local(centres, observations.poses[frame])
        rim = rotate(shapely.get_coordinates(outlines.polygons[member].exterior), -heading) - middle
        covered = raster.fill_rings(raster.segments_of([rim]), shape, cell)
        inside += outlines.weights[member] * covered
        visible = observations.view[frame].depth(local) > 0.5
        seen += outlines.weights[member] * (visible | covered)
    share = ndimage.gaussian_filter(inside / (seen + 0.1 * seen.max()) * 1.1, 1.0, mode="constant")
    contours = contourpy.contour_generator(centres[..., 0], centres[..., 1], share).lines(0.5)
    shapes = [shapely.Polygon(contour) for contour in contours if len(contour) > 3]
    shapes = [shape for shape in shapely.simplify(shapes, 0.05) if shape.is_valid and _is_area(shape)]
    return max(shapes, key=shapely.area, default=None)


def _regular(shape: shapely.Polygon, min_fit: float) -> tuple[Points, bool]:
    """The outline, as a quadrilateral if one fits: detection and voting both round off corners."""
    quadrilateral = fit_quadrilateral(shape)
    fits = (
        shapely.intersection(quadrilateral, shape).area > min_fit * shapely.union(quadrilateral, shape).area
    )
    return shapely.get_coordinates(shapely.orient_polygons(quadrilateral if fits else shape).exterior), fits
