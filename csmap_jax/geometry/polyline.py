"""Polylines on the host."""

import math

import numpy as np
from jaxtyping import Float, Real

from csmap_jax.geometry.vectors import unit

Points = Float[np.ndarray, "_n 2"]  # Any number of them, in metres.
_EASING = 6.0  # metres


def arc_length(points: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n"]:
    """The distance along the line to each of its points."""
    steps, along = points[1:] - points[:-1], np.zeros(max(len(points), 1))
    along[1:] = np.hypot(steps[:, 0], steps[:, 1]).cumsum()
    return along


def length(points: Points) -> float:
    return float(arc_length(points)[-1])


def interpolate(points: Points, distances: Real[np.ndarray, "*m"]) -> Float[np.ndarray, "*m 2"]:
    """The points at these distances along the line, clamped to its ends."""
    return _at(points, arc_length(points), distances)


def resample(points: Points, spacing: float) -> Float[np.ndarray, "m 2"]:
    """Evenly spaced points from end to end, at most `spacing` apart."""
    along = arc_length(points)
    return _at(points, along, np.linspace(0.0, along[-1], max(2, math.ceil(along[-1] / spacing) + 1)))


def _at(points: Points, along: np.ndarray, distances: np.ndarray) -> np.ndarray:
    found = np.empty((*np.shape(distances), 2))
    found[..., 0], found[..., 1] = (
        np.interp(distances, along, points[:, 0]),
        np.interp(distances, along, points[:, 1]),
    )
    return found


def eased_onto(points: Points, tip: Float[np.ndarray, "2"]) -> Points:
    """Starts the line at `tip`, easing out the sideways offset so that there is no step."""
    along = arc_length(points)
    heading = points[min(3, len(points) - 1)] - points[0]
    normal = unit(np.array([-heading[1], heading[0]]))
    fade = np.clip(1 - along / np.clip(along[-1], 1e-9, _EASING), 0, 1)
    offset = normal * ((tip - points[0]) @ normal)
    return np.concatenate([tip[None], points + (fade * fade * (3 - 2 * fade))[:, None] * offset])


def quadratic_fit(points: Float[np.ndarray, "n 2"], window: int) -> Float[np.ndarray, "n 2"]:
    """SciPy's `savgol_filter` of order 2 with an odd `window`, whose module takes half a second to import."""
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, window), 3))[0]
    index = np.arange(len(points))
    first = np.clip(index - window // 2, 0, len(points) - window)
    around = points[first[:, None] + np.arange(window)] - points[:, None]
    return points + np.einsum("nw,nwi->ni", (basis @ basis.T)[index - first], around)


def tangents(points: Points) -> Points:
    """The unit direction of travel at each point."""
    padded = np.concatenate([points[:1], points, points[-1:]])
    return unit(padded[2:] - padded[:-2])
