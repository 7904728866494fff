"""Plane curves as Chebyshev series in a parameter that runs over [-1, 1], and their robust fit.

These functions compute with JAX if they are given JAX arrays, and otherwise with NumPy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# Relative to the total weight. Small enough to affect only terms that the points leave undetermined.
_RIDGE = 1e-7
_SETTLED = 1e-3  # the largest change of any weight that still counts as convergence


class Graduation(NamedTuple):
    """The state of graduated non-convexity (Yang et al., 2020)."""

    inliers: Float[Any, "*batch n"]
    mu: Float[Any, "*batch 1"]
    iterations: Int[Any, ""]
    converged: Bool[Any, "*batch 1"]


def basis(t: Float[Any, "*batch"], terms: int) -> Float[Any, "*batch terms"]:
    """T_0(t) to T_(terms-1)(t), by recurrence: cos(i arccos t) has no gradient at the ends."""
    xp = _namespace(t)
    columns = [xp.ones_like(t), t]
    while len(columns) < terms:
        columns.append(2 * t * columns[-1] - columns[-2])
    return xp.stack(columns[:terms], axis=-1)


def evaluate(coefficients: Float[Any, "terms 2"], t: Any) -> Float[Any, "*batch 2"]:
    """The points sum_i coefficients[i] T_i(t) of a landmark, for t from -1 to 1."""
    return _matmul(basis(_namespace(coefficients, t).asarray(t), len(coefficients)), coefficients)


def design_matrix(t: Float[Any, "*batch n"], max_order: int, order: Any = None) -> Float[Any, "*batch n _"]:
    """The basis with its terms above each `order` zeroed, so that one shape serves every order."""
    xp = _namespace(t, order)
    order = xp.asarray(max_order if order is None else order)[..., None, None]
    return basis(t, max_order + 1) * (xp.arange(max_order + 1).reshape(*[1] * t.ndim, -1) <= order)


def least_squares(
    design: Float[Any, "*batch n terms"], points: Float[Any, "*batch n 2"], weights: Float[Any, "*batch n"]
) -> Float[Any, "*batch terms 2"]:
    """Weighted least squares. A column of zeros gets a coefficient of zero."""
    xp, total = _namespace(design, points, weights), weights.sum(-1, keepdims=True)
    weighted = design.mT * (weights / xp.where(total > 0, total, 1.0))[..., None, :]
    gram = _matmul(weighted, design)
    ridge = xp.broadcast_to(np.diag(_RIDGE * (1 + np.arange(design.shape[-1]) ** 2)), gram.shape)
    return xp.linalg.solve(gram + ridge, _matmul(weighted, points))


def tls_weights(squared_residuals: Any, mu: Any, threshold: Any) -> Any:
    """The closed-form GNC weights for control parameter `mu` (the paper's appendix). 1 is an inlier."""
    return (threshold * (mu * (mu + 1) / squared_residuals.clip(1e-20)) ** 0.5 - mu).clip(0, 1)


def graduate(
    design: Float[Any, "*batch n terms"],
    points: Float[Any, "*batch n 2"],
    weights: Float[Any, "*batch n"],
    threshold: Any,
    growth: Any = 1.4,
    max_iterations: Any = 50,
    while_loop: Callable[..., Graduation] | None = None,
) -> Graduation:
    """Reweights `least_squares` until its loss is truncated at `threshold`. JAX passes its `while_loop`."""
    xp, valid = _namespace(design, points, weights), weights > 0

    def step(state: Graduation) -> Graduation:
        residuals = points - _matmul(design, least_squares(design, points, weights * state.inliers))
        squared = (residuals[..., 0] ** 2 + residuals[..., 1] ** 2) * valid / threshold**2
        mu = xp.where(state.iterations == 0, 1 / (2 * squared.max(-1, keepdims=True) + 1), growth * state.mu)
        inliers = xp.where(state.converged, state.inliers, tls_weights(squared, mu, 1.0) * valid)
        # The paper's gradient test is met after every exact solve, so we test the weights for convergence.
        change = xp.maximum(abs(inliers - state.inliers), inliers * (1 - inliers)).max(-1, keepdims=True)
        return Graduation(inliers, mu, state.iterations + 1, change < _SETTLED)

    def unfinished(state: Graduation) -> Any:
        return (state.iterations < max_iterations) & ~state.converged.all()

    inliers = valid.astype(points.dtype)
    state = Graduation(inliers, inliers[..., :1], xp.asarray(0), xp.zeros_like(valid[..., :1]))
    while while_loop is None and unfinished(state):
        state = step(state)
    return while_loop(unfinished, step, state) if while_loop else state


def _namespace(*arrays: Any) -> Any:
    spaces = (array.__array_namespace__() for array in arrays if hasattr(array, "__array_namespace__"))
    return next((space for space in spaces if space is not np), np)


def _matmul(a: Any, b: Any) -> Any:
    xp = _namespace(a, b)
    return a @ b if xp is np else xp.matmul(a, b, precision="highest")
