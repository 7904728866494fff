"""Truncated least squares by graduated non-convexity (Yang et al., 2020), for Chebyshev curves."""

from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from csmap_jax.geometry import chebyshev

_SETTLED = 1e-3  # the largest change of any weight that still counts as convergence


class RobustFit(NamedTuple):
    coefficients: Float[Array, "terms 2"]
    inliers: Float[Array, "n"]  # 1 for an inlier, 0 for an outlier or padding
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def tls_weights(
    squared_residuals: Float[ArrayLike, "n"], mu: Float[ArrayLike, ""], threshold: Float[ArrayLike, ""]
) -> Float[Array, "n"]:
    """The closed-form GNC weights for control parameter `mu` (the paper's appendix). 1 is an inlier."""
    return jnp.clip(threshold * jnp.sqrt(mu * (mu + 1) / jnp.maximum(squared_residuals, 1e-20)) - mu, 0, 1)


@partial(jax.jit, static_argnames="max_order")
def fit_curve(
    t: Float[Array, "n"],
    points: Float[Array, "n 2"],
    weights: Float[Array, "n"],
    threshold: Float[ArrayLike, ""],
    *,
    max_order: int,
    order: Int[ArrayLike, ""] | None = None,
    growth: Float[ArrayLike, ""] = 1.4,
    max_iterations: Int[ArrayLike, ""] = 50,
) -> RobustFit:
    """Minimises sum_j weights_j min(|points_j - curve(t_j)|^2, threshold^2), which is Eq. 5.

    The fit is differentiable in `t`, `points` and `weights`. Once GNC has converged, the inlier set is
    locally constant, so the gradient of the final least-squares solve is that of the whole fit.

    Args:
        t: Each point's curve parameter, in [-1, 1].
        points: The observations, in metres.
        weights: Their weights. Padding has weight 0, and may hold any values.
        threshold: The residual beyond which a point is an outlier, in metres.
        max_order: The static order of the Chebyshev series.
        order: The order that is fitted, which may be traced. Higher coefficients are zero.
        growth: The factor by which the control parameter mu grows in each iteration.
        max_iterations: The limit on GNC iterations.
    """
    chex.assert_shape([t, weights], points.shape[:1])
    valid = weights > 0
    design = chebyshev.design_matrix(jnp.where(valid, t, 0.0), max_order, order)
    points = jnp.where(valid[:, None], points, 0.0)
    centre = jax.lax.stop_gradient(points.sum(0) / jnp.maximum(valid.sum(), 1))
    points = points - centre[None]
    fixed = jax.lax.stop_gradient((design, points, weights, jnp.asarray(threshold), jnp.asarray(growth)))
    inliers, iterations, converged = _graduate(*fixed, max_iterations)
    coefficients = chebyshev.least_squares(design, points, weights * inliers)
    return RobustFit(coefficients.at[0].add(centre), inliers, iterations, converged)


def _graduate(
    design: Array, points: Array, weights: Array, threshold: Array, growth: Array, max_iterations: ArrayLike
) -> tuple[Array, Array, Array]:
    valid = weights > 0

    def squared_residuals(inliers: Array) -> Array:
        coefficients = chebyshev.least_squares(design, points, weights * inliers)
        fitted = jnp.matmul(design, coefficients, precision="highest")
        return jnp.where(valid, jnp.square(points - fitted).sum(-1), 0.0)

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        inliers, mu, iteration, _ = state
        squared = squared_residuals(inliers)
        mu = jnp.where(iteration == 0, threshold**2 / (2 * squared.max() + threshold**2), growth * mu)
        updated = tls_weights(squared, mu, threshold) * valid
        # The paper's gradient test is met after every exact solve, so we test the weights for convergence.
        undecided = jnp.maximum(jnp.abs(updated - inliers), updated * (1 - updated))
        return updated, mu, iteration + 1, undecided.max() < _SETTLED

    start = (valid.astype(points.dtype), jnp.ones((), points.dtype), jnp.array(0), jnp.array(False))
    inliers, _, iterations, converged = jax.lax.while_loop(
        lambda state: (state[2] < max_iterations) & ~state[3], step, start
    )
    return inliers, iterations, converged
