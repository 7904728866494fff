from csmap_jax.config.lanes import LaneGraphSettings

__all__ = ["LaneGraphSettings"]
