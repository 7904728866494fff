"""Polylines on the host. Lengths are in plan, and resampling interpolates any further columns."""

import math

import numpy as np
from jaxtyping import Float, Int, Real

from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.vectors import normals, unit

Points = Float[np.ndarray, "_n 2"]  # Any number of them, in metres.
Chain = Float[np.ndarray, "_n _columns"]  # x, y, then any values that go with each point, such as z
_EASING = 6.0  # metres


def arc_length(points: Chain) -> Float[np.ndarray, "_n"]:
    """The distance along the line to each of its points."""
    steps, along = points[1:] - points[:-1], np.zeros(max(len(points), 1))
    along[1:] = np.hypot(steps[:, 0], steps[:, 1]).cumsum()
    return along


def length(points: Chain) -> float:
    return float(arc_length(points)[-1])


def interpolate(points: Chain, distances: Real[np.ndarray, "*m"]) -> Float[np.ndarray, "*m _columns"]:
    """The points at these distances along the line, clamped to its ends."""
    return interpolate_at(points, arc_length(points), distances)


def between(points: Chain, start: float, stop: float) -> Chain:
    """The part of the line between two distances along it. Its own points stay exactly as given."""
    along = arc_length(points)
    inner, ends = (along > start - 1e-6) & (along < stop + 1e-6), np.array([start, stop])
    first, last = (np.abs(along - ends[:, None]).min(1) > 1e-6).astype(int)
    tips = interpolate_at(points, along, ends)
    return np.concatenate([tips[:first], points[inner], tips[2 - last :]])


def resample(points: Chain, spacing: float) -> Chain:
    """Evenly spaced points from end to end, at most `spacing` apart."""
    along = arc_length(points)
    return interpolate_at(
        points, along, np.linspace(0.0, along[-1], max(2, math.ceil(along[-1] / spacing) + 1))
    )


def spread(points: Chain, count: int) -> Chain:
    """`count` evenly spaced points from end to end."""
    return interpolate(points, np.linspace(0, length(points), count))


def densify(points: Chain, spacing: float) -> Chain:
    """The line's own points, with more between those that are over `spacing` apart."""
    parts = np.maximum(np.ceil(np.diff(arc_length(points)) / spacing).astype(int), 1)
    segment, rank = ragged_range(parts)
    return interpolate_at(
        points, np.arange(len(points)), np.append(segment + rank / parts[segment], len(parts))
    )


def resample_each(
    points: Chain, offsets: Int[np.ndarray, "bounds"], spacing: float
) -> tuple[Chain, Int[np.ndarray, "bounds"]]:
    """`resample` for the lines points[offsets[i]:offsets[i + 1]]. Returns the new points and offsets."""
    steps = np.hypot(*np.diff(points[:, :2], axis=0, prepend=points[:1, :2]).T)
    steps[offsets[:-1]] = 1.0
    along = np.cumsum(steps)
    starts, stops = along[offsets[:-1]], along[offsets[1:] - 1]
    parts = np.maximum(np.ceil((stops - starts) / spacing - 1e-6).astype(int), 1)
    line, rank = ragged_range(parts + 1)
    at = np.minimum(starts[line] + rank * ((stops - starts) / parts)[line], stops[line])
    return interpolate_at(points, along, at) if len(at) else points, np.r_[0, np.cumsum(parts + 1)]


def interpolate_at(points: Chain, along: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """`np.interp(distances, along, column)` for each column of `points`."""
    found = np.empty((*np.shape(distances), points.shape[1]))
    for axis, column in enumerate(points.T):
        found[..., axis] = np.interp(distances, along, column)
    return found


def simplify(points: Chain, tolerance: float) -> Chain:
    """The points that give the line its shape within `tolerance`, in plan and, if it has them, in height."""
    import shapely  # Training uses this module where only the JAX stack is installed.

    views, kept = [points[:, :2]], [0, len(points) - 1]
    if points.shape[1] > 2 and np.isfinite(points[:, 2]).all():
        views.append(np.c_[arc_length(points), points[:, 2]])
    for view in views if len(points) > 2 else ():
        numbered = shapely.linestrings(view[:, 0], view[:, 1], np.arange(len(view)))
        simple = shapely.simplify(numbered, tolerance, preserve_topology=False)
        kept.extend(shapely.get_coordinates(simple, include_z=True)[:, 2].astype(int))
    return points[np.unique(kept)]


def eased_onto(points: Points, tip: Float[np.ndarray, "2"]) -> Points:
    """Starts the line at `tip`, easing out the sideways offset so that there is no step."""
    along = arc_length(points)
    heading = points[min(3, len(points) - 1)] - points[0]
    normal = unit(normals(heading))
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


def tangents(points: Chain) -> Points:
    """The unit direction of travel at each point, in plan."""
    padded = np.concatenate([points[:1], points, points[-1:]])[:, :2]
    return unit(padded[2:] - padded[:-2])
