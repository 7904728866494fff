"""Robust least squares over sparse factors, by graduated non-convexity.

JAX arrays give a pure JAX program, which works under `jit`, `vmap` and `grad`. NumPy arrays give the same
result by a sparse factorisation in double precision, which a region's stiff pose graph needs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import splu

from csmap_jax.geometry.robust import RobustFit, graduate

_LAST_MU = 0.1  # GNC stops here, where its loss is still heavy-tailed and not yet truncated sharply
_FULL_WEIGHT = 0.55  # the residual up to which a factor keeps its weight, as a share of that at its knee
_LEAST_WEIGHT = 1e-6  # keeps every unknown determined


class Factors(NamedTuple):
    """Whitened residuals, `residual + jacobian @ x[columns]`. Padding has zeros in both arrays."""

    columns: Int[Any, "factors k"]
    jacobian: Float[Any, "factors rows k"]
    residual: Float[Any, "factors rows"]
    knee: Any = 1e12  # the squared residual that halves a factor's weight


def solve(
    factors: Sequence[Factors], unknowns: int, schedule: Sequence[float] = (1e4, 100, 10, 1, 1)
) -> Float[Any, "_unknowns"]:
    """The best x. It reweights for each softness of the `schedule`. A large one makes the loss convex."""
    xp = factors[0].residual.__array_namespace__()
    sizes = np.cumsum([len(part.residual) for part in factors])

    def squared(x: Any) -> Any:
        moved = (f.residual + (f.jacobian * x[f.columns][:, None]).sum(-1) for f in factors)
        return xp.concatenate([(r**2).sum(1) / f.knee for r, f in zip(moved, factors, strict=True)])

    def least_squares(weights: Any) -> Any:
        roots = zip(factors, xp.split(weights.clip(_LEAST_WEIGHT)[:, None] ** 0.5, sizes[:-1]), strict=True)
        weighted = [Factors(f.columns, root[..., None] * f.jacobian, root * f.residual) for f, root in roots]
        return (_by_factorising if xp is np else _by_conjugate_gradients)(weighted, unknowns)

    losses = [(_LAST_MU / softness, _FULL_WEIGHT * (1 + softness / _LAST_MU) ** 0.5) for softness in schedule]
    start = RobustFit(xp.zeros(unknowns), 1.0)
    fit = graduate(least_squares, squared, losses.__getitem__, start, len(losses), until_settled=False)
    return fit.coefficients


def _by_factorising(factors: Sequence[Factors], unknowns: int) -> np.ndarray:
    blocks = []
    for columns, jacobian, residual, _ in factors:
        starts = np.arange(residual.size + 1) * columns.shape[1]
        entries = jacobian.ravel(), columns.repeat(residual.shape[1], 0).ravel(), starts
        blocks.append(sparse.csr_array(entries, (residual.size, unknowns)))
    matrix, residuals = sparse.vstack(blocks), np.concatenate([part.residual.ravel() for part in factors])
    normal = splu((matrix.T @ matrix).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return -normal.solve(matrix.T @ residuals)


def _by_conjugate_gradients(factors: Sequence[Factors], unknowns: int) -> Any:
    import jax

    zeros = jax.numpy.zeros(unknowns)

    def scattered(rows: Any) -> Any:
        return sum(zeros.at[f.columns].add((f.jacobian * rows(f)).sum(1)) for f in factors)

    def normal(x: Any) -> Any:
        return scattered(lambda f: (f.jacobian * x[f.columns][:, None]).sum(-1, keepdims=True))

    diagonal = jax.lax.stop_gradient(scattered(lambda f: f.jacobian)) + 1e-12
    gradient = scattered(lambda f: f.residual[..., None])
    return jax.scipy.sparse.linalg.cg(normal, -gradient, M=lambda x: x / diagonal)[0]
