"""Loads ImageNet weights into a camera model's backbone."""

from pathlib import Path

import jax.numpy as jnp
import safetensors
import safetensors.numpy

from csmap_jax.errors import CsmapError
from csmap_jax.formats import remote
from csmap_jax.prior.backbones import resnet18_weights
from csmap_jax.prior.model import Prior, weights_of, with_weights


def with_imagenet_backbone(prior: Prior, source: str) -> Prior:
    """`source` is a safetensors file or URL, or the name of a model on the Hugging Face Hub."""
    if prior.spec.camera.backbone != "resnet18":
        raise CsmapError(
            f"backbone_from needs prior.camera.backbone=resnet18, not {prior.spec.camera.backbone}"
        )
    with remote.local_copy(source if source.endswith(".safetensors") else download(source)) as path:
        try:
            stored = resnet18_weights(safetensors.numpy.load(path.read_bytes()))
        except (KeyError, ValueError, safetensors.SafetensorError) as error:
            raise CsmapError(
                f"{source} does not hold a ResNet-18: {type(error).__name__}: {error}"
            ) from error
    weights = {f"camera/backbone/{name}": jnp.asarray(w, jnp.float32) for name, w in stored.items()}
    own = weights_of(prior)
    if misfits := [name for name, weight in weights.items() if weight.shape != own[name].shape]:
        raise CsmapError(f"{source} does not hold a ResNet-18: {misfits[0]} has another shape")
    return with_weights(prior, weights)


def download(name: str) -> Path:
    """A model's weights, from the Hub or from its client's cache."""
    import huggingface_hub

    try:
        return Path(huggingface_hub.hf_hub_download(name, "model.safetensors"))
    except Exception as error:  # The client raises its own errors, and those of two HTTP libraries.
        raise CsmapError(
            f"backbone_from: {name} could not be downloaded ({error}). Give the path of a .safetensors file"
        ) from error
