"""The denoiser: a DiT with U-Net skips, rotary positions and adaLN timesteps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from csmap_jax.config.prior import DenoiserSpec
from csmap_jax.prior.layers import Conv, Dense, attend, fold, rms_norm, unfold

Tokens = Float[Array, "batch tokens width"]
VIEW_CHANNELS = 2
VIEW_SUBDIVISION = 2
VIEW_FAR = 40.0  # metres at which a view's nearness has fallen to zero
_TIME_FREQUENCIES = 32
_EMPTY_LOGIT = -3.5  # Most cells are empty, so the raster head starts with a low probability.


class Condition(NamedTuple):
    """The denoiser's conditioning inputs, on the latent grid. `None` means the same as zeros: not given."""

    sd_map: Float[Array, "batch h w channels"] | None = None
    observed: Float[Array, "batch h w channels"] | None = None  # the latent of a partial, noisy map
    view: Float[Array, "batch 2*h 2*w 2"] | None = None  # where that map was seen, and from how near
    bev: Float[Array, "batch h w bev_channels"] | None = None


def rotary_angles(rows: int, columns: int, size: int) -> Float[np.ndarray, "tokens pairs"]:
    """Half of a head's pairs turn with the row and half with the column."""
    frequencies = np.geomspace(np.pi / 2, np.pi / (4 * max(rows, columns)), size // 4)
    return (np.indices((rows, columns)).reshape(2, -1).T[..., None] * frequencies).reshape(rows * columns, -1)


def rotate_pairs(
    x: Float[Array, "batch tokens heads size"], angles: Float[np.ndarray, "tokens size/2"]
) -> Float[Array, "batch tokens heads size"]:
    cos, sin = (f(angles).astype(np.float32)[None, :, None] for f in (np.cos, np.sin))
    first, second = jnp.split(x, 2, axis=-1)
    return jnp.concatenate([first * cos - second * sin, first * sin + second * cos], axis=-1)


class Locality(nnx.Module):
    """An attention bias that falls linearly with distance, at a learnt slope for each head and axis."""

    def __init__(self, heads: int):
        along, across = np.geomspace(1.0, 0.05, heads), np.geomspace([1.0, 3.0], [0.3, 1.5], heads)
        self.log_along = nnx.Param(jnp.log(along))
        self.log_across = nnx.Param(jnp.log(across[np.arange(heads), np.arange(heads) % 2]))

    def __call__(self, rows: int, columns: int) -> Float[Array, "heads tokens tokens"]:
        places = np.indices((rows, columns), np.float32).reshape(2, 1, -1)
        along, across = np.abs(places[..., None] - places[..., None, :])
        slopes = [jnp.exp(log[...])[:, None, None] for log in (self.log_along, self.log_across)]
        return -(slopes[0] * along + slopes[1] * across)


class Block(nnx.Module):
    def __init__(self, spec: DenoiserSpec, sd_width: int, *, skip: bool, mixed: bool, rngs: nnx.Rngs):
        width = spec.width
        self.heads, self.squares = spec.heads, spec.activation == "relu2"
        self.locality = Locality(spec.heads) if spec.locality else None
        self.skip = Dense(width, width, mixed=mixed, rngs=rngs, zero=True) if skip else None
        self.sd_map = Dense(sd_width, width, mixed=mixed, rngs=rngs, zero=True)
        self.modulation = Dense(spec.time_width, 4 * width, mixed=False, rngs=rngs, zero=True)
        self.query = Dense(width, width, mixed=mixed, rngs=rngs)
        self.key = Dense(width, width, mixed=mixed, rngs=rngs)
        self.value = Dense(width, width, mixed=mixed, rngs=rngs)
        self.gather = Dense(width, width, mixed=mixed, rngs=rngs, zero=True)
        self.expand = Dense(width, spec.mlp_width, mixed=mixed, rngs=rngs)
        self.project = Dense(spec.mlp_width, width, mixed=mixed, rngs=rngs, zero=True)

    def __call__(
        self,
        x: Tokens,
        skipped: Tokens | None,
        time: Array,
        sd_map: Array,
        grid: tuple[int, int],
        perturbed: bool = False,
    ) -> Tokens:
        x = x + self.sd_map(sd_map)
        if self.skip is not None and skipped is not None:
            x = x + self.skip(skipped)
        scale, shift, mlp_scale, mlp_shift = jnp.split(self.modulation(time), 4, axis=-1)
        normed = rms_norm(x) * (1 + scale) + shift
        x = x + self.gather(self.value(normed) if perturbed else self._attention(normed, grid))
        hidden = self.expand(rms_norm(x) * (1 + mlp_scale) + mlp_shift)
        return x + self.project(jnp.square(nnx.relu(hidden)) if self.squares else nnx.silu(hidden))

    def _attention(self, x: Tokens, grid: tuple[int, int]) -> Tokens:
        query, key, value = (
            layer(x).reshape(*x.shape[:2], self.heads, -1) for layer in (self.query, self.key, self.value)
        )
        query, key = (rotate_pairs(part, rotary_angles(*grid, part.shape[-1])) for part in (query, key))
        bias = None if self.locality is None else self.locality(*grid)
        return attend(query, key, value, bias).reshape(x.shape)


# Blocks of one kind are then traced, and differentiated, only once.
_apply_block = jax.jit(Block.__call__, static_argnums=(5, 6))


class DiT(nnx.Module):
    """`channels` are those of a latent cell, and `values` the number of raster values that it stands for."""

    def __init__(self, spec: DenoiserSpec, channels: int, *, mixed: bool, rngs: nnx.Rngs, values: int = 0):
        cells, token = spec.patch**2, channels * spec.patch**2
        inputs = 2 * token + cells * VIEW_CHANNELS * VIEW_SUBDIVISION**2 if spec.observations else token
        self.spec = spec
        self.embed = Conv(inputs + 2, spec.width, mixed=mixed, rngs=rngs)
        self.time_in = Dense(2 * _TIME_FREQUENCIES, spec.time_width, mixed=False, rngs=rngs)
        self.time_out = Dense(spec.time_width, spec.time_width, mixed=False, rngs=rngs)
        self.bev = (
            Dense(cells * spec.bev_channels, spec.time_width, mixed=mixed, rngs=rngs, zero=True)
            if spec.bev_channels
            else None
        )
        first_skip = (spec.depth + 1) // 2
        self.blocks = nnx.List(
            [Block(spec, token, skip=i >= first_skip, mixed=mixed, rngs=rngs) for i in range(spec.depth)]
        )
        self.modulation = Dense(spec.time_width, 2 * spec.width, mixed=False, rngs=rngs, zero=True)
        self.head = Dense(spec.width, token, mixed=False, rngs=rngs, zero=True)
        self.raster_head = (
            Dense(spec.width, cells * values, mixed=mixed, rngs=rngs, zero=True) if spec.raster_head else None
        )

    def __call__(
        self, noisy: Float[Array, "batch h w channels"], timestep: Float[Array, "batch"], condition: Condition
    ) -> Float[Array, "batch h w channels"]:
        return self.outputs(noisy, timestep, condition)[0]

    def outputs(
        self,
        noisy: Float[Array, "batch h w channels"],
        timestep: Float[Array, "batch"],
        condition: Condition,
        perturbed: bool = False,
    ) -> tuple[Float[Array, "batch h w channels"], Float[Array, "batch h w values"] | None]:
        """The predicted target and, with a raster head, the tile's logits by latent cell.

        With `perturbed`, each token attends only to itself from the middle block on.
        """
        spec = self.spec
        grid = self.embed(self._inputs(noisy, condition))
        batch, rows, columns, _ = grid.shape

        def tokens(features: Array) -> Array:
            return fold(features, spec.patch).reshape(batch, rows * columns, -1)

        phases = timestep[:, None] * np.geomspace(0.1, 1e-3, _TIME_FREQUENCIES, dtype=np.float32)[None]
        waves = jnp.concatenate([jnp.cos(phases), jnp.sin(phases)], axis=-1)
        time = self.time_out(nnx.silu(self.time_in(waves)))[:, None]
        if self.bev is not None:
            absent = jnp.zeros((*noisy.shape[:3], spec.bev_channels))
            time = time + self.bev(tokens(absent if condition.bev is None else condition.bev))
        time = nnx.silu(time)
        sd_map = tokens(jnp.zeros_like(noisy) if condition.sd_map is None else condition.sd_map)

        x, skips = grid.reshape(batch, rows * columns, -1), []
        for index, block in enumerate(self.blocks):
            if index < spec.depth // 2:
                skips.append(x)
            skipped, alone = None if block.skip is None else skips.pop(), index >= (spec.depth - 1) // 2
            x = _apply_block(block, x, skipped, time, sd_map, (rows, columns), perturbed and alone)
        scale, shift = jnp.split(self.modulation(time), 2, axis=-1)
        x = rms_norm(x)
        output = unfold(self.head(x * (1 + scale) + shift).reshape(batch, rows, columns, -1), spec.patch)
        if self.raster_head is None:
            return output, None
        return output, unfold(
            self.raster_head(x).reshape(batch, rows, columns, -1), spec.patch
        ) + _EMPTY_LOGIT

    def _inputs(self, noisy: Array, condition: Condition) -> Array:
        batch, height, width, _ = noisy.shape
        features = [noisy]
        if self.spec.observations:
            unseen = jnp.zeros((batch, height, width, VIEW_CHANNELS * VIEW_SUBDIVISION**2))
            features.append(jnp.zeros_like(noisy) if condition.observed is None else condition.observed)
            features.append(unseen if condition.view is None else fold(condition.view, VIEW_SUBDIVISION))
        folded = fold(jnp.concatenate(features, axis=-1), self.spec.patch)
        # Rotary positions are relative. Absolute ones help, since tiles are centred on a lane.
        place = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in folded.shape[1:3]), indexing="ij"), -1)
        return jnp.concatenate([folded, jnp.broadcast_to(place, (batch, *place.shape))], axis=-1)
