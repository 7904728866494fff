"""Moved to text.py."""

from csmap_jax.formats.parsing.text import read_json

__all__ = ["read_json"]
