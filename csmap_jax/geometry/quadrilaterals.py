"""Recovers a quadrilateral from an outline whose corners have been rounded off."""

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.geometry import polyline
from csmap_jax.geometry.vectors import unit

_MIN_CORNER_SINE = 0.5  # sides that meet at under 30 degrees make a spike, not a corner


def fit_quadrilateral(shape: shapely.Polygon) -> shapely.Polygon:
    """Starts from the smallest rectangle round `shape`, and refits each side to the nearby outline."""
    rim = polyline.spread(shapely.get_coordinates(shape.exterior), 201)[:-1, None] @ [1, 1j]
    corners = shapely.get_coordinates(shapely.oriented_envelope(shape))[:4]
    for _ in range(4):
        starts = corners @ [1, 1j]
        sides = np.roll(starts, -1) - starts
        along = ((rim - starts) / sides).real
        distance = np.abs(rim - starts - along.clip(0, 1) * sides)
        own = (distance == distance.min(1, keepdims=True)) & (np.abs(along - 0.5) < 0.3)
        enough = own.sum(0) > 2
        centres = np.where(enough, (rim * own).sum(0) / own.sum(0).clip(1), starts + sides / 2)
        # Squaring a complex offset doubles its angle, so the root of the sum is the principal axis.
        axes = np.where(enough, np.sqrt((own * (rim - centres) ** 2).sum(0)), sides)
        moved = meeting_points(np.c_[centres.real, centres.imag], unit(np.c_[axes.real, axes.imag]))
        if moved is None or not shapely.Polygon(moved).is_valid:
            break
        corners = moved
    return shapely.Polygon(corners)


def meeting_points(
    points: Float[np.ndarray, "n 2"], directions: Float[np.ndarray, "n 2"]
) -> Float[np.ndarray, "n 2"] | None:
    """Where each line meets the one before it, or None if two are too nearly parallel."""
    before, offset = np.roll(directions, 1, axis=0), np.roll(points, 1, axis=0) - points
    sine = directions[:, 0] * before[:, 1] - directions[:, 1] * before[:, 0]
    if np.abs(sine).min() < _MIN_CORNER_SINE:
        return None
    return points + directions * ((offset[:, 0] * before[:, 1] - offset[:, 1] * before[:, 0]) / sine)[:, None]
