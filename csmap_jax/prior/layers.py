"""Layers shared by the VAE and the DiT.

Weights and activations are float32. With `mixed`, products take bfloat16 inputs in both passes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from csmap_jax.prior.mixed_precision import mixed_matmul

_SMALL_MAP = 64 * 64
# For an even output and an odd one: which of the three taps read the first cell, and which the second.
_SUMMED_TAPS = np.array([[[1, 0, 0], [0, 1, 1]], [[1, 1, 0], [0, 0, 1]]], np.float32)
# Older JAX, such as Colab's, cannot `vmap` a convolution's gradient, which latent optimisation needs.
_HAS_CONVOLUTIONS = jax.__version_info__ >= (0, 10)


class Dense(nnx.Module):
    def __init__(self, inputs: int, outputs: int, *, mixed: bool, rngs: nnx.Rngs, zero: bool = False):
        shape, drawn = (inputs, outputs), not zero and "shapes_only" not in rngs
        self.kernel = nnx.Param(
            inputs**-0.5 * jax.random.normal(rngs.params(), shape) if drawn else jnp.zeros(shape)
        )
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
        kernel = self.kernel[...].reshape(3, 3, x.shape[-1], -1)
        return _convolve(x, kernel, self.stride, self.mixed) + self.bias[...][None, None, None]


class Upsample(Conv):
    """Repeats each cell twice along both axes, then convolves.

    Each of a cell's four outputs reads only 2x2 cells, so summing the kernel first leaves 4/9 of the work.
    """

    def __call__(self, x: Float[Array, "batch h w inputs"]) -> Float[Array, "batch h2 w2 outputs"]:
        _, height, width, inputs = x.shape
        kernel = self.kernel[...].reshape(3, 3, inputs, -1)
        summed = jnp.einsum("pai,qbj,ijco->abcpqo", _SUMMED_TAPS, _SUMMED_TAPS, kernel, precision="highest")
        y = _convolve(x, summed.reshape(2, 2, inputs, -1), 1, self.mixed)
        y = y.reshape(*y.shape[:3], 2, 2, -1)
        phases = [y[:, p : p + height, q : q + width, p, q] for p in range(2) for q in range(2)]
        return unfold(jnp.concatenate(phases, axis=-1), 2) + self.bias[...][None, None, None]


def _convolve(
    x: Float[Array, "batch h w inputs"],
    kernel: Float[Array, "side side inputs outputs"],
    step: int,
    mixed: bool,
) -> Float[Array, "batch h2 w2 outputs"]:
    """With one cell of zeros all round."""
    (_, height, width, _), side = x.shape, len(kernel)
    # On a CPU, XLA has no bfloat16 convolution, and its float32 gradients are slow inside a loop.
    # A product has neither fault, but on large maps its copies cost more.
    if _HAS_CONVOLUTIONS and height * width > _SMALL_MAP:
        layout = ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(x, kernel, (step, step), [(1, 1)] * 2, dimension_numbers=layout)
    padded, rows, columns = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0))), height + 3 - side, width + 3 - side
    taps = jnp.concatenate(
        [padded[:, i : i + rows : step, j : j + columns : step] for i in range(side) for j in range(side)], -1
    )
    product = mixed_matmul if mixed else jnp.matmul
    y = product(taps.reshape(-1, taps.shape[-1]), kernel.reshape(taps.shape[-1], -1))
    return y.reshape(*taps.shape[:-1], -1)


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
