"""Fine-tunes the default prior's denoiser on your own HD maps.

csmap train MAPS --config=configs/prior_finetune.py --workdir=runs/finetune
"""

from ml_collections import ConfigDict

from csmap_jax.config.training import finetune_config


def get_config() -> ConfigDict:
    return finetune_config()
