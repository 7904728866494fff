from csmap_jax.runtime import keep_freed_memory

__all__ = ["keep_freed_memory"]
