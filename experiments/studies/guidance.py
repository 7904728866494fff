"""The classifier-guidance baseline: the likelihood steers each denoising step, and x_T stays fixed."""

import jax

from csmap_jax.generative.likelihood import masked_squared_error
from csmap_jax.generative.parameterisations import normalise
from csmap_jax.generative.tile import condition_of
from csmap_jax.prior.samplers import Sampler
from csmap_jax.prior.schedule import signal_and_spread


def classifier_guidance(prior, tile, key, steps=25, scale=0.3):
    """An estimator. `scale` is the RMS of each correction, as a share of the remaining noise."""
    predict = prior.clean_predictor(condition_of(prior, tile, observed=False))

    def steered(noisy, timestep):
        def loss(noisy):
            clean = predict(noisy, timestep)
            return masked_squared_error(prior.decode(clean)[0], tile), clean

        gradient, clean = jax.grad(loss, has_aux=True)(noisy)
        _, spread = signal_and_spread(prior.spec.schedule, timestep, noisy)
        return clean - scale * spread * normalise(gradient) * gradient.size**0.5

    noise = jax.random.normal(key, (1, *prior.spec.latent_shape))
    return prior.decode(Sampler(prior.spec.schedule, steps)(steered, noise))[0]
