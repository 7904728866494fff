"""Image backbones, which give features at an eighth of the resolution."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from csmap_jax.prior.layers import Conv, Dense, fold, rms_norm

STRIDE = 8
_RESNET_WIDTHS = (64, 128, 256, 512)
_BATCH_NORM_EPSILON = 1e-5


class Residual(nnx.Module):
    def __init__(self, width: int, *, mixed: bool, rngs: nnx.Rngs):
        self.conv = Conv(width, width, mixed=mixed, rngs=rngs)

    def __call__(self, x: Float[Array, "batch h w width"]) -> Float[Array, "batch h w width"]:
        return x + self.conv(nnx.relu(rms_norm(x)))


class Small(nnx.Module):
    """A patch embedding and one convolution: small enough to train on a CPU."""

    def __init__(self, width: int, *, mixed: bool, rngs: nnx.Rngs):
        self.embed = Dense(3 * STRIDE**2, width, mixed=mixed, rngs=rngs)
        self.block = Residual(width, mixed=mixed, rngs=rngs)

    def __call__(self, images: Float[Array, "batch H W 3"]) -> Float[Array, "batch h w width"]:
        return self.block(self.embed(fold(images, STRIDE)))


class _ScaledConv(nnx.Module):
    """A convolution, and a batch normalisation with frozen statistics, so examples stay independent."""

    def __init__(self, inputs: int, outputs: int, size: int, stride: int, rngs: nnx.Rngs, gain: float = 1.0):
        taps = size * size * inputs
        self.kernel = nnx.Param((2 / taps) ** 0.5 * jax.random.normal(rngs.params(), (taps, outputs)))
        self.scale, self.bias = nnx.Param(jnp.full(outputs, gain, jnp.float32)), nnx.Param(jnp.zeros(outputs))
        self.size, self.stride = size, stride

    def __call__(self, x: Array) -> Array:
        kernel = (self.kernel[...] * self.scale[...][None]).reshape(self.size, self.size, x.shape[-1], -1)
        padding, layout = [(self.size // 2,) * 2] * 2, ("NHWC", "HWIO", "NHWC")
        y = jax.lax.conv_general_dilated(x, kernel, (self.stride,) * 2, padding, dimension_numbers=layout)
        return y + self.bias[...][None, None, None]


class _BasicBlock(nnx.Module):
    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs):
        stride = outputs // inputs
        self.conv1 = _ScaledConv(inputs, outputs, 3, stride, rngs)
        self.conv2 = _ScaledConv(outputs, outputs, 3, 1, rngs, gain=0.0)
        self.downsample = _ScaledConv(inputs, outputs, 1, stride, rngs) if stride > 1 else None

    def __call__(self, x: Array) -> Array:
        shortcut = x if self.downsample is None else self.downsample(x)
        return nnx.relu(shortcut + self.conv2(nnx.relu(self.conv1(x))))


class ResNet18(nnx.Module):
    """ResNet-18, with its last three stages summed at the finest one's resolution."""

    def __init__(self, width: int, *, mixed: bool, rngs: nnx.Rngs):
        sizes = np.repeat(_RESNET_WIDTHS, 2).tolist()
        self.stem = _ScaledConv(3, sizes[0], 7, 2, rngs)
        self.blocks = nnx.List([_BasicBlock(a, b, rngs) for a, b in zip([64, *sizes], sizes, strict=False)])
        self.necks = nnx.List([Dense(size, width, mixed=mixed, rngs=rngs) for size in _RESNET_WIDTHS[1:]])

    def stages(self, images: Float[Array, "batch H W 3"]) -> list[Array]:
        """The outputs of the four stages."""
        x, outputs = nnx.max_pool(nnx.relu(self.stem(images)), (3, 3), (2, 2), [(1, 1)] * 2), []
        for block in self.blocks:
            outputs.append(x := block(x))
        return outputs[1::2]

    def __call__(self, images: Float[Array, "batch H W 3"]) -> Float[Array, "batch h w width"]:
        fine, *coarse = (neck(x) for neck, x in zip(self.necks, self.stages(images)[1:], strict=True))
        return sum((jax.image.resize(x, fine.shape, "bilinear") for x in coarse), fine)


def resnet18_weights(stored: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`ResNet18`'s weights from those of timm or torchvision. A missing one raises `KeyError`."""
    layers = {"stem": ("conv1", "bn1")}
    for index in range(8):
        block = f"layer{index // 2 + 1}.{index % 2}"
        layers |= {f"blocks/{index}/conv{n}": (f"{block}.conv{n}", f"{block}.bn{n}") for n in (1, 2)}
        if index in (2, 4, 6):
            layers[f"blocks/{index}/downsample"] = f"{block}.downsample.0", f"{block}.downsample.1"
    weights = {}
    for name, (conv, norm) in layers.items():
        kernel = stored[f"{conv}.weight"].transpose(2, 3, 1, 0)
        scale = stored[f"{norm}.weight"] / np.sqrt(stored[f"{norm}.running_var"] + _BATCH_NORM_EPSILON)
        weights[f"{name}/kernel"] = kernel.reshape(-1, kernel.shape[-1])
        weights[f"{name}/scale"] = scale
        weights[f"{name}/bias"] = stored[f"{norm}.bias"] - scale * stored[f"{norm}.running_mean"]
    return weights
