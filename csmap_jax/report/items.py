"""The form in which the report's scripts take a line, and the text of its details."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from csmap_jax.geometry.polyline import Points, length

# A class, a confidence or None, the points, the details shown on a click, and hints for the scripts.
Item = list[Any]
RESOLUTION = 0.01  # metres. Each point is stored as whole steps of this from the point before.
FURTHEST = 1e12
_CALENDAR_SECONDS = (1e8, 1e10)  # Times in this range are taken for Unix times.


def item(
    class_name: str | None,
    points: Points,
    confidence: float | None = None,
    details: Mapping[str, Any] | None = None,
    **hints: Any,
) -> Item:
    """One line. Points that are not finite are left out."""
    usable = points[np.all(np.abs(points) < FURTHEST, axis=1)]
    steps = np.diff(np.rint(usable / RESOLUTION).astype(np.int64), axis=0, prepend=0)
    rounded = None if confidence is None else round(float(confidence), 3)
    return [class_name, rounded, steps.ravel().tolist(), as_text(details or {}), hints]


def as_text(details: Mapping[str, Any]) -> dict[str, str]:
    """Those that are None are left out."""
    return {
        str(name): ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        for name, value in details.items()
        if value is not None
    }


def metres(points: Points) -> str:
    return f"{length(points):.1f} m"


def height_range(heights: np.ndarray | None) -> str | None:
    return None if heights is None else f"{heights.min():.1f} to {heights.max():.1f} m"


def time_text(seconds: float) -> str:
    if not _CALENDAR_SECONDS[0] < seconds < _CALENDAR_SECONDS[1]:
        return f"{seconds:.1f} s"
    return f"{datetime.datetime.fromtimestamp(seconds, datetime.UTC):%Y-%m-%d %H:%M:%S.%f}"[:-5] + " UTC"
