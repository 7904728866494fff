"""The whole factor graph (Eq. 15) as a pure function of every submap's latents, pose and observations.

All submaps are in memory at once. `graph_solver.solve_graph` takes the same steps a chunk at a time.
"""

from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from csmap_jax.generative.consistency import edge_error, pose_in
from csmap_jax.generative.likelihood import Factor, masked_error
from csmap_jax.generative.multistart import blend, mirror
from csmap_jax.generative.optimise import Generator, Search, apply_gradient, step_sizes
from csmap_jax.prior.dit import Condition


class FactorGraph(NamedTuple):
    """The data of the problem. Its unknowns are a `Search` with leading axes (submaps, starts)."""

    poses: Float[Array, "submaps 3"]  # metres from a nearby origin, and radians
    observations: Factor  # with a leading axis of submaps; weight 0 where nothing was observed
    edges: Int[Array, "edges 2"]  # each overlapping pair, once
    edge_weights: Float[Array, "edges"]  # 0 marks padding
    start_weights: Float[Array, "submaps starts"]  # each row sums to 1
    conditions: Condition = Condition()  # with leading axes (submaps, starts, 1)
    mirrors: Int[Array, "starts"] | None = None  # indices into `multistart.MIRRORS`


def consistency_cost(
    tiles: Float[Array, "submaps H W classes"], graph: FactorGraph, cell: float
) -> Float[Array, ""]:
    """The weighted sum of r_cons over all edges, for rasters whose cells are `cell` metres wide."""
    chex.assert_shape(graph.poses, (len(tiles), 3))
    chex.assert_shape(graph.edges, (len(graph.edge_weights), 2))
    first, second = graph.edges.T
    tiles, poses = jnp.asarray(tiles), jnp.asarray(graph.poses)
    relative = jax.vmap(pose_in)(poses[first], poses[second])
    errors = jax.vmap(partial(edge_error, cell=cell))(tiles[first], tiles[second], relative)
    return jnp.sum(graph.edge_weights * errors)


def graph_loss(generator: Generator, searches: Search, graph: FactorGraph) -> Float[Array, ""]:
    """The objective of Eq. 15: the observation factors of all submaps plus the consistency factors.

    With several starts, a submap's observation factor is the weighted mean over its starts, and its edges
    act on their weighted mean raster. The gradient in the poses holds the set of overlapping cells fixed.

    Args:
        generator: Turns one start's variables into a raster.
        searches: Every start's variables, with leading axes (submaps, starts).
        graph: The poses, observations, edges and weights.
    """
    weights, parameterisation = graph.start_weights, generator.parameterisation
    chex.assert_shape(searches.variables, (*weights.shape, None))
    mirrors = jnp.zeros(weights.shape[1], int) if graph.mirrors is None else graph.mirrors

    def start(search: Search, condition: Condition, flip: Array, observed: Factor) -> tuple[Array, Array]:
        variables = parameterisation.project(search.variables)
        tile = mirror(generator(search._replace(variables=variables), condition), flip)
        chex.assert_equal_shape([tile, *observed])
        return tile, masked_error(tile, observed) + parameterisation.penalty(variables)

    over_submaps = jax.vmap(jax.vmap(start, (0, 0, 0, None)), (0, 0, None, 0))
    tiles, errors = over_submaps(searches, graph.conditions, mirrors, graph.observations)
    consistency = consistency_cost(jax.vmap(blend)(weights, tiles), graph, generator.prior.spec.tile.cell)
    return jnp.sum(weights * jnp.where(weights > 0, errors, 0)) + consistency


def optimise_graph(
    generator: Generator,
    searches: Search,
    graph: FactorGraph,
    *,
    iterations: int,
    step_size: Array | float = 0.1,
    momentum: Array | float = 0.5,
) -> tuple[Search, Float[Array, "iterations"]]:
    """Joint refinement: projected gradient descent on `graph_loss`, differentiable in every float input.

    The keywords are those of `optimise.optimise`, and each start's gradient is normalised separately.

    Returns:
        The searches after the last step, and the loss before each step.
    """

    def step(searches: Search, size: Array) -> tuple[Search, Array]:
        loss, gradient = jax.value_and_grad(
            lambda variables: graph_loss(generator, searches._replace(variables=variables), graph)
        )(searches.variables)
        update = partial(apply_gradient, generator.parameterisation, step_size=size, momentum=momentum)
        return jax.vmap(jax.vmap(update))(searches, gradient), loss

    sizes = step_size * jnp.asarray(step_sizes(1.0, iterations))
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), searches, sizes)
