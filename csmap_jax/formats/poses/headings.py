"""Converts headings to yaw, and finds which convention agrees with the direction of travel."""

import numpy as np
from jaxtyping import Float

from csmap_jax.formats.georeference import roughly_metres
from csmap_jax.geometry.poses import wrap

CONVENTIONS = ("radians", "degrees", "compass", "compass-radians")
_FITS = np.radians(30.0)
_SHORTEST_CHORD, _LONGEST_CHORD = 3.0, 50.0  # metres. Less may be a parked receiver's drift, and more a jump.
_LEAST_SPEED = 0.5  # m/s
_LEAST_DIRECTIONS = 4


def to_yaw(heading: np.ndarray, convention: str) -> np.ndarray:
    """Radians anticlockwise from x, or from east."""
    angle = np.radians(heading) if convention in ("degrees", "compass") else heading
    return np.pi / 2 - angle if convention.startswith("compass") else angle


def travel(
    positions: Float[np.ndarray, "n 2"], seconds: Float[np.ndarray, "n"], geographic: bool
) -> Float[np.ndarray, "n"]:
    """The direction of travel at one drive's positions in time order, or NaN where it is not measured.

    It is measured between positions a few metres apart, and only where the vehicle keeps its course at
    more than a crawl, so that neither the drift nor the jitter of a parked receiver counts as motion.
    """
    xy = roughly_metres(positions, np.median(positions[:, 1])) if geographic else positions
    points, marks, direction = (xy @ [1, 1j]).tolist(), [0], np.full(len(xy), np.nan)
    for row, point in enumerate(points):
        if abs(point - points[marks[-1]]) >= _SHORTEST_CHORD:
            marks.append(row)
    chords = np.diff(np.array(points)[marks])
    chords *= (np.abs(chords) <= _LONGEST_CHORD) & (np.abs(chords) >= _LEAST_SPEED * np.diff(seconds[marks]))
    before, after = np.r_[0, chords], np.r_[chords, 0]
    onward = np.abs(before + after) > 0.95 * (np.abs(before) + np.abs(after))
    if onward.sum() >= 0.3 * (before + after != 0).sum():
        direction[marks] = np.where(onward, np.angle(before + after), np.nan)
    return direction


def fitting(heading: Float[np.ndarray, "n"], direction: Float[np.ndarray, "n"]) -> list[str] | None:
    """The conventions under which the vehicle moves forwards, best first. None if it hardly moves."""
    moving = np.isfinite(direction) & np.isfinite(heading)
    if moving.sum() < _LEAST_DIRECTIONS:
        return None
    errors = {
        name: np.median(np.abs(wrap(to_yaw(heading[moving], name) - direction[moving])))
        for name in CONVENTIONS
    }
    return sorted((name for name in CONVENTIONS if errors[name] < _FITS), key=errors.__getitem__)
