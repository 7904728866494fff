"""Layers shared by the VAE and the DiT.

Weights and activations are float32. With `mixed`, products take bfloat16 inputs in both passes.
"""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from csmap_jax.prior.mixed_precision import mixed_matmul

_SMALL_MAP = 64 * 64
# Older JAX, such as Colab's, cannot `vmap` a convolution's gradient, which latent optimisation needs.
_HAS_CONVOLUTIONS = jax.__version_info__ >= (0, 10)


class Dense(nnx.Module):
    def __init__(self, inputs: int, outputs: int, *, mixed: bool, rngs: nnx.Rngs, zero: bool = False):
        scale = 0.0 if zero else inputs**-0.5
        self.kernel = nnx.Param(scale * jax.random.normal(rngs.params(), (inputs, outputs)))
        self.bias = nnx.Param(jnp.zeros(outputs))
        self.mixed = mixed

    def __call__(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        rows = x.reshape(-1, x.shape[-1])
        rows = (mixed_matmul if self.mixed else jnp.matmul)(rows, self.kernel[...]) + self.bias[...][None]
        return rows.reshape(*x.shape[:-1], -1)


class Conv(Dense):
    """A 3x3 convolution whose kernel is stored as a matrix, which Muon needs."""

    def __init__(self, inputs: int, outputs: int, *, mixed: bool, rngs: nnx.Rngs, stride: int = 1):
        super().__init__(9 * inputs, outputs, mixed=mixed, rngs=rngs)
        self.stride = stride

    def __call__(self, x: Float[Array, "batch h w inputs"]) -> Float[Array, "batch h2 w2 outputs"]:
        _, height, width, inputs = x.shape
        step = self.stride
        # On a CPU, XLA has no bfloat16 convolution, and its float32 gradients are slow inside a loop.
        # A product has neither fault, but on large maps its copies cost more.
        if not _HAS_CONVOLUTIONS or height * width <= _SMALL_MAP:
            padded = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)))
            taps = [
                padded[:, i : i + height : step, j : j + width : step] for i in range(3) for j in range(3)
            ]
            return super().__call__(jnp.concatenate(taps, axis=-1))
        kernel = self.kernel[...].reshape(3, 3, inputs, -1)
        layout = ("NHWC", "HWIO", "NHWC")
        y = jax.lax.conv_general_dilated(x, kernel, (step, step), [(1, 1)] * 2, dimension_numbers=layout)
        return y + self.bias[...][None, None, None]


def rms_norm(x: Float[Array, "*batch channels"]) -> Float[Array, "*batch channels"]:
    rows = x.reshape(-1, x.shape[-1])  # With a batch axis of one, XLA sums five times slower on a CPU.
    return (rows * jax.lax.rsqrt(jnp.mean(rows * rows, axis=-1, keepdims=True) + 1e-6)).reshape(x.shape)


def attend(
    query: Float[Array, "batch tokens heads size"],
    key: Float[Array, "batch tokens heads size"],
    value: Float[Array, "batch tokens heads size"],
    bias: Float[Array, "heads tokens tokens"] | None = None,
) -> Float[Array, "batch tokens heads size"]:
    """Softmax attention, with an optional bias on the logits."""
    batch, tokens, heads, size = query.shape
    query, key, value = (part.swapaxes(1, 2).reshape(-1, tokens, size) for part in (query, key, value))
    logits = (query * size**-0.5) @ key.mT
    if bias is not None:
        logits += jnp.tile(bias, (batch, 1, 1))
    # Normalising after the product makes the gradient cheaper.
    weights = jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=-1, keepdims=True)))
    mixture = weights @ value / weights.sum(axis=-1, keepdims=True)
    return mixture.reshape(batch, heads, tokens, size).swapaxes(1, 2)


def fold(x: Float[Array, "batch h w c"], patch: int) -> Float[Array, "batch h2 w2 c2"]:
    """Space to depth."""
    batch, height, width, _ = x.shape
    x = x.reshape(batch, height // patch, patch, width // patch, -1)
    return x.swapaxes(2, 3).reshape(batch, height // patch, width // patch, -1)


def unfold(x: Float[Array, "batch h w c"], patch: int) -> Float[Array, "batch h2 w2 c2"]:
    """Depth to space, the inverse of `fold`."""
    batch, height, width, _ = x.shape
    x = x.reshape(batch, height, width, patch, -1)
    return x.swapaxes(2, 3).reshape(batch, height * patch, width * patch, -1)
