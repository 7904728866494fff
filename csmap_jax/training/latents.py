"""The latent space that a denoiser is trained in: its scale, and the check that it has not changed."""

from dataclasses import replace
from functools import partial
from operator import itemgetter

import jax
import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.prior.model import Prior, weights_of, with_weights
from csmap_jax.training.checkpoints import Progress
from csmap_jax.training.stages import Stage
from csmap_jax.training.tiles.stream import Records

_SIGNATURE_LENGTH = 8
CHANGED_ENCODER = (
    "{workdir} holds a denoiser that was trained on the latents of another encoder. Restore the settings "
    "that it was started with (autoencoder.*, start_from, autoencoder_from), or delete {workdir}/denoiser "
    "to train it anew"
)


def with_unit_latents(prior: Prior, stage: Stage, records: Records) -> Prior:
    """Sets `latent_scale` to the RMS of the latents of the tiles that the stage draws of these records."""
    powers = [
        _power(prior, stage, jax.tree.map(itemgetter(row), records)) for row in range(len(records["seed"]))
    ]
    return with_weights(prior, {"latent_scale": np.sqrt(np.mean(jax.device_get(powers)))})


@partial(jax.jit, static_argnums=1)
def _power(prior: Prior, stage: Stage, record: dict[str, jax.Array]) -> jax.Array:
    return jax.numpy.square(prior.autoencoder.encode(stage.make_example(record)["tile"][None])[0]).mean()


def keep_latent_space(prior: Prior, progress: Progress, workdir: str) -> tuple[Prior, Progress]:
    """Gives `prior` the checkpoint's latent scale, and records its latent space in `progress`.

    Raises if the checkpoint's denoiser was trained with another encoder.
    """
    weights = weights_of(prior)
    encoder = np.concatenate([np.ravel(weights[name]) for name in sorted(weights) if "/encoder/" in name])
    # Random projections, unlike a hash, tolerate rounding, such as that of a prior stored in float16.
    directions = np.cos(np.arange(1, _SIGNATURE_LENGTH + 1)[:, None] * np.arange(len(encoder)) ** 2.0)
    signature = directions @ encoder / np.linalg.norm(encoder)
    if progress.encoder_signature and not np.allclose(
        signature, progress.encoder_signature, rtol=0, atol=2e-3
    ):
        raise CsmapError(CHANGED_ENCODER.format(workdir=workdir))
    scale = progress.latent_scale or float(weights["latent_scale"])
    recorded = replace(progress, latent_scale=scale, encoder_signature=signature.tolist())
    return with_weights(prior, {"latent_scale": jax.numpy.float32(scale)}), recorded
