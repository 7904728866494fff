"""Recovers a quadrilateral from an outline whose corners have been rounded off."""

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.geometry import polyline

_MIN_CORNER_SINE = 0.5  # sides that meet at under 30 degrees make a spike, not a corner
_HOLD = 0.02  # in squared side lengths: keeps a side's direction where its points do not fix it


def fit_quadrilateral(shape: shapely.Polygon) -> shapely.Polygon:
    """Starts from the smallest rectangle round `shape`, and refits each side to the nearby outline."""
    rim = polyline.spread(shapely.get_coordinates(shape.exterior), 121)[:-1]
    return fit_sides(shapely.oriented_envelope(shape), rim, np.ones(len(rim)), np.inf, 0.3)


def fit_sides(
    shape: shapely.Polygon,
    points: Float[np.ndarray, "n 2"],
    weights: Float[np.ndarray, "n"],
    reach: float,
    middle: float = 0.42,
) -> shapely.Polygon:
    """The polygon with each side fitted to the points that are nearest to it, and within `reach`.

    Only those within `middle` of its length from its middle count, since the corners are rounded.
    """
    rim = points[:, None] @ [1, 1j]
    for _ in range(4):
        starts = shapely.get_coordinates(shape)[:-1] @ [1, 1j]
        sides = np.roll(starts, -1) - starts
        local = (rim - starts) / sides - 0.5  # along each side from its middle, and across it
        distance = np.abs((local - local.real.clip(-0.5, 0.5)) * sides)
        own = (distance <= distance.min(1, keepdims=True).clip(max=reach)) & (np.abs(local.real) < middle)
        own = own * weights[:, None]
        own /= own.sum(0) + 1e-9
        mean = (own * local).sum(0)
        along = local.real - mean.real
        slopes = (own * along * local.imag).sum(0) / ((own * along**2).sum(0) + _HOLD)
        centres, axes = starts + sides * (mean + 0.5), sides * (1 + 1j * slopes)
        axes /= np.abs(axes)
        sines = (axes / np.roll(axes, 1)).imag
        if np.abs(sines).min() < _MIN_CORNER_SINE:
            break
        corners = centres + axes * ((np.roll(centres, 1) - centres) / np.roll(axes, 1)).imag / sines
        if not (moved := shapely.Polygon(np.c_[corners.real, corners.imag])).is_valid:
            break
        shape = moved
    return shape
