"""The classifier-guidance baseline: the likelihood steers each denoising step, and x_T stays fixed."""

import jax
from jaxtyping import Array

from csmap_jax.generative.optimise import Objective
from csmap_jax.generative.parameterisations import Latent, normalise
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
    """The clean latent x_0, sampled with a gradient step on `objective` at each denoising step.

    Args:
        prior, sampler: The map prior, and the sampler whose steps are guided.
        noise: The latent x_T.
        condition: What the denoiser is given, with a batch axis of one.
        objective: The negative log-likelihood of a raster.
        scale: The RMS of each correction, as a share of the remaining noise. Gradients are normalised.
    """
    predict = prior.clean_predictor(condition)

    def steered(noisy: Array, timestep: Array) -> Array:
        def loss(noisy: Array) -> tuple[Array, Array]:
            clean = predict(noisy, timestep)
            return objective(prior.decode(clean)[0]), clean

        gradient, clean = jax.grad(loss, has_aux=True)(noisy)
        _, spread = signal_and_spread(prior.spec.schedule, timestep, noisy)
        return clean - scale * spread * normalise(gradient) * gradient.size**0.5

    return sampler(steered, noise[None])[0]
