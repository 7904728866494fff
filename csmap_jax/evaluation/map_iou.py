"""Raster IoU of lines, drawn one cell wide and dilated 3x3, as in the paper."""

from collections.abc import Sequence

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.evaluation.map_frames import Lines
from csmap_jax.geometry.poses import to_local, to_world
from csmap_jax.records import CLASSES, Drive

Counts = Float[np.ndarray, "3"]  # Cells in both maps, in the one found, and in the true one.
_NEIGHBOURS = np.array([i + 1j * j for i in (-1, 0, 1) for j in (-1, 0, 1)])


def frame_counts(
    found: Lines, true: Lines, limits: Float[np.ndarray, "4"], cell: float, known: shapely.Geometry | None
) -> Counts:
    """On a grid in one frame's axes. The lines and `known` are in that frame too."""
    low = limits[::2]
    shape = np.maximum(np.round((limits[1::2] - low) / cell).astype(int), 1)

    def draw(lines: Lines) -> Bool[np.ndarray, "x y"]:
        image = np.zeros(shape + 2, bool)
        points = _samples(shapely.clip_by_rect(lines.shapes, *low, *limits[1::2]), cell)
        image[*(np.clip(((points - low) / cell).astype(int), 0, shape - 1) + 1).T] = True
        image = image[:-2] | image[1:-1] | image[2:]
        return image[:, :-2] | image[:, 1:-1] | image[:, 2:]

    ours, theirs = draw(found), draw(true)
    drawn = np.nonzero(ours | theirs)
    weights = _inside(known, low + (np.column_stack(drawn) + 0.5) * cell)
    return _tally(ours[drawn], theirs[drawn], weights)


def world_counts(
    found: Lines, true: Lines, drives: Sequence[Drive], cell: float, known: shapely.Geometry | None
) -> dict[str, Counts]:
    """On a grid in the world's axes. `per_frame` counts a cell once for each frame that saw it."""

    def draw(lines: Lines) -> np.ndarray:
        # Only drawn cells are stored, as x + iy, so memory does not follow the bounding box.
        cells = np.unique(np.floor(_samples(lines.shapes, cell) / cell) @ [1, 1j])
        return np.unique(cells[:, None] + _NEIGHBOURS)

    drawn = draw(found), draw(true)
    cells = np.union1d(*drawn)
    ours, theirs = (np.isin(cells, one, assume_unique=True) for one in drawn)
    centres = (np.column_stack([cells.real, cells.imag]) + 0.5) * cell
    inside = _inside(known, centres)
    seen = _times_seen(centres, drives) * inside
    weights = {"visible": seen > 0, "hidden": inside & (seen == 0), "full": inside, "per_frame": seen}
    return {subset: _tally(ours, theirs, weight) for subset, weight in weights.items()}


def summarise(counts: Float[np.ndarray, "classes 3"]) -> dict[str, object]:
    """Percentages. A class that neither map has is None: 0 in `miou`, and left out of `miou_present`."""
    summary: dict[str, object] = {}
    ious = []
    for name, (both, found, true) in zip(CLASSES, counts.tolist(), strict=True):
        totals = {"iou": found + true - both, "precision": found, "recall": true}
        summary[name] = {key: 100 * both / total if total else None for key, total in totals.items()}
        ious += [100 * both / totals["iou"]] if totals["iou"] else []
    return {
        "miou": sum(ious) / len(CLASSES),
        "miou_present": sum(ious) / len(ious) if ious else None,
    } | summary


def _samples(shapes: np.ndarray, cell: float) -> Float[np.ndarray, "n 2"]:
    return shapely.get_coordinates(shapely.segmentize(shapes[shapely.length(shapes) > 0], cell / 4))


def _inside(known: shapely.Geometry | None, points: Float[np.ndarray, "n 2"]) -> Bool[np.ndarray, "n"]:
    return np.ones(len(points), bool) if known is None else shapely.contains_xy(known, *points.T)


def _tally(found: Bool[np.ndarray, "n"], true: Bool[np.ndarray, "n"], weights: np.ndarray) -> Counts:
    return np.array([weights[cells].sum() for cells in (found & true, found, true)], float)


def _times_seen(points: Float[np.ndarray, "n 2"], drives: Sequence[Drive]) -> Int[np.ndarray, "n"]:
    seen, tree = np.zeros(len(points), int), KDTree(points)
    for drive in drives:
        for pose, low, high in zip(drive.poses, drive.ranges[:, ::2], drive.ranges[:, 1::2], strict=True):
            near = np.array(
                tree.query_ball_point(to_world((low + high) / 2, pose), np.hypot(*(high - low)) / 2), int
            )
            local = to_local(points[near], pose)
            seen[near] += np.all((local > low) & (local < high), axis=1)
    return seen
