"""The region of interest that a user gives with `--roi`."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import shapely

from csmap_jax.errors import CsmapError

# "X0,Y0,X1,Y1", those four numbers, or a convex polygon.
Roi: TypeAlias = str | Sequence[float] | np.ndarray | shapely.Polygon | None


def as_polygon(roi: Roi) -> shapely.Polygon | None:
    if roi is None:
        return None
    if isinstance(roi, shapely.Polygon):
        if not roi.area > 0.999 * roi.convex_hull.area:
            raise CsmapError("a region of interest must be convex and not empty")
        return roi.convex_hull
    try:
        x0, y0, x1, y1 = (float(part) for part in (roi.split(",") if isinstance(roi, str) else roi))
    except (TypeError, ValueError):
        raise CsmapError(f"region of interest {roi} is not four numbers X0,Y0,X1,Y1") from None
    if not np.isfinite([x0, y0, x1, y1]).all() or x0 == x1 or y0 == y1:
        raise CsmapError(f"region of interest {roi} must be two opposite corners of a finite rectangle")
    return shapely.box(min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1))
