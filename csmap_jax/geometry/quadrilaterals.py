"""Recovers a quadrilateral from an outline whose corners have been rounded off."""

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.geometry import polyline

_MIN_CORNER_SINE = 0.5  # sides that meet at under 30 degrees make a spike, not a corner


def fit_quadrilateral(shape: shapely.Polygon) -> shapely.Polygon:
    """Starts from the smallest rectangle round `shape`, and refits each side to the nearby outline."""
    rim = polyline.resample(shapely.get_coordinates(shape.exterior), shape.length / 200)[:-1]
    corners = shapely.get_coordinates(shapely.oriented_envelope(shape))[:4]
    for _ in range(4):
        sides = np.roll(corners, -1, axis=0) - corners
        offsets = rim[:, None] - corners
        along = np.einsum("psi,si->ps", offsets, sides) / np.square(sides).sum(1)
        nearest = np.linalg.norm(offsets - along.clip(0, 1)[..., None] * sides, axis=-1).argmin(1)
        centres, directions = corners + sides / 2, sides / np.linalg.norm(sides, axis=1, keepdims=True)
        for side in range(4):
            points = rim[(nearest == side) & (np.abs(along[:, side] - 0.5) < 0.3)]
            if len(points) > 2:
                centres[side] = points.mean(0)
                directions[side] = np.linalg.eigh(np.cov(points.T))[1][:, 1]
        moved = meeting_points(centres, directions)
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
