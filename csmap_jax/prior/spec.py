"""The architecture of a prior, which is declared with the other settings."""

from csmap_jax.config.prior import AutoencoderSpec, DenoiserSpec, PriorSpec, ScheduleSpec, TileSpec

__all__ = ["AutoencoderSpec", "DenoiserSpec", "PriorSpec", "ScheduleSpec", "TileSpec"]
