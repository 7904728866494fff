"""Graduated non-convexity (Yang et al., 2020) for any least-squares problem, and for Chebyshev curves."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from csmap_jax.geometry import chebyshev

_SETTLED = 1e-3  # the largest change of any weight that still counts as convergence
Estimate = TypeVar("Estimate")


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


def graduate(
    refit: Callable[[Estimate, Array], tuple[Estimate, Array]],
    start: Estimate,
    valid: Bool[Array, "n"],
    threshold: Float[ArrayLike, ""],
    growth: Float[ArrayLike, ""] = 1.4,
    max_iterations: Int[ArrayLike, ""] = 50,
    truncated: bool = True,
) -> tuple[Estimate, Float[Array, "n"], Int[Array, ""], Bool[Array, ""]]:
    """Reweights a problem from least squares to the `truncated` loss, or else to Geman-McClure's.

    `refit(estimate, weights)` gives the weighted solution and its squared residuals. Returns the estimate,
    the weights, the number of iterations and whether they converged. For a gradient, stop it in `refit` and
    solve once more with the final weights.
    """

    def step(state: tuple) -> tuple:
        estimate, weights, mu, iteration, _ = state
        estimate, squared = refit(estimate, weights)
        relative = jnp.where(valid, squared, 0.0) / threshold**2
        mu = jnp.where(iteration == 0, 1 / (2 * relative.max() + 1), growth * mu)
        if truncated:
            updated = tls_weights(relative, mu, 1.0) * valid
            unfinished = updated * (1 - updated)
        else:
            updated, unfinished = valid / (1 + relative * jnp.minimum(mu, 1)) ** 2, 1 - mu
        # The paper's gradient test is met after every exact solve, so we test the weights for convergence.
        settled = jnp.maximum(jnp.abs(updated - weights), unfinished).max() < _SETTLED
        return estimate, updated, mu, iteration + 1, settled

    dtype = jnp.result_type(*jax.tree.leaves(start))
    first = (start, valid.astype(dtype), jnp.ones((), dtype), jnp.array(0), jnp.array(False))
    estimate, weights, _, iterations, converged = jax.lax.while_loop(
        lambda state: (state[3] < max_iterations) & ~state[4], step, first
    )
    return estimate, weights, iterations, converged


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

    def refit(_: Array, inliers: Array) -> tuple[Array, Array]:
        series = chebyshev.least_squares(design, points, weights * inliers)
        residuals = points - jnp.matmul(design, series, precision="highest")
        return jax.lax.stop_gradient((series, jnp.square(residuals).sum(-1)))

    start = jnp.zeros((max_order + 1, 2), points.dtype)
    threshold, growth = jax.lax.stop_gradient((threshold, growth))
    _, inliers, iterations, converged = graduate(refit, start, valid, threshold, growth, max_iterations)
    coefficients = chebyshev.least_squares(design, points, weights * inliers)
    return RobustFit(coefficients.at[0].add(centre), inliers, iterations, converged)
