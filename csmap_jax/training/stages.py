"""What differs between training the autoencoder and training the denoiser."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax

from csmap_jax.config.prior import PriorSpec
from csmap_jax.config.training import AutoencoderTraining, DenoiserTraining, StageSettings
from csmap_jax.errors import CsmapError
from csmap_jax.prior.model import Prior, Tiles
from csmap_jax.prior.samplers import Sampler
from csmap_jax.training.losses import (
    Batch,
    Metrics,
    autoencoder_loss,
    cameras_of,
    condition_of,
    denoiser_loss,
)
from csmap_jax.training.step import Loss
from csmap_jax.training.tiles.examples import Example, autoencoder_example, denoiser_example

_PREVIEW_STEPS = 10


@dataclass(frozen=True)
class Stage:
    name: str  # of its checkpoints' folder and its logs
    trains: tuple[str, ...]  # the prefixes of the trained weights' names
    settings: StageSettings
    make_example: Callable[[Example], Example]  # from one example's record
    loss: Loss
    preview: Callable[[Prior, Batch], Tiles]

    def examples(self, records: Batch) -> Batch:
        return jax.vmap(self.make_example)(records)

    def loss_of_records(self, prior: Prior, records: Batch) -> Metrics:
        return self.loss(prior, self.examples(records))


def autoencoder_stage(spec: PriorSpec, settings: AutoencoderTraining) -> Stage:
    crop = tuple(settings.crop) or spec.tile.shape
    if len(crop) != 2 or any(side <= 0 or side % spec.autoencoder.stride for side in crop):
        raise CsmapError(f"autoencoder.crop must be two multiples of {spec.autoencoder.stride}, not {crop}")
    make = partial(autoencoder_example, spec=spec, crop=crop)
    loss = partial(autoencoder_loss, kl_weight=settings.kl_weight, latent_noise=settings.latent_noise)
    trains = "autoencoder/decoder/" if settings.decoder_only else "autoencoder/"
    return Stage("autoencoder", (trains,), settings, make, loss, _reconstruct)


def sharpening_stage(spec: PriorSpec, settings: AutoencoderTraining) -> Stage:
    """Fine-tunes the decoder on latents with less noise, which are closer to what the sampler gives it."""
    short = replace(
        settings,
        steps=settings.sharpening_steps,
        latent_noise=0.3,
        decoder_only=True,
        learning_rate=settings.learning_rate / 2,
        decay_share=0.8,
    )
    return replace(autoencoder_stage(spec, short), name="decoder")


def denoiser_stage(spec: PriorSpec, settings: DenoiserTraining) -> Stage:
    make = partial(denoiser_example, spec=spec, settings=settings)
    loss = partial(denoiser_loss, noise_skew=settings.noise_skew, pure_noise_share=settings.pure_noise_share)
    return Stage("denoiser", ("denoiser/", "camera/"), settings, make, loss, _sample)


def _reconstruct(prior: Prior, batch: Batch) -> Tiles:
    return prior.decode(prior.encode(batch["tile"]))


def _sample(prior: Prior, batch: Batch) -> Tiles:
    noise = jax.random.normal(jax.random.key(0), (len(batch["tile"]), *prior.spec.latent_shape))
    sampler = Sampler(prior.spec.schedule, _PREVIEW_STEPS)
    condition = condition_of(prior, batch)
    if prior.spec.camera:
        condition = prior.with_cameras(condition, cameras_of(batch))[0]
    return prior.decode(sampler(prior.clean_predictor(condition), noise))
