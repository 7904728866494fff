"""Planar poses (x, y, yaw) on the host. Points and poses broadcast over their leading axes."""

from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.geometry.vectors import Vectors

Poses = Float[np.ndarray, "... 3"]
Angle = TypeVar("Angle", float, np.ndarray)


def rotate(points: Vectors, angle: np.ndarray | float) -> Vectors:
    """Rotates anticlockwise about the origin, by `angle` radians."""
    cos, sin = np.cos(angle), np.sin(angle)
    x, y = points[..., 0], points[..., 1]
    return np.stack([cos * x - sin * y, sin * x + cos * y], axis=-1)


def to_world_from(points: Float[np.ndarray, "n 2"], poses: Poses, frames: Int[np.ndarray, "n"]) -> Vectors:
    """`to_world(points, poses[frames])`, with one sine for each frame and not for each point."""
    origin, turn = poses[:, 0] + 1j * poses[:, 1], np.exp(1j * poses[:, 2])
    return ((points[:, 0] + 1j * points[:, 1]) * turn[frames] + origin[frames]).view(float).reshape(-1, 2)


def to_world(points: Vectors, pose: Poses) -> Vectors:
    """Points in the axes of `pose` (x forward, y left), expressed in the world."""
    return rotate(points, pose[..., 2]) + pose[..., :2]


def to_local(points: Vectors, pose: Poses) -> Vectors:
    """World points, expressed in the axes of `pose`."""
    return rotate(points - pose[..., :2], -pose[..., 2])


def furthest_seen(ranges: Float[np.ndarray, "frames 4"]) -> float:
    """The greatest distance from a frame to a corner of its range, or 0 with no frames."""
    return float(np.hypot(*np.abs(ranges).reshape(-1, 2, 2).max(axis=2).T).max(initial=0))


def footprints(poses: Poses, ranges: Float[np.ndarray, "frames 4"]) -> Float[np.ndarray, "frames 4 2"]:
    """The world corners, anticlockwise, of each frame's rectangular range."""
    return to_world(ranges[:, [[0, 2], [1, 2], [1, 3], [0, 3]]], poses[:, None])


def relative_pose(pose: Poses, frame: Poses) -> Poses:
    """`pose` as seen from `frame`."""
    return np.concatenate([to_local(pose[..., :2], frame), pose[..., 2:] - frame[..., 2:]], axis=-1)


def wrap(angle: Angle) -> Angle:
    """The same angle, from -pi up to pi."""
    return (angle + np.pi) % (2 * np.pi) - np.pi
