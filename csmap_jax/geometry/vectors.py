"""Plane vectors on the host."""

import numpy as np
from jaxtyping import Float

Vectors = Float[np.ndarray, "... 2"]


def unit(vectors: Vectors) -> Vectors:
    return vectors / np.maximum(np.hypot(vectors[..., :1], vectors[..., 1:]), 1e-12)


def dot(a: Vectors, b: Vectors) -> np.ndarray:
    return np.asarray(a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1])


def cross(a: Vectors, b: Vectors) -> np.ndarray:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def normals(vectors: Vectors) -> Vectors:
    """The vectors turned a quarter to the left."""
    return np.stack([-vectors[..., 1], vectors[..., 0]], axis=-1)


def direction(yaw: np.ndarray | float) -> Vectors:
    return np.stack([np.cos(yaw), np.sin(yaw)], axis=-1)


def yaw_of(vectors: np.ndarray) -> np.ndarray:
    return np.arctan2(vectors[..., 1], vectors[..., 0])
