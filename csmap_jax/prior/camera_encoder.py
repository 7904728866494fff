"""The Lift-Splat-Shoot encoder: calibrated images to bird's-eye-view (BEV) features on the latent grid."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from csmap_jax.camera.splat import Cameras, pillars, project, sample, splat
from csmap_jax.config.prior import PriorSpec
from csmap_jax.prior.backbones import Residual, ResNet18, Small
from csmap_jax.prior.layers import Conv, Dense, fold, rms_norm, unfold

_MEAN, _SPREAD = np.array([[123.7, 116.3, 103.5], [58.4, 57.1, 57.4]], np.float32)  # ImageNet's
_EMPTY_LOGIT = -3.0
_COLOUR_SUBDIVISION = 2  # Paint is narrower than a cell.


def normalised(colours: Array) -> Array:
    """RGB values from 0 to 255, as ImageNet backbones expect them."""
    mean, spread = (np.expand_dims(value, tuple(range(colours.ndim - 1))) for value in (_MEAN, _SPREAD))
    return (colours - mean) / spread


class CameraEncoder(nnx.Module):
    """An image backbone, a depth distribution, the splat, and a small U-Net over the tile."""

    def __init__(self, spec: PriorSpec, *, mixed: bool, rngs: nnx.Rngs):
        camera, self.spec = spec.camera, spec
        backbone = ResNet18 if camera.backbone == "resnet18" else Small
        self.backbone = backbone(camera.width, mixed=mixed, rngs=rngs)
        self.lift = Dense(camera.width, camera.channels + camera.depths, mixed=mixed, rngs=rngs)
        widths = [camera.width * 2**level for level in range(spec.autoencoder.stride.bit_length() - 1)]
        inputs = [camera.channels + 3 * _COLOUR_SUBDIVISION**2 + 1, *widths]

        def blocks(width: int, count: int) -> nnx.Sequential:
            return nnx.Sequential(*(Residual(width, mixed=mixed, rngs=rngs) for _ in range(count)))

        self.shrink = nnx.List(
            [Dense(4 * a, b, mixed=mixed, rngs=rngs) for a, b in zip(inputs, widths, strict=False)]
        )
        self.down = nnx.List([blocks(width, 2 if level else 1) for level, width in enumerate(widths)])
        self.grow = nnx.List([Dense(2 * width, 4 * width, mixed=mixed, rngs=rngs) for width in widths[:-1]])
        self.up = nnx.List([blocks(width, 1) for width in widths[:-1]])
        self.features = Dense(widths[-1], spec.denoiser.bev_channels, mixed=mixed, rngs=rngs)
        self.raster = Conv(widths[0], 4 * len(spec.tile.classes), mixed=mixed, rngs=rngs)

    def __call__(
        self, cameras: Cameras
    ) -> tuple[Float[Array, "batch h w bev_channels"], Float[Array, "batch H W classes"]]:
        """The BEV features, which are zeros where no camera is present, and logits of the tile."""
        x, skips = self.lifted(cameras), []
        for shrink, down in zip(self.shrink, self.down, strict=True):
            skips.append(x := down(shrink(fold(x, 2))))
        features = self.features(rms_norm(x)) * jnp.any(cameras.present, axis=1)[:, None, None, None]
        for level in reversed(range(len(self.up))):
            x = self.up[level](skips[level] + unfold(self.grow[level](rms_norm(x)), 2))
        return features, unfold(self.raster(nnx.relu(rms_norm(x))), 2) + _EMPTY_LOGIT

    def lifted(self, cameras: Cameras) -> Float[Array, "batch H W channels"]:
        """For each cell: the splatted features, the colours that flat ground would have, and if it is seen.

        The colours keep a line's exact position, which features at an eighth of the resolution lose.
        """
        camera, tile, fine = self.spec.camera, self.spec.tile, _COLOUR_SUBDIVISION
        images = jnp.asarray(cameras.images)
        maps = self.backbone(normalised(images.reshape(-1, *images.shape[2:])))
        maps = self.lift(nnx.relu(rms_norm(maps))).reshape(*images.shape[:2], *maps.shape[1:3], -1)
        fine_shape = tuple(fine * side for side in tile.shape)

        def frame(own: Cameras, lifted: Array) -> tuple[Array, Array, Array]:
            features, logits = jnp.split(lifted, [camera.channels], axis=-1)
            sight = project(own, pillars(tile.shape, tile.cell, camera.heights), camera.views)
            # A uniform depth distribution then leaves the features at about unit size.
            cells = splat(features, jax.nn.softmax(logits), sight, tile.shape) * camera.depths**0.5
            ground = project(own, pillars(fine_shape, tile.cell / fine, [0.0]), camera.views)
            colours = (normalised(sample(own.images, ground)) * ground.weight[..., None]).sum(axis=0)
            seen = sight.weight.reshape(-1, *tile.shape, 1).max(axis=0) > 0
            return cells, colours.reshape(*fine_shape, 3), seen

        cells, colours, seen = jax.vmap(frame)(cameras, maps)
        return jnp.concatenate([cells, fold(colours, fine), seen], axis=-1)
