"""The robust fit of a Chebyshev landmark by GNC-TLS, as a differentiable JAX function."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from csmap_jax.geometry import chebyshev
from csmap_jax.geometry.robust import RobustFit, graduate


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

    fixed_design, fixed_points, fixed_weights = jax.lax.stop_gradient((design, points, weights))

    def squared(coefficients: Array) -> Array:
        residuals = fixed_points - jnp.matmul(fixed_design, coefficients, precision="highest")
        return jax.lax.stop_gradient(jnp.square(residuals / threshold).sum(-1) * valid)

    def solve(inliers: Array) -> Array:
        return chebyshev.least_squares(fixed_design, fixed_points, fixed_weights * inliers)

    start = RobustFit(solve(jnp.ones(len(t))), jnp.ones(len(t)))
    mu = 1 / (2 * squared(start.coefficients).max() + 1)
    fit = graduate(solve, squared, lambda n: (mu * growth**n, 1.0), start, max_iterations, until_settled=True)
    coefficients = chebyshev.least_squares(design, points, weights * fit.inliers)
    return fit._replace(coefficients=coefficients.at[0].add(centre), inliers=fit.inliers * valid)
