"""A small camera model, which one CPU core trains on simulated images in under an hour.

csmap train --config=configs/prior_camera.py --workdir=runs/camera
"""

from ml_collections import ConfigDict

from csmap_jax.config.training import camera_config


def get_config() -> ConfigDict:
    return camera_config()
