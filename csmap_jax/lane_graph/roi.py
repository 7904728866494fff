from csmap_jax.lane_graph.curves import inside_parts

__all__ = ["inside_parts"]
