"""Prints the page `settings.md`."""

from csmap_jax.config.reference import as_markdown

print(as_markdown().rstrip())
