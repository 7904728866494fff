"""Plane curves as Chebyshev series in a parameter that runs over [-1, 1]."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

# Relative to the total weight. Small enough to affect only terms that the points leave undetermined.
_RIDGE = 1e-7


def basis(t: Float[ArrayLike, "*batch"], terms: int) -> Float[Array, "*batch terms"]:
    """T_0(t) to T_(terms-1)(t), by recurrence: cos(i arccos t) has no gradient at the ends."""
    t = jnp.asarray(t)
    columns = [jnp.ones_like(t), t]
    while len(columns) < terms:
        columns.append(2 * t * columns[-1] - columns[-2])
    return jnp.stack(columns[:terms], axis=-1)


def evaluate(
    coefficients: Float[Array, "terms 2"], t: Float[ArrayLike, "*batch"]
) -> Float[Array, "*batch 2"]:
    """The points sum_i coefficients[i] T_i(t) of a landmark, for t from -1 to 1."""
    return jnp.matmul(basis(t, len(coefficients)), coefficients, precision="highest")


def design_matrix(
    t: Float[ArrayLike, "n"], max_order: int, order: Int[ArrayLike, ""] | None = None
) -> Float[Array, "n {max_order}+1"]:
    """The basis with its terms above `order` zeroed, so that one compiled shape serves every order."""
    used = jnp.arange(max_order + 1) <= (max_order if order is None else order)
    return basis(t, max_order + 1) * used[None]


def least_squares(
    design: Float[Array, "n terms"], points: Float[Array, "n 2"], weights: Float[Array, "n"]
) -> Float[Array, "terms 2"]:
    """Weighted least squares. A column of zeros gets a coefficient of zero."""
    total = weights.sum()
    weighted = design.T * (weights / jnp.where(total > 0, total, 1.0))[None]
    gram = jnp.matmul(weighted, design, precision="highest")
    gram += jnp.diag(jnp.where(jnp.diag(gram) > 0, _RIDGE * (1 + jnp.arange(len(gram)) ** 2), 1.0))
    return _solve_positive(gram, jnp.matmul(weighted, points, precision="highest"))


def _solve_positive(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Gauss-Jordan elimination, which for so few terms vectorises where LAPACK loops over the batch."""
    size = len(matrix)

    def eliminate(pivot: Array, system: Array) -> Array:
        row = system[pivot] / jnp.maximum(system[pivot, pivot], _RIDGE)
        return (system - system[:, pivot, None] * row[None]).at[pivot].set(row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, right], axis=1))[:, size:]
