"""The two training objectives. Each averages over examples, and only over known ground."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from csmap_jax.camera.splat import Cameras
from csmap_jax.prior import schedule
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.layers import fold
from csmap_jax.prior.model import Prior

Batch = dict[str, Array]
Metrics = dict[str, Float[Array, ""]]
_RASTER_WEIGHT = 20.0  # of the cross-entropy of the raster head and of the camera encoder


def autoencoder_loss(prior: Prior, batch: Batch, *, kl_weight: float, latent_noise: float = 1.0) -> Metrics:
    """The negative ELBO in nats for each latent cell, with a weight on its KL term."""
    mean, log_variance = prior.autoencoder.encode(batch["tile"])
    noise = jax.vmap(lambda key: jax.random.normal(key, mean.shape[1:]))(_keys(batch))
    stride = prior.spec.autoencoder.stride
    logits = fold(prior.autoencoder.decode(mean + latent_noise * jnp.exp(log_variance / 2) * noise), stride)
    tile = fold(batch["tile"], stride)
    reconstruction = _over_known(optax.sigmoid_binary_cross_entropy(logits, tile).sum(axis=-1), batch)
    kl = _over_known(0.5 * (mean**2 + jnp.exp(log_variance) - 1 - log_variance).sum(axis=-1), batch)
    return {"loss": reconstruction + kl_weight * kl, "reconstruction": reconstruction, "kl": kl}


def denoiser_loss(prior: Prior, batch: Batch, *, noise_skew: float, pure_noise_share: float = 0.0) -> Metrics:
    """The paper's diffusion objective: the mean squared error of the predicted noise, sample or v.

    Args:
        prior: The prior. Only its denoiser and its camera encoder have a gradient.
        batch: Examples from `tiles.examples.denoiser_example`.
        noise_skew: Timesteps have density t^(noise_skew - 1).
        pure_noise_share: The share of examples at the last timestep, where only the condition helps.
            Examples whose view is empty are exempt, since they would teach nothing there.
    """
    spec = prior.spec.schedule
    clean, condition = jax.lax.stop_gradient((prior.encode(batch["tile"]), condition_of(prior, batch)))
    tile, entropies = fold(batch["tile"], prior.spec.autoencoder.stride), {}

    def entropy(logits: Array, weights: Array | float = 1.0) -> Array:
        return _over_known(weights * (jax.nn.softplus(logits) - logits * tile).mean(axis=-1), batch)

    if prior.spec.camera:
        condition, seen = prior.with_cameras(condition, cameras_of(batch))
        has_images = batch["present"].any(axis=1)[:, None, None]
        entropies["camera"] = entropy(fold(seen, prior.spec.autoencoder.stride), has_images)
    noise_keys, time_keys = jax.vmap(jax.random.split, out_axes=1)(_keys(batch))
    noise = jax.vmap(lambda key: jax.random.normal(key, clean.shape[1:]))(noise_keys)
    pure = pure_noise_share * (1 if condition.view is None else condition.view.max(axis=(1, 2, 3)) > 0)
    share = (jax.vmap(jax.random.uniform)(time_keys) / (1 - pure)) ** (1 / noise_skew)
    timestep = jnp.minimum(share * spec.steps, spec.steps - 1).astype(jnp.int32)
    if prior.spec.denoiser.raster_head:  # The posterior mean is predicted from a noisy latent of zeros.
        signal, spread = schedule.signal_and_spread(spec, timestep, clean)
        noise = jnp.where((share >= 1)[:, None, None, None], -signal / spread * clean, noise)
    output, logits = prior.denoiser.outputs(
        schedule.add_noise(spec, clean, noise, timestep), timestep.astype(jnp.float32), condition
    )
    error = _over_known(((output - schedule.target(spec, clean, noise, timestep)) ** 2).mean(axis=-1), batch)
    if logits is not None:
        entropies["raster"] = entropy(logits)
    if not entropies:
        return {"loss": error}
    return {"loss": error + _RASTER_WEIGHT * sum(entropies.values()), "diffusion": error, **entropies}


def condition_of(prior: Prior, batch: Batch) -> Condition:
    observed = prior.encode_observed(batch["observed"], batch["view"]) if "observed" in batch else None
    return Condition(prior.encode_sd_map(batch["sd_map"]), observed, batch.get("view"), batch.get("bev"))


def cameras_of(batch: Batch) -> Cameras:
    return Cameras(*(batch[name] for name in Cameras._fields))


def _keys(batch: Batch) -> Array:
    return jax.random.wrap_key_data(batch["seed"], impl="threefry2x32")


def _over_known(values: Float[Array, "batch h w"], batch: Batch) -> Float[Array, ""]:
    # Dividing by all cells, not the known ones, keeps the loss linear in how a batch is split.
    return jnp.mean(values * batch["known"])
