"""Plane curves as Chebyshev series in a parameter that runs over [-1, 1]."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

# Relative to the total weight. Small enough to affect only terms that the points leave undetermined.
_RIDGE = 1e-7


def design_matrix(
    t: Float[ArrayLike, "*batch"], max_order: int, order: Int[ArrayLike, ""] | None = None
) -> Float[Array, "*batch terms"]:
    """T_0(t) to T_max_order(t), with the terms above `order` zeroed so that one shape serves every order."""
    columns = [jnp.ones_like(t, float), jnp.asarray(t)]
    while len(columns) <= max_order:  # The closed form, cos(i arccos t), has no gradient at the ends.
        columns.append(2 * t * columns[-1] - columns[-2])
    highest = jnp.asarray(max_order if order is None else order)
    return jnp.stack([columns[i] * (i <= highest) for i in range(max_order + 1)], axis=-1)


def evaluate(
    coefficients: Float[ArrayLike, "terms 2"], t: Float[ArrayLike, "*batch"]
) -> Float[Array, "*batch 2"]:
    """The points sum_i coefficients[i] T_i(t) of a landmark."""
    return jnp.matmul(design_matrix(t, jnp.shape(coefficients)[0] - 1), coefficients, precision="highest")


def least_squares(
    design: Float[Array, "n terms"], points: Float[Array, "n 2"], weights: Float[Array, "n"]
) -> Float[Array, "terms 2"]:
    """Weighted least squares. A column of zeros gets a coefficient of zero."""
    weighted = design.T * (weights / jnp.where(weights.sum() > 0, weights.sum(), 1.0))[None]
    gram, moments = (jnp.matmul(weighted, columns, precision="highest") for columns in (design, points))
    return jnp.linalg.solve(gram + jnp.diag(_RIDGE * (1 + jnp.arange(len(gram)) ** 2)), moments)
