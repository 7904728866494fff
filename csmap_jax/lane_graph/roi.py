"""The region of interest that a user gives with `--roi`."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.chains import runs
from csmap_jax.geometry.polyline import Chain, interpolate, length

# "X0,Y0,X1,Y1", those four numbers, or a polygon.
Roi: TypeAlias = str | Sequence[float] | np.ndarray | shapely.Polygon | None


def as_polygon(roi: Roi) -> shapely.Polygon | None:
    if roi is None or (isinstance(roi, shapely.Polygon) and roi.area > 0):
        return roi
    try:
        x0, y0, x1, y1 = (float(part) for part in (roi.split(",") if isinstance(roi, str) else roi))
    except (TypeError, ValueError):
        raise CsmapError(f"region of interest {roi} is not four numbers X0,Y0,X1,Y1") from None
    if not np.isfinite([x0, y0, x1, y1]).all() or x0 == x1 or y0 == y1:
        raise CsmapError(f"region of interest {roi} must be two opposite corners of a finite rectangle")
    return shapely.box(min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1))


def inside_parts(xy: Chain, area: shapely.Polygon | None) -> Iterator[Chain]:
    """The runs of a dense line in an area, up to its border.

    Shapely's own clipping would also cut a line where it crosses itself, and may reverse it.
    """
    if area is None:
        yield xy
        return

    def crossing(inner: int, outer: int) -> np.ndarray:
        beyond = shapely.LineString(xy[[inner, outer], :2]) - area
        return interpolate(xy[[outer, inner]], np.array(beyond.length))

    for run in runs(shapely.contains_xy(area, xy[:, :2])):
        head = [crossing(run.start, run.start - 1)] if run.start > 0 else []
        tail = [crossing(run.stop - 1, run.stop)] if run.stop < len(xy) else []
        if length(part := np.vstack([*head, xy[run], *tail])) > 0.01:
            yield part
