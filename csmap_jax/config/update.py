"""Settings of updating a base map."""

from csmap_jax.config.schema import Section


class UpdateSettings(Section):
    """Updating a base map."""
