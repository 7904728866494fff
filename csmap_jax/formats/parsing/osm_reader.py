"""`read_osm` has moved to `osm`."""

from csmap_jax.formats.parsing.osm import read_osm

__all__ = ["read_osm"]
