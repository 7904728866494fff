"""A model that trains in seconds on a procedural town, for trying things out.

csmap train --config=configs/prior_tiny.py --workdir=runs/tiny
"""

from ml_collections import ConfigDict

from csmap_jax.config.training import tiny_config


def get_config() -> ConfigDict:
    return tiny_config()
