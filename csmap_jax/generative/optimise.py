"""Projected gradient descent through the sampler and the decoder, for one start of one tile."""

from collections.abc import Callable
from typing import NamedTuple

import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from csmap_jax.generative.likelihood import Tile
from csmap_jax.generative.parameterisations import Latent, Parameterisation, Variables, unit
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import Prior
from csmap_jax.prior.samplers import Sampler

Objective = Callable[[Tile], Float[Array, ""]]


class Search(NamedTuple):
    """Where one start has got to."""

    anchor: Latent
    variables: Variables
    velocity: Variables


class Generator(flax.struct.PyTreeNode):
    """The paper's G, from variables to a map. Conditions here have a batch axis of one."""

    prior: Prior
    sampler: Sampler
    parameterisation: Parameterisation

    def begin(self, noise: Latent, condition: Condition) -> Search:
        anchor = noise if self.parameterisation.denoises else self._denoise(noise, condition)
        variables = self.parameterisation.initial(anchor)
        return Search(anchor, variables, jnp.zeros_like(variables))

    def clean_latent(self, search: Search, condition: Condition) -> Latent:
        latent = self.parameterisation.latent(search.variables, search.anchor)
        return self._denoise(latent, condition) if self.parameterisation.denoises else latent

    def __call__(self, search: Search, condition: Condition) -> Tile:
        return self.prior.decode(self.clean_latent(search, condition)[None])[0]

    def _denoise(self, noise: Latent, condition: Condition) -> Latent:
        return self.sampler(self.prior.clean_predictor(condition), noise[None])[0]


def descend(
    generator: Generator,
    search: Search,
    condition: Condition,
    objective: Objective,
    step_size: Array | float,
    momentum: float,
) -> tuple[Search, Float[Array, ""]]:
    """One step, and the loss before it. The gradient is normalised, so the loss's scale does not matter."""
    parameterisation = generator.parameterisation

    def loss(variables: Variables) -> Array:
        # Projecting inside the loss leaves only the gradient's tangent part.
        variables = parameterisation.project(variables)
        tile = generator(search._replace(variables=variables), condition)
        return objective(tile) + parameterisation.penalty(variables)

    value, gradient = jax.value_and_grad(loss)(search.variables)
    velocity = momentum * search.velocity + unit(gradient)
    variables = parameterisation.project(search.variables - step_size * velocity)
    return Search(search.anchor, variables, velocity), value


def step_sizes(first: float, iterations: int) -> Float[np.ndarray, "iterations"]:
    """They fall linearly, since a normalised step would otherwise never settle."""
    return first * (1 - np.arange(iterations, dtype=np.float32) / max(iterations, 1))


def optimise(
    generator: Generator,
    search: Search,
    condition: Condition,
    objective: Objective,
    *,
    iterations: int,
    step_size: float = 0.1,
    momentum: float = 0.5,
) -> tuple[Search, Float[Array, "iterations"]]:
    """The search after `iterations` steps, and the loss before each."""

    def step(search: Search, size: Array) -> tuple[Search, Array]:
        return descend(generator, search, condition, objective, size, momentum)

    return jax.lax.scan(step, search, jnp.asarray(step_sizes(step_size, iterations)))
