"""The data and settings of `shipped`, the prior of version 0.1.0. See the model card.

    csmap train --config=configs/prior_shipped.py --workdir=runs/shipped

`configs/prior_shipped.py:FOLDER` names another place for the public maps.
"""

from ml_collections import ConfigDict

from csmap_jax.config.training import default_config


def get_config(data: str = "../shared/data") -> ConfigDict:
    config = default_config()
    config.data.sources = (f"{data}/nuscenes/prior", f"{data}/av2", "towns:8")
    config.data.weights = (0.68, 0.17, 0.15)
    config.data.held_out = ("boston-seaport:1120,850,1460,1200",)
    config.data.validation_share = 0.0
    config.denoiser.accumulation = 6
    config.denoiser.weight_decay = 0.05
    areas = ("val", "train/holland-north", "train/queenstown-south")
    config.data.evaluation_areas = tuple(f"{data}/nuscenes/{area}" for area in areas)
    return config
