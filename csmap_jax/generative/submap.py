"""The jitted programs for a chunk of submaps: `vmap` over submaps, and within each over starts."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple

import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32
from ml_collections import ConfigDict

from csmap_jax.generative import multistart
from csmap_jax.generative.factor_graph import Neighbours, consistency_error, consistency_factor
from csmap_jax.generative.guidance import guided_latent
from csmap_jax.generative.likelihood import Factor, Tile, combine, masked_error, masked_iou
from csmap_jax.generative.optimise import Generator, Search, descend
from csmap_jax.generative.parameterisations import Latent, make_parameterisation
from csmap_jax.prior.dit import VIEW_SUBDIVISION, Condition
from csmap_jax.prior.layers import fold
from csmap_jax.prior.model import Prior
from csmap_jax.prior.samplers import Sampler

_static = partial(flax.struct.field, pytree_node=False)


class Problem(NamedTuple):
    """All that was observed of one submap, in its own frame."""

    initial: Tile
    observations: Factor
    view: Float[Array, "2*h 2*w 2"]
    sd_map: Float[Array, "H W"]
    seed: UInt32[Array, "2"]


class Estimate(NamedTuple):
    tile: Tile  # the starts' maps, blended by `weights`
    agreement: Tile  # the share of the starts that have a line within a cell or so
    copy: Tile  # the initial map, after a pass through the autoencoder
    weights: Float[Array, "starts"]


class Solver(flax.struct.PyTreeNode):
    """Counts are static. The other settings are traced, so that changing them compiles nothing."""

    generator: Generator
    inverter: Sampler
    conditioned: float
    perturbation: float
    redraw_unseen: float
    momentum: float
    guidance_scale: float
    prior_weight: float
    least_likelihood: float
    temperature: float
    starts: int = _static()
    prior_timesteps: int = _static()  # 0 selects by likelihood alone
    inverts: bool = _static()
    mirrored: bool = _static()
    guided: bool = _static()

    @classmethod
    def create(cls, prior: Prior, settings: ConfigDict) -> "Solver":
        """From a config's `generative` section."""
        sampler, optimiser, starts = settings.sampler, settings.optimiser, settings.starts
        guided = optimiser.method == "guidance"
        steps = optimiser.guidance_steps if guided else sampler.steps
        parameterisation = make_parameterisation(
            "sphere" if guided else optimiser.parameterisation,
            prior.spec.latent_shape,
            bases=optimiser.bases,
            seed=optimiser.basis_seed,
            l2_weight=optimiser.l2_weight,
            unit_anchor=optimiser.unit_anchor,
        )
        posterior = starts.selection == "posterior" and starts.count > 1
        return cls(
            Generator(
                prior,
                Sampler(prior.spec.schedule, steps, sampler.solver, remat=sampler.remat),
                parameterisation,
            ),
            Sampler(prior.spec.schedule, sampler.inversion_steps, sampler.solver),
            conditioned=float(settings.conditioned),
            perturbation=starts.perturbation,
            redraw_unseen=float(starts.redraw_unseen),
            momentum=optimiser.momentum,
            guidance_scale=optimiser.guidance_scale,
            prior_weight=starts.prior_weight * posterior,
            least_likelihood=starts.least_likelihood,
            temperature=starts.temperature,
            starts=starts.count,
            prior_timesteps=starts.prior_timesteps * posterior,
            inverts=settings.initial_map != "random",
            mirrored=starts.mirrored,
            guided=guided,
        )

    @property
    def mirrors(self) -> Int[np.ndarray, "starts"]:
        return multistart.choose_mirrors(self.starts, self.mirrored)

    @property
    def cell(self) -> float:
        return self.generator.prior.spec.tile.cell


def _over_submaps(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles a function of a solver and one submap's arrays for chunks of submaps."""

    @wraps(function)
    def over_chunk(solver: Solver, *chunk: Any) -> Any:
        return jax.vmap(partial(function, solver))(*chunk)

    return jax.jit(over_chunk)


@_over_submaps
def begin(solver: Solver, problem: Problem) -> tuple[Search, Condition]:
    """Encodes each start's conditions, inverts the initial map, and spreads the starts around it."""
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
    # A latent cannot be mirrored, so the starts that are begin from noise.
    redrawn = jnp.where(mirrors[:, None, None] > 0, 1, redrawn[None])
    noise = multistart.draw_starts(_key(problem, 0), inverted, solver.perturbation, redrawn, solver.starts)
    conditions = jax.tree.map(lambda image: image[mirrors, None], images)
    return jax.vmap(solver.generator.begin)(noise, conditions), conditions


@_over_submaps
def propagated_factor(solver: Solver, problem: Problem, neighbours: Neighbours) -> Factor:
    """The submap's own observations, and the neighbours that are already solved."""
    return combine(problem.observations, consistency_factor(neighbours, solver.cell))


@_over_submaps
def consistency_slope(solver: Solver, tile: Tile, neighbours: Neighbours) -> tuple[Array, Tile]:
    """The graph's consistency cost around a submap, and its gradient in the submap's map."""
    return jax.value_and_grad(consistency_error)(tile, neighbours, solver.cell)


@_over_submaps
def advance(
    solver: Solver, searches: Search, conditions: Condition, factor: Factor, slope: Tile, size: Array
) -> Search:
    """One step for every start, against `factor` plus a cost that is linear in the map.

    Joint refinement passes its gradient in as that `slope`, so both stages share this one program.
    """

    def step(search: Search, condition: Condition, mirror: Array) -> Search:
        def objective(tile: Tile) -> Array:
            tile = multistart.mirror(tile, mirror)
            return masked_error(tile, factor) + jnp.sum(slope * tile)

        return descend(solver.generator, search, condition, objective, size, solver.momentum)[0]

    return jax.vmap(step)(searches, conditions, jnp.asarray(solver.mirrors))


@_over_submaps
def generate(solver: Solver, searches: Search, conditions: Condition, factor: Factor) -> tuple[Array, Array]:
    """Each start's clean latent, and its map the right way round."""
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
    """Drops starts that are not finite. With none left, the initial map stands and the weights are 0."""
    sound = jnp.isfinite(tiles).all(axis=(1, 2, 3))
    weights = weights * sound / jnp.maximum(jnp.sum(weights * sound), 1e-20)
    near = jax.lax.reduce_window(tiles, -jnp.inf, jax.lax.max, (1, 3, 3, 1), (1, 1, 1, 1), "SAME")
    votes = multistart.blend(sound / jnp.maximum(sound.sum(), 1), near)
    fallback = jnp.where(weights.sum() > 0, 0, problem.initial)
    copy = jnp.where(weights.sum() > 0, copy, problem.initial)
    return Estimate(multistart.blend(weights, tiles) + fallback, votes, copy, weights)


def _key(problem: Problem, use: int) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(problem.seed, impl="threefry2x32"), use)
