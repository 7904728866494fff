"""The paper-sized generator in PyTorch, with diffusers' autoencoder and our weights."""

import numpy as np
import torch
from diffusers import AutoencoderKL
from torch.nn import functional

from csmap_jax.prior.dit import rotary_angles
from csmap_jax.prior.model import weights_of
from csmap_jax.prior.samplers import step_weights
from csmap_jax.prior.schedule import factors


class Twin:
    """For a prior of the `paper` preset's kind: patch 1, noise prediction, and no conditions given."""

    def __init__(self, generator):
        self.spec, self.sampler = generator.prior.spec, generator.sampler
        self.weights = {name: torch.tensor(np.asarray(w)) for name, w in weights_of(generator.prior).items()}
        self.directions = torch.tensor(np.asarray(generator.parameterisation.directions))
        angles = rotary_angles(
            *self.spec.latent_shape[:2], self.spec.denoiser.width // self.spec.denoiser.heads
        )
        self.cos, self.sin = (torch.tensor(turn(angles), dtype=torch.float32) for turn in (np.cos, np.sin))
        self.decoder = self._decoder().to(memory_format=torch.channels_last).requires_grad_(False)

    def gradient(self, variables, anchor, target, bfloat16=False):
        """Of the squared error in the basis weights: all of a step but a few sums."""
        variables = variables.clone().requires_grad_()
        mirror = functional.normalize(
            self.directions[:, 0] - functional.normalize(anchor.ravel(), dim=0), dim=0
        )
        mixed = self.directions @ functional.normalize(variables, dim=0)
        noise = (mixed - 2 * mirror * (mirror @ mixed)).reshape(1, *anchor.shape) * anchor.numel() ** 0.5
        with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
            latent = self._sample(noise) * self.weights["latent_scale"]
            logits = self.decoder(latent.permute(0, 3, 1, 2))
        tile = torch.sigmoid(logits.float().permute(0, 2, 3, 1)[0] - 4)
        return torch.autograd.grad(((tile - target) ** 2).mean(), variables)[0]

    def _sample(self, x):
        timesteps, earlier = self.sampler.timesteps(), 0
        weights = step_weights(self.spec.schedule, timesteps, self.sampler.solver)
        weights[-1] = 0, 1, 0
        for timestep, (keep, pull, push) in zip(timesteps.tolist(), weights.tolist(), strict=False):
            alpha = float(factors(self.spec.schedule)[0, timestep] ** 2)
            clean = (x - (1 - alpha) ** 0.5 * self._denoise(x, timestep).float()) / alpha**0.5
            x, earlier = keep * x + pull * clean + push * earlier, clean
        return x

    def _denoise(self, noisy, timestep):
        depth, (_, rows, columns, channels) = self.spec.denoiser.depth, noisy.shape
        axes = torch.meshgrid(torch.linspace(-1, 1, rows), torch.linspace(-1, 1, columns), indexing="ij")
        inputs = torch.cat([noisy, torch.stack(axes, -1)[None]], -1).permute(0, 3, 1, 2)
        x = functional.conv2d(inputs, *self._convolution("denoiser/embed"), padding=1).flatten(2).mT
        phases = torch.tensor(timestep * np.geomspace(0.1, 1e-3, 32), dtype=torch.float32)
        time = functional.silu(self._dense("time_in", torch.cat([phases.cos(), phases.sin()])))
        time, sd_map, skips = functional.silu(self._dense("time_out", time)), torch.zeros(1, 1, channels), []
        for index in range(depth):
            skips += [x] * (index < depth // 2)
            x = x + self._dense(f"blocks/{index}/sd_map", sd_map)
            if index >= (depth + 1) // 2:
                x = x + self._dense(f"blocks/{index}/skip", skips.pop())
            x = self._block(f"blocks/{index}/", x, time)
        return self._dense("head", _modulated(x, *self._dense("modulation", time).chunk(2))).reshape(
            noisy.shape
        )

    def _block(self, name, x, time):
        modulation = self._dense(name + "modulation", time).chunk(4)
        normed = _modulated(x, *modulation[:2])
        query, key, value = (
            self._dense(name + part, normed).unflatten(-1, (self.spec.denoiser.heads, -1)).transpose(1, 2)
            for part in ("query", "key", "value")
        )
        attended = functional.scaled_dot_product_attention(self._turned(query), self._turned(key), value)
        x = x + self._dense(name + "gather", attended.transpose(1, 2).flatten(2))
        hidden = functional.silu(self._dense(name + "expand", _modulated(x, *modulation[2:])))
        return x + self._dense(name + "project", hidden)

    def _turned(self, x):
        first, second = x.chunk(2, -1)
        return torch.cat([first * self.cos - second * self.sin, first * self.sin + second * self.cos], -1)

    def _dense(self, name, x):
        return functional.linear(
            x, self.weights[f"denoiser/{name}/kernel"].T, self.weights[f"denoiser/{name}/bias"]
        )

    def _convolution(self, name, side=3):
        kernel = self.weights[f"{name}/kernel"]
        return kernel.reshape(side, side, -1, kernel.shape[1]).permute(3, 2, 0, 1), self.weights[
            f"{name}/bias"
        ]

    def _decoder(self):
        spec = self.spec.autoencoder
        decoder = AutoencoderKL(
            out_channels=len(self.spec.tile.classes),
            down_block_types=["DownEncoderBlock2D"] * len(spec.widths),
            up_block_types=["UpDecoderBlock2D"] * len(spec.widths),
            block_out_channels=spec.widths,
            layers_per_block=spec.decoder_blocks - 1,
            latent_channels=spec.channels,
        ).decoder
        middle = decoder.mid_block
        layers = [decoder.conv_in, middle.resnets[0], middle.attentions[0], middle.resnets[1]]
        for level in decoder.up_blocks:
            layers += [*level.resnets, *(sampler.conv for sampler in level.upsamplers or ())]
        for index, layer in enumerate(layers):
            self._fill(layer, f"autoencoder/decoder/layers/{index}")
        self._fill(decoder.conv_norm_out, f"autoencoder/decoder/layers/{len(layers)}/norm")
        self._fill(decoder.conv_out, f"autoencoder/decoder/layers/{len(layers)}/project")
        return decoder

    def _fill(self, layer, name):
        if isinstance(layer, torch.nn.Conv2d):
            _set(layer, *self._convolution(name, layer.kernel_size[0]))
        elif isinstance(layer, torch.nn.GroupNorm):
            _set(layer, self.weights[f"{name}/scale"], self.weights[f"{name}/bias"])
        elif hasattr(layer, "to_q"):
            self._fill(layer.group_norm, f"{name}/norm")
            kernels, biases = (self.weights[f"{name}/qkv/{kind}"].chunk(3, -1) for kind in ("kernel", "bias"))
            for part, kernel, bias in zip((layer.to_q, layer.to_k, layer.to_v), kernels, biases, strict=True):
                _set(part, kernel.T, bias)
            _set(
                layer.to_out[0],
                self.weights[f"{name}/project/kernel"].T,
                self.weights[f"{name}/project/bias"],
            )
        elif layer is not None:
            ours = ("first_norm", "first", "second_norm", "second", "shortcut")
            for own, theirs in zip(ours, ("norm1", "conv1", "norm2", "conv2", "conv_shortcut"), strict=True):
                self._fill(getattr(layer, theirs), f"{name}/{own}")


def _modulated(x, scale, shift):
    return functional.rms_norm(x, x.shape[-1:], eps=1e-6) * (1 + scale) + shift


def _set(layer, weight, bias):
    layer.weight.data.copy_(weight)
    layer.bias.data.copy_(bias)
