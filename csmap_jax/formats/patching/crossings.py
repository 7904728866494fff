"""Crossings are edited by `ways`."""

from csmap_jax.formats.patching.ways import add, plan_move, remove  # noqa: F401
