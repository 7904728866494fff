"""The convolutional KL autoencoder between map tiles and latents."""

import math

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from csmap_jax.config.prior import AutoencoderSpec
from csmap_jax.prior.layers import Conv, Dense, Upsample, attend, fold, rms_norm, unfold

Features = Float[Array, "batch _h _w _channels"]
_EMPTY_LOGIT = -4.0  # Most cells are empty, so the output starts with a low probability.


def _group_norm(width: int, rngs: nnx.Rngs) -> nnx.GroupNorm:
    return nnx.GroupNorm(width, num_groups=math.gcd(width, 32), rngs=rngs)


class ResidualBlock(nnx.Module):
    """The block of Stable Diffusion's autoencoder, which the paper uses."""

    def __init__(self, inputs: int, width: int, *, mixed: bool, rngs: nnx.Rngs):
        self.first_norm = _group_norm(inputs, rngs)
        self.first = Conv(inputs, width, mixed=mixed, rngs=rngs)
        self.second_norm = _group_norm(width, rngs)
        self.second = Conv(width, width, mixed=mixed, rngs=rngs)
        self.shortcut = Dense(inputs, width, mixed=mixed, rngs=rngs) if inputs != width else None

    def __call__(self, x: Features) -> Features:
        change = self.second(nnx.silu(self.second_norm(self.first(nnx.silu(self.first_norm(x))))))
        return change + (x if self.shortcut is None else self.shortcut(x))


class LightBlock(nnx.Module):
    """A narrow convolution, then an MLP. It is purely local, so it can be trained on crops."""

    def __init__(self, inputs: int, width: int, *, mixed: bool, rngs: nnx.Rngs):
        self.shortcut = Dense(inputs, width, mixed=mixed, rngs=rngs) if inputs != width else None
        self.narrow = Dense(width, width // 4, mixed=mixed, rngs=rngs)
        self.spread = Conv(width // 4, width, mixed=mixed, rngs=rngs)
        self.expand = Dense(width, 2 * width, mixed=mixed, rngs=rngs)
        self.project = Dense(2 * width, width, mixed=mixed, rngs=rngs, zero=True)

    def __call__(self, x: Features) -> Features:
        x = x if self.shortcut is None else self.shortcut(x)
        x = x + 0.5 * self.spread(self.narrow(rms_norm(x)))
        return x + self.project(nnx.silu(self.expand(rms_norm(x))))


class AttentionBlock(nnx.Module):
    def __init__(self, width: int, *, mixed: bool, rngs: nnx.Rngs):
        self.norm = _group_norm(width, rngs)
        self.qkv = Dense(width, 3 * width, mixed=mixed, rngs=rngs)
        self.project = Dense(width, width, mixed=mixed, rngs=rngs)

    def __call__(self, x: Features) -> Features:
        qkv = self.qkv(self.norm(x)).reshape(x.shape[0], -1, 3, x.shape[-1])
        return x + self.project(attend(*jnp.split(qkv, 3, axis=2))).reshape(x.shape)


class Head(nnx.Module):
    def __init__(self, width: int, outputs: int, *, light: bool, mixed: bool, rngs: nnx.Rngs):
        self.norm = None if light else _group_norm(width, rngs)
        self.project = (Dense if light else Conv)(width, outputs, mixed=mixed, rngs=rngs)

    def __call__(self, x: Features) -> Features:
        return self.project(x if self.norm is None else nnx.silu(self.norm(x)))


class Autoencoder(nnx.Module):
    def __init__(self, spec: AutoencoderSpec, classes: int, *, mixed: bool, rngs: nnx.Rngs):
        block = LightBlock if spec.light else ResidualBlock
        folded, deepest = classes * spec.patch**2, spec.widths[-1]

        def levels(widths: tuple[int, ...], blocks: int, down: bool) -> list[nnx.Module]:
            layers: list[nnx.Module] = []
            for level, width in enumerate(widths):
                inputs = widths[max(level - 1, 0)]
                if level:
                    resample = Conv if down else Upsample
                    layers.append(resample(inputs, inputs, stride=1 + down, mixed=mixed, rngs=rngs))
                layers += [
                    block(width if i else inputs, width, mixed=mixed, rngs=rngs) for i in range(blocks)
                ]
            return layers

        def middle() -> list[nnx.Module]:
            if spec.light:
                return []
            before, after = (block(deepest, deepest, mixed=mixed, rngs=rngs) for _ in range(2))
            return [before, AttentionBlock(deepest, mixed=mixed, rngs=rngs), after]

        self.patch = spec.patch
        self.encoder = nnx.Sequential(
            (Dense if spec.light else Conv)(folded, spec.widths[0], mixed=mixed, rngs=rngs),
            *levels(spec.widths, spec.encoder_blocks, down=True),
            *middle(),
            Head(deepest, 2 * spec.channels, light=spec.light, mixed=mixed, rngs=rngs),
        )
        self.decoder = nnx.Sequential(
            Conv(spec.channels, deepest, mixed=mixed, rngs=rngs),
            *middle(),
            *levels(spec.widths[::-1], spec.decoder_blocks, down=False),
            Head(spec.widths[0], folded, light=spec.light, mixed=mixed, rngs=rngs),
        )

    def encode(self, tiles: Float[Array, "batch H W classes"]) -> tuple[Features, Features]:
        """The posterior's mean and log variance."""
        mean, log_variance = jnp.split(self.encoder(fold(tiles, self.patch)), 2, axis=-1)
        return mean, 8 * jax.nn.tanh(log_variance / 8)

    def decode(self, latents: Features) -> Float[Array, "batch H W classes"]:
        """Each cell's logit for each class."""
        return unfold(self.decoder(latents), self.patch) + _EMPTY_LOGIT
