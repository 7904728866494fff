"""The device programs for a chunk of submaps: `vmap` over submaps, and within each over starts."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from csmap_jax.generative import multistart
from csmap_jax.generative.consistency import Neighbours, consistency_error, consistency_factor
from csmap_jax.generative.guidance import guided_latent
from csmap_jax.generative.likelihood import Factor, Tile, combine, masked_error, masked_iou
from csmap_jax.generative.optimise import Objective, Search, optimise
from csmap_jax.generative.parameterisations import Latent
from csmap_jax.generative.solver import Estimate, Problem, Solver, State
from csmap_jax.prior.dit import VIEW_SUBDIVISION, Condition
from csmap_jax.prior.layers import fold


def initialise(solver: Solver, problem: Problem, neighbours: Neighbours | None) -> State:
    """The first estimates of a chunk. `neighbours` are needed only if the solver propagates."""
    searches, conditions = begin(solver, problem)
    factor = propagated_factor(solver, problem, neighbours) if solver.propagates else problem.observations
    if solver.iterations:
        searches = propagate(solver, searches, conditions, factor)
    latents, tiles = generate(solver, searches, conditions, factor)
    weights = weigh(solver, problem, conditions, latents, tiles)
    return State(
        summarise(solver, problem, tiles, weights, autoencode(solver, problem)), searches, conditions
    )


def refine(solver: Solver, problem: Problem, state: State, slope: Array, size: Array) -> State:
    """A chunk's part of one joint step. The starts keep their weights."""
    estimate, searches, conditions = state
    searches = advance(solver, searches, conditions, problem.observations, slope, size)
    _, tiles = generate(solver, searches, conditions, problem.observations)
    return State(summarise(solver, problem, tiles, estimate.weights, estimate.copy), searches, conditions)


