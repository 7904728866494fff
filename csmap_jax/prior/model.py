"""The prior as one Flax module. It is a pytree, so it passes through `jit`, `vmap` and `grad`."""

from collections.abc import Mapping
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int

from csmap_jax.camera.splat import Cameras
from csmap_jax.config.prior import PriorSpec
from csmap_jax.errors import CsmapError
from csmap_jax.prior import schedule
from csmap_jax.prior.autoencoder import Autoencoder
from csmap_jax.prior.camera_encoder import CameraEncoder
from csmap_jax.prior.dit import VIEW_CHANNELS, VIEW_SUBDIVISION, Condition, DiT
from csmap_jax.prior.layers import unfold
from csmap_jax.prior.samplers import PredictClean

Tiles = Float[Array, "batch H W classes"]
Latents = Float[Array, "batch h w channels"]
Weights = dict[str, Array]
M = TypeVar("M", bound=nnx.Module)


class Prior(nnx.Module):
    """The autoencoder, the denoiser and any camera encoder. With `mixed`, products take bfloat16 inputs."""

    def __init__(self, spec: PriorSpec, *, rngs: nnx.Rngs, mixed: bool = False):
        self.spec = spec
        # Older JAX, such as Colab's, cannot run every bfloat16 product on a CPU.
        mixed = mixed and (jax.__version_info__ >= (0, 10) or jax.default_backend() != "cpu")
        self.autoencoder = Autoencoder(spec.autoencoder, len(spec.tile.classes), mixed=mixed, rngs=rngs)
        values = len(spec.tile.classes) * spec.autoencoder.stride**2
        self.denoiser = DiT(spec.denoiser, spec.autoencoder.channels, mixed=mixed, rngs=rngs, values=values)
        self.camera = CameraEncoder(spec, mixed=mixed, rngs=rngs) if spec.camera else None
        # Measured after the autoencoder is trained, so that the denoiser sees unit variance.
        self.latent_scale = nnx.Variable(jnp.ones(()))

    def encode(self, tiles: Tiles) -> Latents:
        """The paper's E: the posterior mean of rasters in [0, 1], scaled to unit variance."""
        chex.assert_shape(tiles, (None, None, None, len(self.spec.tile.classes)))
        return self.autoencoder.encode(tiles)[0] / self.latent_scale[...]

    def decode(self, latents: Latents) -> Tiles:
        """The paper's D: each cell's probability of each class."""
        chex.assert_shape(latents, (None, None, None, self.spec.autoencoder.channels))
        return jax.nn.sigmoid(self.autoencoder.decode(latents * self.latent_scale[...]))

    def encode_sd_map(self, skeleton: Float[Array, "batch H W"]) -> Latents:
        """`Condition.sd_map` from a raster of road centre lines, drawn in every class as in the paper.

        An empty raster gives zeros, which means no SD map.
        """
        latents = self.encode(jnp.repeat(skeleton[..., None], len(self.spec.tile.classes), axis=-1))
        return latents * (skeleton.max(axis=(1, 2)) > 0)[:, None, None, None]

    def encode_observed(self, tiles: Tiles, view: Float[Array, "batch rows columns 2"]) -> Latents:
        """`Condition.observed` from a raster of the observed map. An empty `view` gives zeros."""
        return self.encode(tiles) * (view.max(axis=(1, 2, 3)) > 0)[:, None, None, None]

    def with_cameras(self, condition: Condition, cameras: Cameras) -> tuple[Condition, Tiles]:
        """`condition` with the images' BEV features added, and the camera encoder's own logits of the tile.

        A denoiser that takes an observed map is also given that tile as one, wherever a camera is present.
        """
        if self.camera is None:
            raise CsmapError("this prior has no camera encoder: it was trained without prior.camera.backbone")
        bev, logits = self.camera(cameras)
        if not self.spec.denoiser.observations:
            return condition._replace(bev=bev), logits
        batch, height, width, _ = bev.shape
        everywhere = jnp.ones((batch, VIEW_SUBDIVISION * height, VIEW_SUBDIVISION * width, VIEW_CHANNELS))
        seen = jax.lax.stop_gradient(self.encode(jax.nn.sigmoid(logits))), everywhere
        observed, view = (
            jnp.where(jnp.any(cameras.present, axis=1)[:, None, None, None], new, 0 if old is None else old)
            for new, old in zip(seen, (condition.observed, condition.view), strict=True)
        )
        return Condition(condition.sd_map, observed, view, bev), logits

    def expected_tile(self, noisy: Latents, timestep: Int[Array, "batch"], condition: Condition) -> Tiles:
        """Each cell's probability of each class, given a noisy latent and the condition.

        At the last timestep it estimates the mean of all maps that fit the condition. It needs a raster head.
        """
        logits = self.denoiser.outputs(noisy, timestep.astype(jnp.float32), condition)[1]
        if logits is None:
            raise CsmapError("this prior was trained without prior.denoiser.raster_head")
        return jax.nn.sigmoid(unfold(logits, self.spec.autoencoder.stride))

    def clean_predictor(
        self,
        condition: Condition | None = None,
        sd_guidance: Float[Array, ""] | float = 1.0,
        attention_guidance: float = 0.0,
    ) -> PredictClean:
        """The function that a `Sampler` integrates.

        `sd_guidance` is the weight of classifier-free guidance by the SD map: above 1, samples follow the map
        more closely. It may be traced. `attention_guidance` is the weight of perturbed-attention guidance
        (Ahn et al., 2024), which joins strokes into whole roads. Each costs one more denoiser call if given.
        """
        given = condition or Condition()

        def predict(noisy: Latents, timestep: Int[Array, "batch"]) -> Latents:
            time = timestep.astype(jnp.float32)
            output = unguided = self.denoiser(noisy, time, given)
            if isinstance(sd_guidance, jax.Array) or sd_guidance != 1:
                plain = self.denoiser(noisy, time, given._replace(sd_map=None))
                output = plain + sd_guidance * (output - plain)
            if attention_guidance:
                perturbed = self.denoiser.outputs(noisy, time, given, perturbed=True)[0]
                output += attention_guidance * (unguided - perturbed)
            return schedule.to_clean(self.spec.schedule, output, noisy, timestep)

        return predict


def untrained_prior(spec: PriorSpec, seed: int = 0, *, mixed: bool = False) -> Prior:
    # Threefry compiles slowly for so many shapes.
    rngs = nnx.Rngs(params=jax.random.key(seed, impl="rbg"))
    return Prior(spec, rngs=rngs, mixed=mixed)


def empty_prior(spec: PriorSpec, *, mixed: bool = False) -> Prior:
    """The structure alone, to be filled by `with_weights`."""
    # That stream tells the layers to draw no weights, since tracing the draws would take a second.
    return nnx.eval_shape(lambda: Prior(spec, rngs=nnx.Rngs(0, shapes_only=0), mixed=mixed))


def weights_of(module: nnx.Module) -> Weights:
    return {_name(path): _value(variable) for path, variable in nnx.to_flat_state(nnx.state(module))}


def with_weights(module: M, weights: Mapping[str, Array]) -> M:
    """A copy of `module` with these of its weights replaced."""
    graph, state = nnx.split(module)
    return nnx.merge(
        graph, nnx.map_state(lambda path, v: v.replace(weights.get(_name(path), _value(v))), state)
    )


def _value(variable: nnx.Variable) -> Array:
    """Flax 0.12.0, the last that runs on Colab's JAX, has no `get_value`."""
    return jax.tree.leaves(variable)[0]


def _name(path: tuple[object, ...]) -> str:
    return "/".join(map(str, path))
