"""The first release's path to `training.tiles.cutting`."""

from csmap_jax.training.tiles.cutting import VectorTile, cut_tiles

__all__ = ["VectorTile", "cut_tiles"]
