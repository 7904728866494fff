"""The paper's large model: 272 x 160 x 6 tiles, width 512, depth 24. It has not been trained.

csmap train MAPS --config=configs/prior_paper_large.py --workdir=runs/paper_large
"""

from ml_collections import ConfigDict

from csmap_jax.config.training import paper_large_config


def get_config() -> ConfigDict:
    return paper_large_config()
