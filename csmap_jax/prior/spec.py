"""What a prior is made of. Frozen and hashable, so that specs can be static under `jit`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from csmap_jax.errors import CsmapError

PREDICTIONS = ("noise", "sample", "v")


@dataclass(frozen=True)
class TileSpec:
    shape: tuple[int, int]  # cells along and across the road
    cell: float  # metres
    classes: tuple[str, ...]
    filled: tuple[str, ...]  # the classes that are areas, not lines
    line_sigma: float  # metres: the width of a line's Gaussian profile

    @property
    def size(self) -> tuple[float, float]:
        return self.shape[0] * self.cell, self.shape[1] * self.cell


@dataclass(frozen=True)
class AutoencoderSpec:
    patch: int  # cells folded into channels before the first convolution
    widths: tuple[int, ...]  # one a level; each further level halves the resolution
    encoder_blocks: int
    decoder_blocks: int
    channels: int
    light: bool  # per-cell norms and MLPs in place of group norms, second 3x3 kernels and attention

    @property
    def stride(self) -> int:
        return self.patch * 2 ** (len(self.widths) - 1)


@dataclass(frozen=True)
class DenoiserSpec:
    patch: int
    width: int
    depth: int
    heads: int
    mlp_width: int
    time_width: int
    observations: bool  # whether a partial, noisy map is a condition
    locality: bool  # whether attention starts with a learnt preference for near tokens along the road
    bev_channels: int  # 0 for no BEV condition


@dataclass(frozen=True)
class ScheduleSpec:
    steps: int
    beta_start: float
    beta_end: float
    prediction: str


@dataclass(frozen=True)
class PriorSpec:
    tile: TileSpec
    autoencoder: AutoencoderSpec
    denoiser: DenoiserSpec
    schedule: ScheduleSpec

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "PriorSpec":
        """From a config's `prior` section, or the same section of a stored prior."""

        def fields(name: str) -> dict[str, Any]:
            return {key: tuple(v) if isinstance(v, list) else v for key, v in values[name].items()}

        return cls(
            TileSpec(**fields("tile")),
            AutoencoderSpec(**fields("autoencoder")),
            DenoiserSpec(**fields("denoiser")),
            ScheduleSpec(**fields("schedule")),
        )

    @property
    def latent_shape(self) -> tuple[int, int, int]:
        (height, width), stride = self.tile.shape, self.autoencoder.stride
        return height // stride, width // stride, self.autoencoder.channels

    def __post_init__(self) -> None:
        tile, coder, denoiser = self.tile, self.autoencoder, self.denoiser
        sizes = (*tile.shape, tile.cell, tile.line_sigma, coder.patch, *coder.widths, coder.channels)
        sizes += (denoiser.patch, denoiser.width, denoiser.depth, denoiser.heads, self.schedule.steps)
        if len(tile.shape) != 2 or not coder.widths or not tile.classes or not all(s > 0 for s in sizes):
            raise CsmapError("a prior needs a two-sided tile, a class, a level, and sizes above zero")
        token = coder.stride * denoiser.patch
        if tile.shape[0] % token or tile.shape[1] % token:
            raise CsmapError(f"prior.tile.shape {tile.shape} is not a multiple of a token's {token} cells")
        if not set(tile.filled) <= set(tile.classes):
            raise CsmapError(f"prior.tile.filled {tile.filled} is not among the classes {tile.classes}")
        if denoiser.width % (4 * denoiser.heads):
            raise CsmapError("prior.denoiser.width must be a multiple of 4 x heads, for rotary positions")
        if self.schedule.prediction not in PREDICTIONS:
            raise CsmapError(f"prior.schedule.prediction must be one of {', '.join(PREDICTIONS)}")
