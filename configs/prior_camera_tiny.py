"""A camera model that trains in seconds on simulated images, for trying things out.

csmap train --config=configs/prior_camera_tiny.py --workdir=runs/camera_tiny
"""

from ml_collections import ConfigDict

from csmap_jax.config.training import camera_tiny_config


def get_config() -> ConfigDict:
    return camera_tiny_config()
