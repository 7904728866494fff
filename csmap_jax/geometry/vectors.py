"""Plane vectors on the host."""

import numpy as np
from jaxtyping import Float


def unit(vectors: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch 2"]:
    return vectors / np.maximum(np.hypot(vectors[..., :1], vectors[..., 1:]), 1e-12)


def cross(
    a: Float[np.ndarray, "*#batch 2"], b: Float[np.ndarray, "*#batch 2"]
) -> Float[np.ndarray, "*batch"]:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])
