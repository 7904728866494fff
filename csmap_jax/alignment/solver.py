"""One step of robust least squares over sparse factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu


class Factors(NamedTuple):
    """Whitened residuals, `residual + jacobian @ step[columns]`, with a Cauchy loss."""

    columns: Int[np.ndarray, "factors k"]
    jacobian: Float[np.ndarray, "factors rows k"]
    residual: Float[np.ndarray, "factors rows"]
    knee: Float[np.ndarray, "factors"] | float = np.inf  # the squared residual that halves the weight


def solve(factors: Sequence[Factors], unknowns: int) -> tuple[Float[np.ndarray, "unknowns"], SuperLU]:
    """The Gauss-Newton step at the factors' present weights, and the factorised normal matrix."""
    values, columns, widths, residuals = [], [], [], []
    for part in factors:
        root = 1 / np.sqrt(1 + np.square(part.residual).sum(1) / part.knee)
        values.append((root[:, None, None] * part.jacobian).ravel())
        columns.append(np.broadcast_to(part.columns[:, None], part.jacobian.shape).ravel())
        widths.append(np.full(part.residual.size, part.columns.shape[1]))
        residuals.append((root[:, None] * part.residual).ravel())
    starts = np.r_[0, np.concatenate(widths).cumsum()]
    matrix = sparse.csr_array(
        (np.concatenate(values), np.concatenate(columns), starts), (len(starts) - 1, unknowns)
    )
    normal = splu((matrix.T @ matrix).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return -normal.solve(matrix.T @ np.concatenate(residuals)), normal
