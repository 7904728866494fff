"""Multi-start optimisation: drawing the starts of a submap, and scoring and blending their results."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from csmap_jax.generative.parameterisations import Latent, normalise
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.model import Prior
from csmap_jax.prior.schedule import add_noise, signal_and_spread

MIRRORS = ((), (0, 1), (0,), (1,))  # the axes of a tile that each of its mirror images reverses
_UNSEEN_NOISE = 0.6  # against 1 on seen cells, so that the roads that were seen carry on
_LEAST_LIKELIHOOD = 0.6  # share of the best start's, below which a start is not selected


def mirror(tile: Float[Array, "H W *layers"], index: Int[ArrayLike, ""]) -> Float[Array, "H W *layers"]:
    """The mirror image `MIRRORS[index]` of a raster. The operation is its own inverse."""
    for axis in (0, 1):
        tile = jnp.where(jnp.array([axis in axes for axes in MIRRORS])[index], jnp.flip(tile, axis), tile)
    return tile


def draw_starts(
    key: Array, inverted: Latent, seen: Bool[Array, "h w"], perturbation: Array | float, count: int
) -> Float[Array, "count h w channels"]:
    """Latents of RMS 1 that resemble the inverted one on the `seen` cells, and are fresh noise elsewhere.

    A partial map inverts to a faint latent, which would keep unseen ground empty. So it is scaled to unit
    variance where it was seen, before noise replaces the share `perturbation` of it. Noise is drawn in
    opposite pairs, which lowers the variance of the starts' mean.
    """
    scaled = normalise(seen[..., None] * inverted) * jnp.sqrt(jnp.maximum(seen.sum(), 1) * inverted.shape[-1])
    half = jax.random.normal(key, ((count + 1) // 2, *inverted.shape), inverted.dtype)
    noise = (
        jnp.concatenate([half, -half])[:count] * jnp.where(seen, perturbation, _UNSEEN_NOISE)[None, ..., None]
    )
    return jax.vmap(normalise)(jnp.sqrt(1 - perturbation**2) * scaled[None] + noise) * inverted.size**0.5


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


def best_start(
    likelihood: Float[Array, "starts"], plausibility: Float[Array, "starts"]
) -> Float[Array, "starts"]:
    """A weight of 1 for the start with the greatest sum of both scores, among those that fit well enough."""
    score = likelihood + plausibility
    finite = jnp.isfinite(score)
    kept = finite & (likelihood >= _LEAST_LIKELIHOOD * jnp.max(likelihood, where=finite, initial=0))
    return jax.nn.one_hot(jnp.argmax(jnp.where(kept, score, -jnp.inf)), len(score)) * kept


def blend(weights: Float[Array, "starts"], values: Float[Array, "starts *shape"]) -> Float[Array, "*shape"]:
    """The weighted sum over the starts. One of weight 0 may be non-finite."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return jnp.sum(weights * jnp.where(weights > 0, values, 0), axis=0)
