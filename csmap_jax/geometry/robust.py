"""Graduated non-convexity with a truncated loss (Yang et al., 2020), for NumPy and JAX arrays alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Float

Residuals = Float[Any, "*residuals"]  # a value for each
_SETTLED = 1e-3  # the largest change of any weight that still counts as convergence


class RobustFit(NamedTuple):
    coefficients: Any
    inliers: Any  # 1 for an inlier, 0 for an outlier
    iterations: Any = 0
    converged: Any = False


def graduate(
    solve: Callable[[Residuals], Any],
    squared_residuals: Callable[[Any], Residuals],
    schedule: Callable[[Any], tuple[Any, Any]],
    fit: RobustFit,
    max_iterations: Any,
    *,
    until_settled: bool,
) -> RobustFit:
    """Alternately weighs the residuals of the coefficients, and solves for new coefficients.

    `schedule` gives each iteration's mu and threshold. `until_settled` makes it a compiled loop that may stop
    early. Otherwise Python runs every iteration, which suits NumPy and which `grad` can follow.
    """

    def step(last: RobustFit) -> RobustFit:
        inliers = tls_weights(squared_residuals(last.coefficients), *schedule(last.iterations))
        # The paper's gradient test is met after every exact solve, so we test the weights for convergence.
        settled = (abs(inliers - last.inliers) < _SETTLED) & (inliers * (1 - inliers) < _SETTLED)
        return RobustFit(solve(inliers), inliers, last.iterations + 1, settled.all())

    if not until_settled:
        for _ in range(max_iterations):
            fit = step(fit)
        return fit
    import jax

    return jax.lax.while_loop(lambda last: (last.iterations < max_iterations) & ~last.converged, step, fit)


def tls_weights(squared_residuals: Residuals, mu: Any, threshold: Any) -> Residuals:
    """The closed-form GNC weights for control parameter `mu` (the paper's appendix). 1 is an inlier."""
    return (threshold * (mu * (mu + 1) / squared_residuals.clip(1e-20)) ** 0.5 - mu).clip(0, 1)
