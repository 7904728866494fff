"""Settings of pose alignment."""

from csmap_jax.config.schema import Section


class AlignmentSettings(Section):
    """Pose alignment."""
