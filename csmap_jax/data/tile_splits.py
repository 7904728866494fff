"""The first release's path to `training.tiles.splits`."""

from csmap_jax.training.tiles.splits import known_area

__all__ = ["known_area"]
