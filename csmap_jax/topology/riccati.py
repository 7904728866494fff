"""The backward pass of iLQR: a Riccati recursion for a time-varying linear-quadratic problem."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def riccati(
    hessians: Float[Array, "steps both both"],
    gradients: Float[Array, "steps both"],
    jacobians: Float[Array, "steps state both"],
    defects: Float[Array, "steps state"],
) -> tuple[Array, Array, Array, Array]:
    """Minimises the sum of z'Hz / 2 + g'z, subject to next state = Jz + defect, with z = (state, control).

    Returns the best initial state, the gains K and offsets k of the best controls K @ state + k, and the
    decrease of the cost if the defects are zero.
    """
    size = jacobians.shape[1]

    def back(value: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple[Array, Array], Any]:
        (curvature, slope), (hessian, gradient, jacobian, defect) = value, stage
        hessian = hessian + jacobian.T @ curvature @ jacobian
        gradient = gradient + jacobian.T @ (slope + curvature @ defect)
        inverse = _inverse(hessian[size:, size:])
        gain, offset = -inverse @ hessian[size:, :size], -inverse @ gradient[size:]
        curvature = hessian[:size, :size] + hessian[:size, size:] @ gain
        value = (curvature + curvature.T) / 2, gradient[:size] + gain.T @ gradient[size:]
        return value, (gain, offset, offset @ gradient[size:])

    last = (jnp.zeros((size, size), hessians.dtype), jnp.zeros(size, hessians.dtype))
    stages = (hessians, gradients, jacobians, defects)
    (curvature, slope), (gains, offsets, changes) = jax.lax.scan(back, last, stages, reverse=True)
    shift = -_inverse(curvature) @ slope
    return shift, gains, offsets, -(changes.sum() + shift @ slope) / 2


def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan inverse of a small positive definite matrix. Under `vmap`, LAPACK would loop instead."""
    system = jnp.concatenate([matrix, jnp.eye(len(matrix), dtype=matrix.dtype)], axis=1)
    for pivot in range(len(matrix)):
        row = system[pivot : pivot + 1] / system[pivot, pivot]
        is_pivot = jnp.arange(len(matrix))[:, None] == pivot
        system = jnp.where(is_pivot, row, system - system[:, pivot, None] * row)
    return system[:, len(matrix) :]
