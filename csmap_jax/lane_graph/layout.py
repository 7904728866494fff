"""The layout of a cross-section: a small dilated convolution across the road, from evidence to lanes.

It is trained on traffic that keeps right. Mirror the evidence for the other side.
"""

import functools
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
from jaxtyping import Array, ArrayLike, Float

from csmap_jax.lane_graph.sections import BIN, BINS, Profiles

VERSION = 1  # Of the weights' files.
DILATIONS = (1, 2, 4, 8, 16, 3, 1)
TRUSTED = 8.0  # Metres from a section's middle. Further out, it sees too little of a lane's surroundings.
STEP = BIN / 2  # Metres between the places at which a lane's middle is predicted.
OFFSETS = np.arange(-TRUSTED + STEP / 2, TRUSTED, STEP)  # Of those places, to the left of the middle.
_MARGIN = (BINS - len(OFFSETS) // 2) // 2
_BATCH = 64  # Sections in one call, so that there is one compilation.


class Weights(NamedTuple):
    embedding: Float[ArrayLike, "inputs width"]
    kernels: Float[ArrayLike, "layers taps width"]  # Three taps of `width` channels each.
    biases: Float[ArrayLike, "layers width"]
    head: Float[ArrayLike, "width 4"]  # Two places in each bin, and two directions.


@functools.cache
def shipped_weights(name: str) -> Weights:
    """The weights that `experiments/lane_model` fitted: "nuscenes" or "open"."""
    data = resources.files(__package__).joinpath("shipped", f"{name}.safetensors").read_bytes()
    return Weights(**{key: part.astype(np.float32) for key, part in safetensors.numpy.load(data).items()})


@jax.jit
@jax.default_matmul_precision("highest")
def lane_logits(
    weights: Weights, evidence: Float[ArrayLike, "sections bins windows channels"]
) -> Float[Array, "sections offsets 2"]:
    """The log-odds of the middle of a forward lane, and of a backward one, at each of `OFFSETS`."""
    embedding, kernels, biases, head = map(jnp.asarray, weights)
    count, bins = np.shape(evidence)[:2]
    x = 4 * jnp.reshape(evidence, (count, bins, -1)) @ embedding
    for kernel, bias, dilation in zip(kernels, biases, DILATIONS, strict=True):
        padded = jnp.pad(x, ((0, 0), (dilation, dilation), (0, 0)))
        taps = jnp.concatenate([padded[:, tap * dilation :][:, :bins] for tap in range(3)], axis=-1)
        x = x + jax.nn.relu(taps @ kernel + bias[None, None])
    return (x[:, _MARGIN:-_MARGIN] @ head).reshape(count, len(OFFSETS), 2) - 2.5  # Most places have no lane.


def lane_probabilities(weights: Weights, evidence: Profiles) -> Float[np.ndarray, "sections offsets 2"]:
    """`lane_logits` as probabilities, for any number of sections."""
    padded = np.pad(evidence, ((0, -len(evidence) % _BATCH), (0, 0), (0, 0), (0, 0)))
    batches = [lane_logits(weights, batch) for batch in padded.reshape(-1, _BATCH, *padded.shape[1:])]
    logits = np.concatenate([np.zeros((0, len(OFFSETS), 2), np.float32), *batches])[: len(evidence)]
    return (1 + np.tanh(logits / 2)) / 2
