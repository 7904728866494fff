"""Settings of the lane graph."""

from csmap_jax.config.schema import Section


class LaneGraphSettings(Section):
    """The lane graph."""
