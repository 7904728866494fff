"""Polylines on the host."""

import numpy as np
from jaxtyping import Float, Real

from csmap_jax.geometry.vectors import unit

Points = Float[np.ndarray, "_n 2"]  # Any number of them, in metres.
_EASING = 6.0  # metres


def arc_length(points: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n"]:
    """The distance along the line to each of its points."""
    return np.concatenate([[0.0], np.cumsum(np.hypot(*np.diff(points, axis=0).T))])


def length(points: Points) -> float:
    return float(arc_length(points)[-1])


def interpolate(points: Points, distances: Real[np.ndarray, "*m"]) -> Float[np.ndarray, "*m 2"]:
    """The points at these distances along the line, clamped to its ends."""
    along = arc_length(points)
    return np.stack([np.interp(distances, along, axis) for axis in points.T], axis=-1)


def resample(points: Points, spacing: float) -> Float[np.ndarray, "m 2"]:
    """Evenly spaced points from end to end, at most `spacing` apart."""
    total = length(points)
    return interpolate(points, np.linspace(0.0, total, max(2, int(np.ceil(total / spacing)) + 1)))


def eased_onto(points: Points, tip: Float[np.ndarray, "2"]) -> Points:
    """Starts the line at `tip`, easing out the sideways offset so that there is no step."""
    along = arc_length(points)
    heading = points[min(3, len(points) - 1)] - points[0]
    normal = unit(np.array([-heading[1], heading[0]]))
    fade = np.clip(1 - along / np.clip(along[-1], 1e-9, _EASING), 0, 1)
    offset = normal * ((tip - points[0]) @ normal)
    return np.concatenate([tip[None], points + (fade * fade * (3 - 2 * fade))[:, None] * offset])


def tangents(points: Points) -> Points:
    """The unit direction of travel at each point."""
    return unit(np.gradient(points, axis=0))
