"""Moved back into the package."""

from csmap_jax.evaluation.map_scores import score_detector  # noqa: F401
