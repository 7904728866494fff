"""Planar poses (x, y, yaw) on the host. Points and poses broadcast over their leading axes."""

from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

Angle = TypeVar("Angle", float, np.ndarray)


def rotate(points: Float[np.ndarray, "*#batch 2"], angle: np.ndarray | float) -> Float[np.ndarray, "... 2"]:
    """Rotates anticlockwise about the origin, by `angle` radians."""
    cos, sin = np.cos(angle), np.sin(angle)
    x, y = points[..., 0], points[..., 1]
    return np.stack([cos * x - sin * y, sin * x + cos * y], axis=-1)


def to_world_from(
    points: Float[np.ndarray, "n 2"], poses: Float[np.ndarray, "frames 3"], frames: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "n 2"]:
    """`to_world(points, poses[frames])`, with one sine for each frame and not for each point."""
    origin, turn = poses[:, 0] + 1j * poses[:, 1], np.exp(1j * poses[:, 2])
    return ((points[:, 0] + 1j * points[:, 1]) * turn[frames] + origin[frames]).view(float).reshape(-1, 2)


def to_world(
    points: Float[np.ndarray, "*#batch 2"], pose: Float[np.ndarray, "*#batch 3"]
) -> Float[np.ndarray, "*batch 2"]:
    """Points in the axes of `pose` (x forward, y left), expressed in the world."""
    return rotate(points, pose[..., 2]) + pose[..., :2]


def to_local(
    points: Float[np.ndarray, "*#batch 2"], pose: Float[np.ndarray, "*#batch 3"]
) -> Float[np.ndarray, "*batch 2"]:
    """World points, expressed in the axes of `pose`."""
    return rotate(points - pose[..., :2], -pose[..., 2])


def footprints(
    poses: Float[np.ndarray, "frames 3"], ranges: Float[np.ndarray, "frames 4"]
) -> Float[np.ndarray, "frames 4 2"]:
    """The world corners, anticlockwise, of each frame's rectangular range."""
    return to_world(ranges[:, [[0, 2], [1, 2], [1, 3], [0, 3]]], poses[:, None])


def relative_pose(
    pose: Float[np.ndarray, "*#batch 3"], frame: Float[np.ndarray, "*#batch 3"]
) -> Float[np.ndarray, "*batch 3"]:
    """`pose` as seen from `frame`."""
    return np.concatenate([to_local(pose[..., :2], frame), pose[..., 2:] - frame[..., 2:]], axis=-1)


def wrap(angle: Angle) -> Angle:
    """The same angle, from -pi up to pi."""
    return (angle + np.pi) % (2 * np.pi) - np.pi
