"""The paper's large model with a ResNet-18 camera encoder. It has not been trained.

csmap train MAPS --config=configs/prior_camera_paper.py --config.data.cameras=NUSCENES_DIR --workdir=DIR
"""

from ml_collections import ConfigDict

from csmap_jax.config.training import camera_paper_config


def get_config() -> ConfigDict:
    return camera_paper_config()
