from csmap_jax.pipelines.run import Request

__all__ = ["Request"]
