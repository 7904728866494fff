"""Polylines on the host."""

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "n 2"]


def arc_length(points: Points) -> Float[np.ndarray, "n"]:
    """The distance along the line to each of its points."""
    return np.concatenate([[0.0], np.cumsum(np.hypot(*np.diff(points, axis=0).T))])


def length(points: Points) -> float:
    return float(arc_length(points)[-1])


def interpolate(points: Points, distances: Float[np.ndarray, "m"]) -> Float[np.ndarray, "m 2"]:
    """The points at these distances along the line, held at its ends."""
    along = arc_length(points)
    return np.stack([np.interp(distances, along, axis) for axis in points.T], axis=-1)


def resample(points: Points, spacing: float) -> Float[np.ndarray, "m 2"]:
    """Evenly spaced points from end to end, at most `spacing` apart."""
    total = length(points)
    return interpolate(points, np.linspace(0.0, total, max(2, int(np.ceil(total / spacing)) + 1)))
