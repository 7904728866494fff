"""The paper's estimator: inversion, projected gradient through the generator, and multi-start."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from csmap_jax.config.generative import GenerativeSettings, StartSettings
from csmap_jax.errors import CsmapError
from csmap_jax.generative.likelihood import Factor, masked_error, masked_iou, masked_squared_error
from csmap_jax.generative.multistart import best_start, blend, draw_starts, prior_score
from csmap_jax.generative.optimise import Generator, Search, apply_gradient, step_sizes
from csmap_jax.generative.parameterisations import Parameterisation, make_parameterisation
from csmap_jax.generative.sampling import FewStepSampler
from csmap_jax.generative.tile import Raster, Tile, condition_of
from csmap_jax.prior.dit import VIEW_SUBDIVISION, Condition
from csmap_jax.prior.layers import fold
from csmap_jax.prior.model import Latents, Prior, Tiles
from csmap_jax.prior.samplers import PredictClean

_DEFAULT = GenerativeSettings()
_TRACED = ("step_size", "momentum", "perturbation", "consistency_weight")


class State(NamedTuple):
    """One tile's starts, between steps."""

    searches: Search  # with a leading axis of starts
    condition: Condition
    weights: Float[Array, "starts"]  # of each start in the tile's raster


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, kw_only=True)
class LatentOptimiser:
    """Constrained MAP estimation in latent space (Eq. 10). With no arguments, it is `--method latent`.

    It is a pytree. Its real numbers, and the arrays in parts that are pytrees, are traced.

    Args:
        likelihood: The negative log-likelihood, as a function of a raster and the `Tile`.
        sampler: The paper's g, as a function of a clean-latent predictor and a batch of noise, such as a
            `Sampler`. Its `invert` is used if it has one. A number gives a `FewStepSampler` of so many steps.
        parameterisation: A name that `make_parameterisation` takes, or an object like its results.
        starts: The number of latents that are optimised side by side.
        iterations: The projected gradient steps of each.
        step_size: The RMS change of a latent in the first step. It decays linearly.
        momentum: From 0, as in the paper, to below 1.
        perturbation: The RMS share of the inverted latent that noise replaces, from 0 to 1.
        selection: "mean" averages the starts. "likelihood" and "posterior" take the best by that score.
        conditioned: Also shows the denoiser the observations, which the paper does not.
        consistency_weight, joint_iterations: Of the factor graph, which joins the tiles of a whole map.
        prepare: In a whole map, it is called on the host with each tile and its pose, and returns the tile
            to solve. Use it to put observations of your own into `Tile.extra`.
    """

    likelihood: Callable[[Raster, Tile], Array] = masked_squared_error
    sampler: Callable[[PredictClean, Latents], Latents] | int = _DEFAULT.sampler.steps
    parameterisation: Parameterisation | str = _DEFAULT.optimiser.parameterisation
    starts: int = _DEFAULT.starts.count
    iterations: int = _DEFAULT.optimiser.iterations
    step_size: Array | float = _DEFAULT.optimiser.step_size
    momentum: Array | float = _DEFAULT.optimiser.momentum
    perturbation: Array | float = _DEFAULT.starts.perturbation
    selection: str = _DEFAULT.starts.selection
    conditioned: bool = _DEFAULT.conditioned
    consistency_weight: Array | float = _DEFAULT.graph.consistency_weight
    joint_iterations: int = _DEFAULT.graph.joint_iterations
    prepare: Callable[[Tile, np.ndarray], Tile] | None = None

    def __post_init__(self) -> None:
        if self.starts < 1 or min(self.iterations, self.joint_iterations) < 0:
            raise CsmapError("a LatentOptimiser needs at least 1 start, and 0 or more iterations")
        if self.selection not in (choices := StartSettings.choices("selection")):
            raise CsmapError(f"the selection must be one of {', '.join(choices)}, not {self.selection!r}")

    @jax.jit
    def __call__(self, prior: Prior, tile: Tile, key: Array) -> Raster:
        """The tile's map. It is pure, and differentiable in the tile, the prior and the optimiser."""

        def step(state: State, size: Array) -> tuple[State, None]:
            return self.step(prior, tile, state, size), None

        sizes = self.step_size * jnp.asarray(step_sizes(1.0, self.iterations))
        state = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), self.begin(prior, tile, key), sizes)[0]
        return self.finish(prior, tile, state, key)[0]

    @jax.jit
    def generate(self, prior: Prior, noise: Latents) -> Tiles:
        """The paper's G: a raster for each of a batch of noise latents, with no condition."""
        return prior.decode(self.generator(prior).sampler(prior.clean_predictor(Condition()), noise))

    def generator(self, prior: Prior) -> Generator:
        """G, as a function of one start's variables."""
        sampler: Any = self.sampler
        if isinstance(sampler, int):
            sampler = FewStepSampler(prior.spec.schedule, sampler)
        if isinstance(variables := self.parameterisation, str):
            variables = make_parameterisation(variables, prior.spec.latent_shape)
        return Generator(prior, sampler, variables)

    def begin(self, prior: Prior, tile: Tile, key: Array) -> State:
        """Inverts the tile's initial raster, and perturbs the result into the starts."""
        generator, condition = self.generator(prior), condition_of(prior, tile, self.conditioned)
        invert = getattr(generator.sampler, "invert", FewStepSampler(prior.spec.schedule).invert)
        inverted = invert(prior.clean_predictor(condition), prior.encode(tile.initial[None]))[0]
        seen = fold(tile.view[None, ..., :1], VIEW_SUBDIVISION)[0].min(axis=-1) > 0
        noise = draw_starts(key, inverted, seen, self.perturbation, self.starts)
        searches = jax.vmap(generator.begin, (0, None))(noise, condition)
        return State(searches, condition, jnp.full(self.starts, 1 / self.starts, noise.dtype))

    def step(
        self, prior: Prior, tile: Tile, state: State, size: Array, neighbours: Factor | None = None
    ) -> State:
        """One projected gradient step for every start. `neighbours` pull on the starts' blend."""
        generator = self.generator(prior)
        parameterisation = generator.parameterisation

        def start(search: Search) -> tuple[Raster, Array]:
            # Projecting inside the loss leaves only the gradient's tangent part.
            variables = parameterisation.project(search.variables)
            raster = generator(search._replace(variables=variables), state.condition)
            return raster, self.likelihood(raster, tile) + parameterisation.penalty(variables)

        def loss(variables: Array) -> Array:
            rasters, errors = jax.vmap(start)(state.searches._replace(variables=variables))
            weights = _of_finite(state.weights, rasters)
            pull = 0 if neighbours is None else masked_error(blend(weights, rasters), neighbours)
            return blend(weights, errors) + pull

        update = partial(apply_gradient, parameterisation, step_size=size, momentum=self.momentum)
        gradient = jax.grad(loss)(state.searches.variables)
        return state._replace(searches=jax.vmap(update)(state.searches, gradient))

    def finish(self, prior: Prior, tile: Tile, state: State, key: Array) -> tuple[Raster, State]:
        """The tile's raster, and the state with the starts' weights in it. It is NaN if every start is."""
        latents = jax.vmap(self.generator(prior).clean_latent, (0, None))(state.searches, state.condition)
        rasters = prior.decode(latents)
        weights = _of_finite(state.weights, rasters)
        if self.selection != "mean":
            fit = jax.vmap(masked_iou, (0, None))(rasters, Factor(tile.target, tile.mask))
            score = partial(prior_score, prior, condition=state.condition, key=jax.random.fold_in(key, 1))
            plausible = jax.vmap(score)(latents) if self.selection == "posterior" else jnp.zeros_like(fit)
            weights = best_start(jnp.where(weights > 0, fit, jnp.nan), plausible)
        return jnp.where(weights.any(), blend(weights, rasters), jnp.nan), state._replace(weights=weights)

    def replace(self, **changes: Any) -> Self:
        """A copy with these arguments changed."""
        return replace(self, **changes)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[list[dict[str, Any]], tuple[tuple[str, Any], ...]]:
        parts = vars(self).items()
        fixed = {
            name: part for name, part in parts if name not in _TRACED and jax.tree_util.all_leaves([part])
        }
        return [{name: part for name, part in parts if name not in fixed}], tuple(sorted(fixed.items()))

    @classmethod
    def tree_unflatten(cls, fixed: tuple[tuple[str, Any], ...], traced: Any) -> Self:
        optimiser = object.__new__(cls)
        vars(optimiser).update(dict(fixed) | traced[0])
        return optimiser


def _of_finite(weights: Float[Array, "starts"], rasters: Tiles) -> Float[Array, "starts"]:
    weights = weights * jnp.isfinite(rasters).all(axis=(1, 2, 3))
    return weights / jnp.maximum(weights.sum(), 1e-6)
