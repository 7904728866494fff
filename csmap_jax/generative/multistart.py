"""Multi-start optimisation: drawing the starts of a submap, and scoring and blending their results."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from csmap_jax.generative.parameterisations import Latent, normalise
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import Prior
from csmap_jax.prior.schedule import add_noise, signal_and_spread

MIRRORS = ((), (0, 1), (0,), (1,))  # the axes of a tile that each of its mirror images reverses


def choose_mirrors(count: int, mirrored: bool) -> Int[np.ndarray, "count"]:
    """Each start's index in `MIRRORS`. The first is unmirrored, and antithetic pairs share an index."""
    return np.arange(count) % ((count + 1) // 2) % len(MIRRORS) * mirrored


def mirror(tile: Float[Array, "H W *layers"], index: Int[ArrayLike, ""]) -> Float[Array, "H W *layers"]:
    """The mirror image `MIRRORS[index]` of a raster. The operation is its own inverse."""
    for axis in (0, 1):
        tile = jnp.where(jnp.array([axis in axes for axes in MIRRORS])[index], jnp.flip(tile, axis), tile)
    return tile


def draw_starts(
    key: Array, inverted: Latent, perturbation: Array | float, redrawn: Float[Array, "#count h w"], count: int
) -> Float[Array, "count h w channels"]:
    """Variance-preserving mixes of the inverted latent and noise, wholly noise where `redrawn` is 1.

    Noise is drawn in antithetic pairs, to lower the variance of the mean. A single start is not perturbed.
    """
    half = jax.random.normal(key, ((count + 1) // 2, *inverted.shape))
    noise = jnp.concatenate([half, -half])[:count]
    share = jnp.maximum(perturbation * (count > 1), redrawn)[..., None]
    return jnp.sqrt(1 - share**2) * inverted[None] + share * noise


def prior_score(
    prior: Prior, clean: Latent, condition: Condition, key: Array, timesteps: int = 5
) -> Float[Array, ""]:
    """The plausibility of a latent (Eq. 12): the mean cosine between added and predicted noise.

    Args:
        prior: The map prior.
        clean: The latent x_0 to score.
        condition: What the denoiser is given, with a batch axis of one.
        key: The random key of the added noise.
        timesteps: The number N_t of evenly spaced timesteps.
    """
    schedule, predict = prior.spec.schedule, prior.clean_predictor(condition)

    def cosine(timestep: Array, noise: Array) -> Array:
        noisy = add_noise(schedule, clean[None], noise, timestep)
        signal, _ = signal_and_spread(schedule, timestep, noisy)
        return jnp.sum(normalise(noise) * normalise(noisy - signal * predict(noisy, timestep)))

    steps = jnp.arange(1, timesteps + 1) * schedule.steps // timesteps - 1
    return jax.vmap(cosine)(steps[:, None], jax.random.normal(key, (timesteps, 1, *clean.shape))).mean()


def start_weights(
    likelihood: Float[Array, "starts"],
    plausibility: Float[Array, "starts"],
    *,
    prior_weight: Array | float,
    least_likelihood: Array | float,
    temperature: Array | float,
) -> Float[Array, "starts"]:
    """Each start's weight in the submap's raster. Starts with a non-finite score get 0.

    Args:
        likelihood: Each start's masked IoU.
        plausibility: Each start's `prior_score`.
        prior_weight: The share of `plausibility` in the combined score.
        least_likelihood: Starts below this share of the best likelihood are discarded.
        temperature: Of the softmax over scores. At 0 the best start has all the weight, as in the paper.
    """
    score = (1 - prior_weight) * likelihood + prior_weight * plausibility
    finite = jnp.isfinite(score)
    kept = finite & (likelihood >= least_likelihood * jnp.max(likelihood, where=finite, initial=0))
    score = jnp.where(kept, score, -jnp.inf)
    blended = jax.nn.softmax(jnp.where(kept, score, 0) / jnp.maximum(temperature, 1e-6), where=kept)
    return jnp.where(temperature > 0, blended, jnp.arange(len(score)) == jnp.argmax(score)) * kept


def blend(
    weights: Float[Array, "starts"], tiles: Float[Array, "starts H W classes"]
) -> Float[Array, "H W classes"]:
    """The weighted sum of the rasters. One of weight 0 may be non-finite."""
    weights = weights[:, None, None, None]
    return jnp.sum(weights * jnp.where(weights > 0, tiles, 0), axis=0)
