"""The pose graph: graduated non-convexity over padded factors, with a matrix-free linear solver.

Each segment has a correction x = (dx, dy, dyaw). The solver minimises

    sum_k |x_k / s_k - d_k x_(k-1) / s_(k-1)|^2 / (1 - d_k^2)  +  sum_f rho((u_f - m_f)' H_f (u_f - m_f))

The first sum is a first-order Gauss-Markov prior along each drive, the usual model of GNSS error. In the
second, u_f = (dx_a - dx_b, dy_a - dy_b, dyaw_a, dyaw_b), and rho is the Geman-McClure loss.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_INLIER_COST = 12.0  # the scale of rho: about the 98th percentile of a chi-square with 4 degrees of freedom
_FIRST_MU = 100.0  # the factor on that scale at which graduation starts; it ends at 1
_TOLERANCE = 1e-4  # of conjugate gradients, relative to the right-hand side


class PoseGraph(NamedTuple):
    """Padded nodes have a `decay` of 0, and padded factors an `information` of 0."""

    sigma: Float[
        Array, "nodes 3"
    ]  # s: the prior's standard deviations, in metres and radians; 0 fixes a node
    decay: Float[Array, "nodes"]  # d: the correlation with the node before; 0 at the start of a drive
    pairs: Int[Array, "factors 2"]  # a and b
    mean: Float[Array, "factors 4"]  # m
    information: Float[Array, "factors 4 4"]  # H


class PoseSolution(NamedTuple):
    corrections: Float[Array, "nodes 3"]
    inliers: Float[Array, "factors"]  # each factor's last weight, from 0 to 1


def relative(corrections: Array, pairs: Array) -> Array:
    """The vector u of each pair, of shape (pairs, 4)."""
    a, b = corrections[pairs[:, 0]], corrections[pairs[:, 1]]
    return jnp.concatenate([a[:, :2] - b[:, :2], a[:, 2:], b[:, 2:]], axis=1)


def solve(graph: PoseGraph, *, rounds: int = 8, max_iterations: int = 200) -> PoseSolution:
    """Minimises the cost above. It works under `jit`, `vmap` and `grad`.

    Each of the `rounds` is a weighted least-squares solve, by at most `max_iterations` of preconditioned
    conjugate gradients, and is differentiated implicitly. The first round trusts every factor.
    """

    def step(state: tuple[Array, Array], mu: Array) -> tuple[tuple[Array, Array], None]:
        whitened, weights = state
        whitened = _least_squares(graph, weights, whitened, max_iterations)
        error = relative(whitened * graph.sigma, graph.pairs) - graph.mean
        cost = (error * _times(graph.information, error)).sum(1)
        return (whitened, 1 / (1 + cost / (mu * _INLIER_COST)) ** 2), None

    schedule = _FIRST_MU ** jnp.linspace(1, -0.4, rounds).clip(0)
    start = jnp.zeros_like(graph.sigma), jnp.ones_like(graph.mean[:, 0])
    whitened, weights = jax.lax.scan(step, start, schedule.astype(graph.mean.dtype))[0]
    return PoseSolution(whitened * graph.sigma, weights)


def _least_squares(graph: PoseGraph, weights: Array, start: Array, max_iterations: int) -> Array:
    """Solves the normal equations for y = x / s."""
    sigma, (a, b) = graph.sigma, graph.pairs.T
    information, decay = weights[:, None, None] * graph.information, graph.decay[:, None]
    stiffness = 1 / (1 - decay**2)

    def scatter(force: Array) -> Array:
        on_a, on_b = force[:, :3], jnp.concatenate([-force[:, :2], force[:, 3:]], axis=1)
        return sigma * jnp.zeros_like(sigma).at[a].add(on_a).at[b].add(on_b)

    def normal_matrix(y: Array) -> Array:
        innovation = stiffness * (y - decay * jnp.roll(y, 1, axis=0))
        prior = innovation - jnp.roll(decay * innovation, -1, axis=0)
        return prior + scatter(_times(information, relative(y * sigma, graph.pairs)))

    # The preconditioner inverts each node's own 3 x 3 block.
    of_b, signs = jnp.array([0, 1, 3]), jnp.array([-1.0, -1.0, 1.0], sigma.dtype)
    blocks = jnp.zeros((len(sigma), 3, 3), sigma.dtype).at[a].add(information[:, :3, :3])
    blocks = blocks.at[b].add(information[:, of_b][:, :, of_b] * jnp.outer(signs, signs)[None])
    diagonal = stiffness + jnp.roll(decay**2 * stiffness, -1, axis=0)
    blocks = (
        sigma[:, :, None] * blocks * sigma[:, None, :]
        + diagonal[:, :, None] * jnp.eye(3, dtype=sigma.dtype)[None]
    )
    inverses = jnp.linalg.inv(jax.lax.stop_gradient(blocks))
    return jax.scipy.sparse.linalg.cg(
        normal_matrix,
        scatter(_times(information, graph.mean)),
        jax.lax.stop_gradient(start),
        tol=_TOLERANCE,
        maxiter=max_iterations,
        M=lambda residual: _times(inverses, residual),
    )[0]


def _times(matrices: Array, vectors: Array) -> Array:
    """Batched matrix-vector products, at full precision on every backend."""
    return (matrices * vectors[:, None, :]).sum(-1)
