"""Moved to `geometry.lattice`."""

from csmap_jax.geometry.lattice import Lattice, Square

__all__ = ["Lattice", "Square"]
