"""The architecture of a prior. It is stored with the weights, and is static under `jit`."""

from collections.abc import Mapping
from typing import Any, Literal

from csmap_jax.config.schema import BadSetting, Section, setting
from csmap_jax.records.schema import DEFAULT_SCHEMA, Kind, Schema

_COUNT = (1, 1e6)
_LENGTH = (1e-3, 1e3)


class TileSpec(Section):
    """The raster that the prior models. Its long side runs along the road."""

    shape: tuple[int, ...] = setting((192, 96), "Cells along and across the road.", within=_COUNT)
    cell: float = setting(0.5, "Side of a cell, in metres.", within=_LENGTH)
    classes: tuple[str, ...] = setting(DEFAULT_SCHEMA.names, "The map classes, one channel each.")
    filled: tuple[str, ...] = setting((), "The classes that are drawn as areas, not lines.")
    line_sigma: float = setting(0.5, "Sigma of a line's Gaussian profile, in metres.", within=_LENGTH)

    @property
    def size(self) -> tuple[float, float]:
        """Length and width in metres."""
        return self.shape[0] * self.cell, self.shape[1] * self.cell

    @property
    def schema(self) -> Schema:
        """The classes as they are drawn: a ring that is not `filled` is an outline."""

        def kind(name: str) -> Kind:
            if name in self.filled:
                return "area"
            return "line" if DEFAULT_SCHEMA.kind(name) == "line" else "outline"

        return Schema(self.classes, tuple(map(kind, self.classes)))

    def check(self) -> None:
        if len(self.shape) != 2:
            raise BadSetting("shape", f"two numbers, not {self.shape}")
        if not self.classes:
            raise BadSetting("classes", "at least one name")
        if len(set(self.classes)) < len(self.classes):
            raise BadSetting("classes", f"distinct names, not {self.classes}")
        if not set(self.filled) <= set(self.classes):
            raise BadSetting("filled", f"among the classes {self.classes}, not {self.filled}")


class AutoencoderSpec(Section):
    """The paper's encoder E and decoder D."""

    patch: int = setting(8, "Side of the blocks of cells that are folded into channels first.", within=_COUNT)
    widths: tuple[int, ...] = setting(
        (96,), "Channels of each level. Each further level halves the resolution.", within=_COUNT
    )
    encoder_blocks: int = setting(2, "Blocks in each level of the encoder.", within=(0, 1e3))
    decoder_blocks: int = setting(3, "Blocks in each level of the decoder.", within=(0, 1e3))
    channels: int = setting(8, "Channels of the latent.", within=_COUNT)
    light: bool = setting(True, "Use per-cell norms and MLPs, not Stable Diffusion's blocks and attention.")

    @property
    def stride(self) -> int:
        """Tile cells along the side of one latent cell."""
        return self.patch * 2 ** (len(self.widths) - 1)

    def check(self) -> None:
        if not self.widths:
            raise BadSetting("widths", "at least one number")


class DenoiserSpec(Section):
    """The diffusion transformer."""

    patch: int = setting(2, "Latent cells along the side of a token.", within=_COUNT)
    width: int = setting(192, "Channels of a token.", within=_COUNT)
    depth: int = setting(8, "Transformer blocks.", within=_COUNT)
    heads: int = setting(4, "Attention heads.", within=_COUNT)
    mlp_width: int = setting(512, "Hidden channels of each MLP.", within=_COUNT)
    time_width: int = setting(64, "Channels of the timestep embedding.", within=_COUNT)
    observations: bool = setting(True, "Take a partial, noisy map and its view as a condition.")
    locality: bool = setting(True, "Add a learnt attention bias toward nearby tokens.")
    bev_channels: int = setting(0, "Channels of a BEV feature condition. 0 for none.", within=(0, 1e6))
    activation: Literal["silu", "relu2"] = setting(
        "silu", "Of the MLPs. The squared ReLU is faster on a CPU."
    )
    raster_head: bool = setting(False, "Also predict each cell's probability of each class.")

    def check(self) -> None:
        if self.width % (4 * self.heads):
            raise BadSetting("width", "a multiple of 4 x heads, for rotary positions")


class CameraSpec(Section):
    """The Lift-Splat-Shoot encoder, which gives the denoiser its BEV condition."""

    backbone: Literal["none", "small", "resnet18"] = setting("none", "The image backbone, if there is one.")
    image: tuple[int, ...] = setting(
        (128, 384), "Height and width. Images are scaled to the width, and cropped at the top.", within=_COUNT
    )
    count: int = setting(6, "The most cameras in a training example.", within=(1, 64))
    width: int = setting(
        32, "Channels of the image features, and of the U-Net's finest level.", within=_COUNT
    )
    channels: int = setting(12, "Channels that are lifted into the tile.", within=_COUNT)
    depths: int = setting(12, "Depth bins, spaced geometrically from 1 to 80 m.", within=(2, 1e3))
    heights: tuple[float, ...] = setting(
        (0.0,), "The points of each cell's pillar, in metres above the ground.", within=(-100, 100)
    )
    views: int = setting(1, "The most cameras that are averaged at one point.", within=(1, 64))

    def __bool__(self) -> bool:
        return self.backbone != "none"

    def check(self) -> None:
        if len(self.image) != 2 or any(side % 8 for side in self.image):
            raise BadSetting("image", f"two multiples of 8, not {self.image}")
        if not self.heights:
            raise BadSetting("heights", "at least one number")


class ScheduleSpec(Section):
    """The scaled-linear noise schedule."""

    steps: int = setting(1000, "Diffusion timesteps T.", within=_COUNT)
    beta_start: float = setting(8.5e-4, "Beta of the first timestep.", within=(0, 1))
    beta_end: float = setting(2e-2, "Beta of the last timestep.", within=(0, 1))
    prediction: Literal["noise", "sample", "v"] = setting("v", "What the denoiser predicts.")


class PriorSpec(Section):
    """A whole prior."""

    tile: TileSpec = TileSpec()
    autoencoder: AutoencoderSpec = AutoencoderSpec()
    denoiser: DenoiserSpec = DenoiserSpec()
    schedule: ScheduleSpec = ScheduleSpec()
    camera: CameraSpec = CameraSpec()

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "PriorSpec":
        """From the `prior` group of a training config or of `prior.json`."""
        return cls.of(values, "prior.")

    @property
    def latent_shape(self) -> tuple[int, int, int]:
        (height, width), stride = self.tile.shape, self.autoencoder.stride
        return height // stride, width // stride, self.autoencoder.channels

    def check(self) -> None:
        token = self.autoencoder.stride * self.denoiser.patch
        if any(side % token for side in self.tile.shape):
            raise BadSetting("tile.shape", f"a multiple of a token's {token} cells, not {self.tile.shape}")
        if self.camera and not self.denoiser.bev_channels:
            raise BadSetting("denoiser.bev_channels", "at least 1 for a model with a camera backbone")
        if self.camera and (self.autoencoder.stride == 1 or self.autoencoder.stride.bit_count() > 1):
            raise BadSetting("autoencoder.patch", "a power of 2 for a model with a camera backbone")
