"""Projected gradient descent through the sampler and the decoder (Eq. 10), for one start of one submap."""

from collections.abc import Callable
from typing import NamedTuple

import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from csmap_jax.generative.parameterisations import Latent, Parameterisation, Variables, normalise
from csmap_jax.generative.tile import Raster
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import Prior
from csmap_jax.prior.samplers import Sampler

Objective = Callable[[Raster], Float[Array, ""]]


class Search(NamedTuple):
    """The optimiser's state for one start."""

    anchor: Latent  # the initial latent, b_0 in Eq. 8
    variables: Variables  # w in Eq. 8
    velocity: Variables


class Generator(flax.struct.PyTreeNode):
    """The paper's G (Eq. 7), from optimisation variables to a raster. Conditions have a batch axis of one."""

    prior: Prior
    sampler: Sampler
    parameterisation: Parameterisation

    def begin(self, noise: Latent, condition: Condition) -> Search:
        """The state that generates the same raster as the noise latent x_T."""
        anchor = noise if self.parameterisation.denoises else self._denoise(noise, condition)
        variables = self.parameterisation.initial(anchor)
        return Search(anchor, variables, jnp.zeros_like(variables))

    def clean_latent(self, search: Search, condition: Condition) -> Latent:
        """The denoised latent x_0."""
        latent = self.parameterisation.latent(search.variables, search.anchor)
        return self._denoise(latent, condition) if self.parameterisation.denoises else latent

    def __call__(self, search: Search, condition: Condition) -> Raster:
        return self.prior.decode(self.clean_latent(search, condition)[None])[0]

    def _denoise(self, noise: Latent, condition: Condition) -> Latent:
        return self.sampler(self.prior.clean_predictor(condition), noise[None])[0]


def apply_gradient(
    parameterisation: Parameterisation,
    search: Search,
    gradient: Variables,
    step_size: Array | float,
    momentum: Array | float,
) -> Search:
    """A momentum step along the normalised gradient, projected back onto the constraint."""
    velocity = momentum * search.velocity + normalise(gradient)
    return Search(search.anchor, parameterisation.project(search.variables - step_size * velocity), velocity)


def descend(
    generator: Generator,
    search: Search,
    condition: Condition,
    objective: Objective,
    step_size: Array | float,
    momentum: Array | float,
) -> tuple[Search, Float[Array, ""]]:
    """One step of `optimise`, with the same arguments. Returns the new state, and the loss before it."""
    parameterisation = generator.parameterisation

    def loss(variables: Variables) -> Array:
        # Projecting inside the loss leaves only the gradient's tangent part.
        variables = parameterisation.project(variables)
        tile = generator(search._replace(variables=variables), condition)
        return objective(tile) + parameterisation.penalty(variables)

    value, gradient = jax.value_and_grad(loss)(search.variables)
    return apply_gradient(parameterisation, search, gradient, step_size, momentum), value


def step_sizes(first: float, iterations: int) -> Float[np.ndarray, "iterations"]:
    """A linear decay from `first` toward zero. Normalised steps of constant size would not converge."""
    return first * (1 - np.arange(iterations, dtype=np.float32) / max(iterations, 1))


def optimise(
    generator: Generator,
    search: Search,
    condition: Condition,
    objective: Objective,
    *,
    iterations: int,
    step_size: Array | float = 0.1,
    momentum: Array | float = 0.5,
) -> tuple[Search, Float[Array, "iterations"]]:
    """Minimises `objective` over the rasters that the prior can generate (Eq. 10).

    The result is differentiable in the step size, the momentum and whatever `objective` closes over, such
    as observations and their weights. That backward pass recomputes each step, so it stores only states.

    Args:
        generator: Turns the variables into a raster.
        search: The initial state, from `generator.begin`.
        condition: What the denoiser is given, or `Condition()` for nothing.
        objective: The negative log-likelihood of a raster. Its scale has no effect on the steps.
        iterations: The number of steps. Static under `jit`.
        step_size: The RMS change of the latent in the first step. It decays linearly.
        momentum: From 0, as in the paper, to below 1.

    Returns:
        The state after the last step, and the loss before each step.
    """

    def step(search: Search, size: Array) -> tuple[Search, Array]:
        return descend(generator, search, condition, objective, size, momentum)

    sizes = step_size * jnp.asarray(step_sizes(1.0, iterations))
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), search, sizes)
