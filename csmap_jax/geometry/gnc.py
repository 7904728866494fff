"""The robust fit of a Chebyshev landmark by GNC-TLS, as a differentiable JAX function."""

from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from csmap_jax.geometry import chebyshev
from csmap_jax.geometry.robust import tls_weights

_SETTLED = 1e-3  # the largest change of any weight that still counts as convergence


class RobustFit(NamedTuple):
    coefficients: Float[Array, "terms 2"]
    inliers: Float[Array, "n"]  # 1 for an inlier, 0 for an outlier or padding
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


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

    def step(state: tuple[RobustFit, Array]) -> tuple[RobustFit, Array]:
        fit, mu = state
        coefficients = chebyshev.least_squares(fixed_design, fixed_points, fixed_weights * fit.inliers)
        residuals = fixed_points - jnp.matmul(fixed_design, coefficients, precision="highest")
        squared = jnp.square(residuals / threshold).sum(-1) * valid
        mu = jnp.where(fit.iterations == 0, 1 / (2 * squared.max() + 1), growth * mu)
        inliers = tls_weights(squared, mu, 1.0) * valid
        # The paper's gradient test is met after every exact solve, so we test the weights for convergence.
        change = jnp.maximum(abs(inliers - fit.inliers), inliers * (1 - inliers)).max()
        return jax.lax.stop_gradient(
            (RobustFit(coefficients, inliers, fit.iterations + 1, change < _SETTLED), mu)
        )

    def unfinished(state: tuple[RobustFit, Array]) -> Array:
        return (state[0].iterations < max_iterations) & ~state[0].converged

    start = RobustFit(
        jnp.zeros((max_order + 1, 2)), jnp.where(valid, 1.0, 0.0), jnp.array(0), jnp.array(False)
    )
    fit = jax.lax.while_loop(unfinished, step, (start, jnp.zeros(())))[0]
    coefficients = chebyshev.least_squares(design, points, weights * fit.inliers)
    return fit._replace(coefficients=coefficients.at[0].add(centre))
