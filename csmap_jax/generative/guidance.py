"""The classifier-guidance baseline: the likelihood steers each denoising step, and x_T stays fixed."""

import jax
from jaxtyping import Array

from csmap_jax.generative.optimise import Objective
from csmap_jax.generative.parameterisations import Latent, unit
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import Prior
from csmap_jax.prior.samplers import Sampler
from csmap_jax.prior.schedule import signal_and_spread


def guided_latent(
    prior: Prior,
    sampler: Sampler,
    noise: Latent,
    condition: Condition,
    objective: Objective,
    scale: Array | float,
) -> Latent:
    """The guidance adapts: its RMS is `scale` times the noise that is left, whatever the gradient's size."""
    predict = prior.clean_predictor(condition)

    def steered(noisy: Array, timestep: Array) -> Array:
        def loss(noisy: Array) -> tuple[Array, Array]:
            clean = predict(noisy, timestep)
            return objective(prior.decode(clean)[0]), clean

        gradient, clean = jax.grad(loss, has_aux=True)(noisy)
        _, spread = signal_and_spread(prior.spec.schedule, timestep, noisy)
        return clean - scale * spread * unit(gradient) * gradient.size**0.5

    return sampler(steered, noise[None])[0]
