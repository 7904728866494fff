"""The prior that a run starts from."""

import json
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import safetensors.numpy

from csmap_jax.config.prior import PriorSpec, TileSpec
from csmap_jax.config.training import TrainingSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.prior.model import Prior, untrained_prior, weights_of, with_weights
from csmap_jax.prior.store import NAMED, SHIPPED, describe_prior, load_prior
from csmap_jax.training.workdir import Workdir

History = list[Any]
_FIRST_PRIOR = "shipped"  # that of version 0.1.0, of which the package keeps only the autoencoder


def resumed_prior(settings: TrainingSettings, workdir: Workdir) -> tuple[TrainingSettings, Prior, History]:
    """Presets have changed the packaged prior that they start from, so a run keeps the one it began with."""
    path = workdir.local / "config.json"
    begun = json.loads(path.read_bytes()) if workdir.checkpoint_steps("denoiser") and path.exists() else {}
    for name in ("start_from", "autoencoder_from"):
        if {begun.get(name), getattr(settings, name)} <= {*NAMED, _FIRST_PRIOR}:
            settings = replace(settings, **{name: begun[name]})
    if begun and _FIRST_PRIOR in (settings.start_from, settings.autoencoder_from):
        stored = safetensors.numpy.load_file(SHIPPED / "autoencoder-0.1.0.safetensors")
        kept = {name: weight.astype(np.float32) for name, weight in stored.items()}
        return settings, _filled(PriorSpec.from_dict(begun["prior"]), settings, kept), []
    return settings, *starting_prior(settings)


def starting_prior(settings: TrainingSettings) -> tuple[Prior, History]:
    """The prior to train, and the runs that made it."""
    source, spec, kept, history = settings.start_from or settings.autoencoder_from, settings.prior, {}, []
    new: tuple[str, ...]
    if source:
        stored = load_prior(source, mixed=settings.mixed_precision)
        history = describe_prior(source).get("history", [])
        _refuse_other_classes(spec.tile, stored.spec.tile, source)
        if settings.start_from:
            if settings.autoencoder.steps and not (
                settings.denoiser.steps or settings.autoencoder.decoder_only
            ):
                warn(
                    "the autoencoder is retrained but not the denoiser, which will no longer fit its latents"
                )
            if stored.spec.camera or not spec.camera:
                return stored, history
            # The layer that takes the new BEV features starts at zero, so the prior is at first unchanged.
            denoiser = replace(stored.spec.denoiser, bev_channels=spec.denoiser.bev_channels)
            spec, new = replace(stored.spec, denoiser=denoiser, camera=spec.camera), ("denoiser/bev/",)
        else:
            tile = replace(stored.spec.tile, shape=spec.tile.shape) if spec.camera else stored.spec.tile
            spec, new = (
                replace(spec, tile=tile, autoencoder=stored.spec.autoencoder),
                ("denoiser/", "camera/"),
            )
            history = [run for run in history if run["network"] == "autoencoder"]
        kept = {name: w for name, w in weights_of(stored).items() if not name.startswith(new)}
    prior = _filled(spec, settings, kept)
    if settings.backbone_from:
        from csmap_jax.training.backbone import with_imagenet_backbone

        prior = with_imagenet_backbone(prior, settings.backbone_from)
    return prior, history


def _filled(spec: PriorSpec, settings: TrainingSettings, kept: dict[str, Any]) -> Prior:
    return with_weights(
        jax.jit(lambda: untrained_prior(spec, settings.seed, mixed=settings.mixed_precision))(), kept
    )


def _refuse_other_classes(wanted: TileSpec, stored: TileSpec, source: str) -> None:
    for name in ("classes", "filled"):
        if getattr(wanted, name) not in (getattr(TileSpec(), name), getattr(stored, name)):
            raise CsmapError(
                f"prior.tile.{name} is {getattr(wanted, name)}, but the prior {source} has "
                f"{getattr(stored, name)}. Its autoencoder fits only those: to train other classes, "
                "clear start_from and autoencoder_from, and set autoencoder.steps"
            )
