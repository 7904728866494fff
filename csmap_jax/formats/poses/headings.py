"""Converts headings to yaw, and finds which convention agrees with the direction of travel."""

import numpy as np
from jaxtyping import Float

from csmap_jax.formats.georeference import roughly_metres
from csmap_jax.geometry.poses import wrap

CONVENTIONS = ("radians", "degrees", "compass", "compass-radians")
_FITS = np.radians(30.0)
_CHORD_METRES = (3.0, 50.0)  # Less may be a parked receiver's drift, and more a jump.
_LEAST_SPEED = 0.5  # m/s
_LEAST_DIRECTIONS = 4


def to_yaw(heading: np.ndarray, convention: str) -> np.ndarray:
    """Radians anticlockwise from x, or from east."""
    angle = np.radians(heading) if convention in ("degrees", "compass") else heading
    return np.pi / 2 - angle if convention.startswith("compass") else angle


def rotation_matrices(wxyz: Float[np.ndarray, "n 4"]) -> Float[np.ndarray, "n 3 3"]:
    """The rotations of quaternions, which need not be normalised. NaN for one of zeros."""
    with np.errstate(all="ignore"):
        w, x, y, z = (wxyz / np.linalg.norm(wxyz, axis=1, keepdims=True)).T
    rows = [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]
    return np.moveaxis(np.array(rows), -1, 0)


def yaw_of(rotation: Float[np.ndarray, "*batch 3 3"]) -> Float[np.ndarray, "*batch"]:
    """The heading of the rotated x axis."""
    return np.asarray(np.arctan2(rotation[..., 1, 0], rotation[..., 0, 0]))


def travel(
    positions: Float[np.ndarray, "n 2"], seconds: Float[np.ndarray, "n"], drive: np.ndarray, geographic: bool
) -> Float[np.ndarray, "n"]:
    """The direction of travel at positions sorted by drive and time, or NaN where it is not measured.

    It is measured between positions a few metres apart, and only where the vehicle keeps its course at
    more than a crawl, so that neither the drift nor the jitter of a parked receiver counts as motion.
    """
    direction = np.full(len(positions), np.nan)
    rows = np.flatnonzero(np.isfinite(positions).all(axis=1))
    if not len(rows):
        return direction
    xy = roughly_metres(positions, np.median(positions[rows, 1])) if geographic else positions
    points, (shortest, longest), marks = (xy[:, 0] + 1j * xy[:, 1]).tolist(), _CHORD_METRES, [rows[0]]
    for row in rows.tolist():
        if abs(points[row] - points[marks[-1]]) >= shortest:
            marks.append(row)
    chords = np.diff(np.array(points)[marks])
    driven = (np.abs(chords) <= longest) & (np.abs(chords) >= _LEAST_SPEED * np.diff(seconds[marks]))
    chords = np.where(driven & (drive[marks][1:] == drive[marks][:-1]), chords, 0)
    before, after = np.pad(chords, (1, 0)), np.pad(chords, (0, 1))
    onward = np.abs(before + after) > 0.95 * (np.abs(before) + np.abs(after))
    if onward.sum() >= 0.3 * (before + after != 0).sum():
        direction[marks] = np.where(onward, np.angle(before + after), np.nan)
    return direction


def filled(direction: Float[np.ndarray, "n"], drive: np.ndarray) -> Float[np.ndarray, "n"]:
    """Interpolates the gaps of `travel` within each drive. A drive that never moves stays NaN."""
    result = direction.copy()
    for rows in np.split(np.arange(len(drive)), np.flatnonzero(np.diff(drive)) + 1):
        if len(known := rows[np.isfinite(direction[rows])]):
            result[rows] = wrap(np.interp(rows, known, np.unwrap(direction[known])))
    return result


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
