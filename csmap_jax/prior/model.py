"""The prior as one Flax module. It is a pytree, so it passes through `jit`, `vmap` and `grad`."""

from collections.abc import Mapping
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int

from csmap_jax.prior import schedule
from csmap_jax.prior.autoencoder import Autoencoder
from csmap_jax.prior.dit import Condition, DiT
from csmap_jax.prior.samplers import PredictClean
from csmap_jax.prior.spec import PriorSpec

Tiles = Float[Array, "batch H W classes"]
Latents = Float[Array, "batch h w channels"]
Weights = dict[str, Array]
M = TypeVar("M", bound=nnx.Module)


class Prior(nnx.Module):
    def __init__(self, spec: PriorSpec, *, rngs: nnx.Rngs, mixed: bool = False):
        self.spec = spec
        self.autoencoder = Autoencoder(spec.autoencoder, len(spec.tile.classes), mixed=mixed, rngs=rngs)
        self.denoiser = DiT(spec.denoiser, spec.autoencoder.channels, mixed=mixed, rngs=rngs)
        # Measured after the autoencoder is trained, so that the denoiser sees unit variance.
        self.latent_scale = nnx.Variable(jnp.ones(()))

    def encode(self, tiles: Tiles) -> Latents:
        chex.assert_shape(tiles, (None, None, None, len(self.spec.tile.classes)))
        return self.autoencoder.encode(tiles)[0] / self.latent_scale[...]

    def decode(self, latents: Latents) -> Tiles:
        chex.assert_shape(latents, (None, None, None, self.spec.autoencoder.channels))
        return jax.nn.sigmoid(self.autoencoder.decode(latents * self.latent_scale[...]))

    def encode_sd_map(self, skeleton: Float[Array, "batch H W"]) -> Latents:
        """The skeleton is drawn in every class, as in the paper. An empty one gives zeros."""
        latents = self.encode(jnp.repeat(skeleton[..., None], len(self.spec.tile.classes), axis=-1))
        return latents * (skeleton.max(axis=(1, 2)) > 0)[:, None, None, None]

    def encode_observed(self, tiles: Tiles, view: Float[Array, "batch 2*h 2*w 2"]) -> Latents:
        """A tile that nobody saw gives zeros."""
        return self.encode(tiles) * (view.max(axis=(1, 2, 3)) > 0)[:, None, None, None]

    def clean_predictor(self, condition: Condition | None = None, sd_guidance: float = 1.0) -> PredictClean:
        """The function that a `Sampler` integrates.

        An `sd_guidance` above 1 follows the SD map more closely, at twice the cost.
        """
        given = condition or Condition()

        def predict(noisy: Latents, timestep: Int[Array, "batch"]) -> Latents:
            output = self.denoiser(noisy, timestep.astype(jnp.float32), given)
            if sd_guidance != 1:
                plain = self.denoiser(noisy, timestep.astype(jnp.float32), given._replace(sd_map=None))
                output = plain + sd_guidance * (output - plain)
            return schedule.to_clean(self.spec.schedule, output, noisy, timestep)

        return predict


def untrained_prior(spec: PriorSpec, seed: int = 0, *, mixed: bool = False) -> Prior:
    # Threefry compiles slowly for so many shapes.
    rngs = nnx.Rngs(params=jax.random.key(seed, impl="rbg"))
    return Prior(spec, rngs=rngs, mixed=mixed)


def empty_prior(spec: PriorSpec, *, mixed: bool = False) -> Prior:
    """The structure alone, to be filled by `with_weights`."""
    return nnx.eval_shape(lambda: untrained_prior(spec, mixed=mixed))


def weights_of(module: nnx.Module) -> Weights:
    return {_name(path): variable.get_value() for path, variable in nnx.to_flat_state(nnx.state(module))}


def with_weights(module: M, weights: Mapping[str, Array]) -> M:
    """A copy of `module` with these of its weights replaced."""
    graph, state = nnx.split(module)
    return nnx.merge(
        graph, nnx.map_state(lambda path, v: v.replace(weights.get(_name(path), v.get_value())), state)
    )


def _name(path: tuple[object, ...]) -> str:
    return "/".join(map(str, path))
