"""The pose graph: graduated non-convexity over padded factors, with a matrix-free linear solver.

A node is a segment of a drive. Its state x holds a correction (dx, dy, dyaw) and that correction's rate.
With y = x / sigma, the solver minimises

    sum_k (y_k - A_k y_(k-1))' Q_k^-1 (y_k - A_k y_(k-1))  +  sum_f rho((u_f - m_f)' H_f (u_f - m_f))

The first sum is a second-order Gauss-Markov prior along each drive (a Matern 3/2 process), which models the
smooth drift of GNSS with dead reckoning. In the second, u_f is what a match measures (see `measured`), and
rho is the Geman-McClure loss.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

UNRELATED = 50.0  # a gap over which the pose error is forgotten
_ROUGHNESS = 0.02  # variance of an added random walk for each unit of gap; it also bounds the stiffness
_INLIER_COST = 12.0  # the scale of rho: about the 98th percentile of a chi-square with 4 degrees of freedom
_FIRST_MU = 100.0  # the factor on that scale at which graduation starts; it ends at 1
_DIGITS = 0.72  # the share of the dtype's digits to which conjugate gradients solve: 5 in float32


class PoseGraph(NamedTuple):
    """Padded nodes have a `gap` of `UNRELATED`, and padded factors an `information` of 0.

    Times are in units of the prior's time constant, and rates are per such unit.
    """

    sigma: Float[Array, "nodes 3"]  # the prior's standard deviations, in metres and radians; 0 fixes a node
    gap: Float[Array, "nodes"]  # the time since the node before, above 0; `UNRELATED` at a drive's start
    pairs: Int[Array, "factors 2"]  # a and b
    mean: Float[Array, "factors 8"]  # m
    information: Float[Array, "factors 8 8"]  # H


class PoseSolution(NamedTuple):
    states: Float[Array, "nodes 2 3"]  # the correction, and its rate
    inliers: Float[Array, "factors"]  # each factor's last weight, from 0 to 1


def measured(states: Float[Array, "nodes 2 3"], pairs: Int[Array, "factors 2"]) -> Float[Array, "factors 8"]:
    """For each pair (a, b): a's shift less b's, the yaws of a and b, and the rates of their shifts."""
    a, b = states[pairs[:, 0]], states[pairs[:, 1]]
    parts = a[:, 0, :2] - b[:, 0, :2], a[:, 0, 2:], b[:, 0, 2:], a[:, 1, :2], b[:, 1, :2]
    return jnp.concatenate(parts, axis=1)


def solve(graph: PoseGraph, *, rounds: int = 7, max_iterations: int = 300) -> PoseSolution:
    """Minimises the cost above. It works under `jit`, `vmap` and `grad`.

    Each of the `rounds` is a weighted least-squares solve, by at most `max_iterations` of preconditioned
    conjugate gradients, and is differentiated implicitly. The first round trusts every factor.
    """

    def step(state: tuple[Array, Array], mu: Array) -> tuple[tuple[Array, Array], None]:
        whitened, weights = state
        whitened = _least_squares(graph, weights, whitened, max_iterations)
        error = measured(whitened * graph.sigma[:, None], graph.pairs) - graph.mean
        cost = (error * _times(graph.information, error)).sum(1)
        return (whitened, 1 / (1 + cost / (mu * _INLIER_COST)) ** 2), None

    schedule = _FIRST_MU ** jnp.linspace(1, -0.4, rounds).clip(0)
    start = jnp.zeros((len(graph.sigma), 2, 3), graph.sigma.dtype), jnp.ones_like(graph.mean[:, 0])
    whitened, weights = jax.lax.scan(step, start, schedule.astype(graph.mean.dtype))[0]
    return PoseSolution(whitened * graph.sigma[:, None], weights)


def _prior(gap: Array) -> tuple[Array, Array]:
    """The transitions A and the precisions Q^-1, of shape (nodes, 2, 2). The three axes share them."""
    transition = (jnp.exp(-gap)[:, None] * jnp.stack([1 + gap, gap, -gap, 1 - gap], 1)).reshape(-1, 2, 2)
    identity = jnp.eye(2, dtype=gap.dtype)[None]
    noise = identity - _product(transition, transition.mT)
    noise = noise.at[:, 0, 0].add(_ROUGHNESS * gap * jnp.exp(-gap))
    return transition, _inverse(noise)


def _least_squares(graph: PoseGraph, weights: Array, start: Array, max_iterations: int) -> Array:
    """Solves the normal equations for y."""
    sigma, information = graph.sigma[:, None], weights[:, None, None] * graph.information
    transition, precision = _prior(graph.gap)
    scatter = jax.linear_transpose(lambda states: measured(states, graph.pairs), start)

    def normal_matrix(y: Array) -> Array:
        innovation = _product(precision, y - _product(transition, jnp.roll(y, 1, axis=0)))
        prior = innovation - jnp.roll(_product(transition.mT, innovation), -1, axis=0)
        return prior + sigma * scatter(_times(information, measured(y * sigma, graph.pairs)))[0]

    # The preconditioner inverts each node's own block of dx and dy, which couples across and along the road.
    own = precision + jnp.roll(_product(transition.mT, _product(precision, transition)), -1, axis=0)
    stiffness = jnp.diagonal(own, axis1=1, axis2=2)[:, :, None]
    a, b = graph.pairs.T
    planar = jnp.zeros((len(sigma), 2, 2, 2), sigma.dtype)
    planar = planar.at[a].add(jnp.stack([information[:, :2, :2], information[:, 4:6, 4:6]], 1))
    planar = planar.at[b].add(jnp.stack([information[:, :2, :2], information[:, 6:, 6:]], 1))
    planar *= sigma[..., :2, None] * sigma[..., None, :2]
    planar = _inverse(planar + stiffness[..., None] * jnp.eye(2, dtype=sigma.dtype)[None, None])
    yaw = (
        jnp.zeros_like(stiffness).at[a, 0, 0].add(information[:, 2, 2]).at[b, 0, 0].add(information[:, 3, 3])
    )
    planar, yaw = jax.lax.stop_gradient((planar, 1 / (stiffness + sigma[..., 2:] ** 2 * yaw)))
    return jax.scipy.sparse.linalg.cg(
        normal_matrix,
        sigma * scatter(_times(information, graph.mean))[0],
        jax.lax.stop_gradient(start),
        tol=float(jnp.finfo(start.dtype).eps) ** _DIGITS,
        maxiter=max_iterations,
        M=lambda y: jnp.concatenate([_times(planar, y[..., :2]), yaw * y[..., 2:]], axis=-1),
    )[0]


def _times(matrices: Array, vectors: Array) -> Array:
    """Batched matrix-vector products, at full precision on every backend."""
    return (matrices * vectors[..., None, :]).sum(-1)


def _product(left: Array, right: Array) -> Array:
    """Batched products of 2 x 2 matrices with others of two rows."""
    return left[..., :1] * right[..., :1, :] + left[..., 1:] * right[..., 1:, :]


def _inverse(matrices: Array) -> Array:
    """The inverses of symmetric 2 x 2 matrices."""
    a, b, d = matrices[..., 0, 0], matrices[..., 0, 1], matrices[..., 1, 1]
    return (jnp.stack([d, -b, -b, a], -1) / (a * d - b * b)[..., None]).reshape(matrices.shape)