def _over_submaps(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles a function of a solver and one submap's arrays for chunks of submaps."""

    @wraps(function)
    def over_chunk(solver: Solver, *chunk: Any) -> Any:
        return jax.vmap(partial(function, solver))(*chunk)

    return jax.jit(over_chunk)


@_over_submaps
def begin(solver: Solver, problem: Problem) -> tuple[Search, Condition]:
    """Encodes each start's conditions, inverts the initial raster, and perturbs the result."""
    prior, mirrors = solver.generator.prior, solver.mirrors
    initial, view, sd_map = (
        jnp.stack([jnp.flip(tile, axes) for axes in multistart.MIRRORS[: mirrors.max() + 1]])
        for tile in (problem.initial, problem.view, problem.sd_map)
    )
    observed = prior.encode_observed(initial, view)
    images = Condition(prior.encode_sd_map(sd_map), solver.conditioned * observed, solver.conditioned * view)
    unseen = 1 - fold(view[:1, ..., :1], VIEW_SUBDIVISION)[0].min(axis=-1)
    if solver.inverts:
        predict = prior.clean_predictor(jax.tree.map(lambda image: image[:1], images))
        inverted = solver.inverter.invert(predict, observed[:1])[0]
        redrawn = jnp.maximum(unseen * solver.redraw_unseen, unseen.min())
    else:
        inverted, redrawn = observed[0], jnp.ones_like(unseen)
    # A latent cannot be mirrored, so mirrored starts begin from pure noise.
    redrawn = jnp.where(mirrors[:, None, None] > 0, 1, redrawn[None])
    noise = multistart.draw_starts(_key(problem, 0), inverted, solver.perturbation, redrawn, solver.starts)
    conditions = jax.tree.map(lambda image: image[mirrors, None], images)
    return jax.vmap(solver.generator.begin)(noise, conditions), conditions


@_over_submaps
def propagated_factor(solver: Solver, problem: Problem, neighbours: Neighbours) -> Factor:
    """The submap's observations and its already solved neighbours, as one factor (Eqs. 13 and 14)."""
    return combine(problem.observations, consistency_factor(neighbours, solver.cell))


@_over_submaps
def consistency(solver: Solver, tile: Tile, neighbours: Neighbours) -> Float[Array, ""]:
    """The consistency cost of a submap's edges."""
    return consistency_error(tile, neighbours, solver.cell)


@_over_submaps
def consistency_slope(solver: Solver, tile: Tile, neighbours: Neighbours) -> tuple[Float[Array, ""], Tile]:
    """The same cost, and its gradient in the submap's raster."""
    return jax.value_and_grad(consistency_error)(tile, neighbours, solver.cell)


@_over_submaps
def propagate(solver: Solver, searches: Search, conditions: Condition, factor: Factor) -> Search:
    """Optimises every start against a fixed factor."""
    objective = partial(masked_error, factor=factor)
    return _optimise_starts(solver, searches, conditions, objective, solver.iterations, solver.step_size)


@_over_submaps
def advance(
    solver: Solver, searches: Search, conditions: Condition, factor: Factor, slope: Tile, size: Array
) -> Search:
    """One step for every start, on `factor` plus the consistency cost linearised with gradient `slope`."""

    def objective(tile: Tile) -> Array:
        return masked_error(tile, factor) + jnp.sum(slope * tile)

    return _optimise_starts(solver, searches, conditions, objective, 1, size)


def _optimise_starts(
    solver: Solver,
    searches: Search,
    conditions: Condition,
    objective: Objective,
    iterations: int,
    step_size: Array | float,
) -> Search:
    steps = partial(optimise, iterations=iterations, step_size=step_size, momentum=solver.momentum)

    def start(search: Search, condition: Condition, mirror: Array) -> Search:
        return steps(solver.generator, search, condition, lambda x: objective(multistart.mirror(x, mirror)))[
            0
        ]

    return jax.vmap(start)(searches, conditions, jnp.asarray(solver.mirrors))


@_over_submaps
def generate(solver: Solver, searches: Search, conditions: Condition, factor: Factor) -> tuple[Array, Array]:
    """Each start's clean latent, and its raster with the mirroring undone."""
    generator = solver.generator

    def clean(search: Search, condition: Condition, mirror: Array) -> Latent:
        if not solver.guided:
            return generator.clean_latent(search, condition)
        objective = partial(
            masked_error, factor=jax.tree.map(lambda tile: multistart.mirror(tile, mirror), factor)
        )
        return guided_latent(
            generator.prior, generator.sampler, search.anchor, condition, objective, solver.guidance_scale
        )

    latents = jax.vmap(clean)(searches, conditions, jnp.asarray(solver.mirrors))
    return latents, jax.vmap(multistart.mirror)(generator.prior.decode(latents), solver.mirrors)


@_over_submaps
def weigh(
    solver: Solver, problem: Problem, conditions: Condition, latents: Array, tiles: Array
) -> Float[Array, "starts"]:
    """Each start's weight, from its likelihood and optionally its prior score."""
    likelihood = jax.vmap(masked_iou, (0, None))(tiles, problem.observations)
    plausibility = jnp.zeros_like(likelihood)
    if solver.prior_timesteps:
        score = partial(multistart.prior_score, key=_key(problem, 1), timesteps=solver.prior_timesteps)
        plausibility = jax.vmap(score, (None, 0, 0))(solver.generator.prior, latents, conditions)
    return multistart.start_weights(
        jnp.where(jnp.isfinite(tiles).all(axis=(1, 2, 3)), likelihood, jnp.nan),
        plausibility,
        prior_weight=solver.prior_weight,
        least_likelihood=solver.least_likelihood,
        temperature=solver.temperature,
    )


@_over_submaps
def autoencode(solver: Solver, problem: Problem) -> Tile:
    prior = solver.generator.prior
    return prior.decode(prior.encode(problem.initial[None]))[0]


@_over_submaps
def summarise(solver: Solver, problem: Problem, tiles: Array, weights: Array, copy: Tile) -> Estimate:
    """Blends the finite starts. If there are none, the result is the initial raster with weights of 0."""
    finite = jnp.isfinite(tiles).all(axis=(1, 2, 3))
    weights = weights * finite / jnp.maximum(jnp.sum(weights * finite), 1e-20)
    near = jax.lax.reduce_window(tiles, -jnp.inf, jax.lax.max, (1, 3, 3, 1), (1, 1, 1, 1), "SAME")
    votes = multistart.blend(finite / jnp.maximum(finite.sum(), 1), near)
    fallback = jnp.where(weights.sum() > 0, 0, problem.initial)
    copy = jnp.where(weights.sum() > 0, copy, problem.initial)
    return Estimate(multistart.blend(weights, tiles) + fallback, votes, copy, weights)


def _key(problem: Problem, use: int) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(problem.seed, impl="threefry2x32"), use)
