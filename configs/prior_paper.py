"""The paper's nuScenes model: 256 x 256 x 3 tiles, width 384, depth 16. It has not been trained.

csmap train MAPS --config=configs/prior_paper.py --workdir=runs/paper
"""

from ml_collections import ConfigDict

from csmap_jax.config.training import paper_config


def get_config() -> ConfigDict:
    return paper_config()
