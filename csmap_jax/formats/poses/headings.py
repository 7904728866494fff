"""Headings in each convention, and which convention the direction of travel bears out."""

import numpy as np
from jaxtyping import Float

from csmap_jax.geometry.poses import wrap

CONVENTIONS = ("radians", "degrees", "compass", "compass-radians")
_FITS = np.radians(30.0)


def to_yaw(heading: np.ndarray, convention: str) -> np.ndarray:
    """Radians anticlockwise from x, or from east."""
    angle = np.radians(heading) if convention in ("degrees", "compass") else heading
    return np.pi / 2 - angle if convention.startswith("compass") else angle


def rotation_matrices(wxyz: Float[np.ndarray, "n 4"]) -> Float[np.ndarray, "n 3 3"]:
    """NaN for a quaternion of zeros."""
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
    return np.arctan2(rotation[..., 1, 0], rotation[..., 0, 0])


def travel(
    positions: Float[np.ndarray, "n 2"], drive: np.ndarray, geographic: bool
) -> Float[np.ndarray, "n"]:
    """The direction of travel at positions sorted by drive and time. NaN where standing or jumping."""
    if not len(positions):
        return np.empty(0)
    steps = np.diff(positions, axis=0)
    if geographic:
        steps = 111_320.0 * steps * np.stack([np.cos(np.radians(positions[1:, 1])), np.ones(len(steps))], 1)
    lengths = np.hypot(*steps.T)
    steps[(drive[1:] != drive[:-1]) | (lengths > 50.0)] = 0.0
    before, after = np.pad(steps, ((1, 0), (0, 0))), np.pad(steps, ((0, 1), (0, 0)))
    around = before + after
    # A parked receiver's fixes wander back and forth, and a moving one's carry on.
    onward = np.hypot(*around.T) > np.maximum(0.05, 0.95 * (np.hypot(*before.T) + np.hypot(*after.T)))
    return np.where(onward, np.arctan2(around[:, 1], around[:, 0]), np.nan)


def fitting(heading: Float[np.ndarray, "n"], direction: Float[np.ndarray, "n"]) -> list[str] | None:
    """The conventions under which the vehicle moves forwards, best first. None if it hardly moves."""
    moving = np.isfinite(direction) & np.isfinite(heading)
    if moving.sum() < max(3, 0.3 * len(moving)):
        return None
    errors = {
        name: np.median(np.abs(wrap(to_yaw(heading[moving], name) - direction[moving])))
        for name in CONVENTIONS
    }
    return sorted((name for name in CONVENTIONS if errors[name] < _FITS), key=errors.__getitem__)
