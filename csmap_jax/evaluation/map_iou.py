"""Raster IoU, as in the paper: lines are drawn one cell wide and dilated 3x3, and areas are filled."""

from collections.abc import Mapping, Sequence

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int

from csmap_jax.evaluation.map_frames import Lines, class_lines, known_extent, times_seen
from csmap_jax.geometry.raster import enclosed_cells
from csmap_jax.records import Drive, VectorMap

Counts = Float[np.ndarray, "3"]  # Cells in both maps, in the one found, and in the true one.
Mask = Bool[np.ndarray, "_cells"]
_ROW = 2**31  # A cell is stored as one number, and only if it is drawn, so memory follows the lines.
_NEIGHBOURS = np.array([i * _ROW + j for i in (-1, 0, 1) for j in (-1, 0, 1)])


def frame_counts(pair: Sequence[Lines], limits: np.ndarray, cell: float, window: shapely.Geometry) -> Counts:
    """On a grid over one frame's range, within the `window` that is scored. All are in that frame's axes."""
    return tally(*_cells(pair, cell, window, limits)[1:])


def world_cells(
    found: VectorMap, truth: VectorMap, name: str, drives: Sequence[Drive], cell: float
) -> tuple[Float[np.ndarray, "cells 2"], Mask, Mask, Int[np.ndarray, "cells"]]:
    """The known cells that either map draws for a class: centres, who draws each, and frames that saw it."""
    lines = class_lines(found, name), class_lines(truth, name)
    centres, ours, theirs = _cells(lines, cell, known_extent(truth))
    return centres, ours, theirs, times_seen(centres, drives)


def tally(found: Mask, true: Mask, weights: np.ndarray | int = 1) -> Counts:
    return np.array([np.sum(cells * weights) for cells in (found & true, found, true)], float)


def summarise(counts: Mapping[str, Counts]) -> dict[str, object]:
    """Percentages by class. One that neither map has is None: 0 in `miou`, and left out of `miou_present`."""
    by_class = {}
    for name, (both, found, true) in counts.items():
        totals = {"iou": found + true - both, "precision": found, "recall": true}
        by_class[name] = {key: float(100 * both / total) if total else None for key, total in totals.items()}
    ious = [one["iou"] for one in by_class.values() if one["iou"] is not None]
    present = sum(ious) / len(ious) if ious else None
    return {"miou": sum(ious) / len(counts), "miou_present": present, **by_class}


def _cells(
    pair: Sequence[Lines], cell: float, ground: shapely.Geometry | None, limits: np.ndarray | None = None
) -> tuple[Float[np.ndarray, "cells 2"], Mask, Mask]:
    """The centres of the drawn cells on `ground`, and whether the found and the true lines draw them."""
    origin = np.zeros(2) if limits is None else limits[::2]
    ours, theirs = (_drawn(lines, origin, cell, limits) for lines in pair)
    cells = np.union1d(ours, theirs)
    centres = origin + cell * (np.column_stack(np.divmod(cells + _ROW // 2, _ROW)) - [-0.5, _ROW // 2 - 0.5])
    kept = slice(None) if ground is None else shapely.contains_xy(ground, *centres.T)
    drawn, surveyed = (np.isin(cells[kept], own, assume_unique=True) for own in (ours, theirs))
    return centres[kept], drawn, surveyed


def _drawn(lines: Lines, origin: np.ndarray, cell: float, limits: np.ndarray | None) -> np.ndarray:
    shapes = lines.filled() if lines.kind == "area" else lines.shapes
    shapes = shapes if limits is None else shapely.clip_by_rect(shapes, *origin, *limits[1::2])
    if lines.kind == "area":
        points, ring = shapely.get_coordinates(
            shapely.get_rings(shapely.get_parts(shapes)), return_index=True
        )
        inside = enclosed_cells((points - origin) / cell - 0.5, ring)[1]
        cells, rings = np.unique(inside @ [_ROW, 1], return_counts=True)
        return cells[rings % 2 == 1]  # A ring within another is a hole.
    points = shapely.get_coordinates(shapely.segmentize(shapes[shapely.length(shapes) > 0], cell / 4))
    on_line = np.floor((points - origin) / cell).astype(np.int64) @ [_ROW, 1]
    return np.unique(np.unique(on_line)[:, None] + _NEIGHBOURS)
