"""Trains the `open` prior from scratch, on maps that allow commercial use.

    csmap train --config=configs/prior_open.py:FOLDER --workdir=runs/open

FOLDER holds Berlin-Neukoelln (OpenStreetMap contributors and Geoportal Berlin, ODbL) and CARLA's towns (MIT)
in `open/`, and Lanelet2 maps (MIT, BSD-3-Clause and Apache-2.0) in `lanelet2/`.
"""

from ml_collections import ConfigDict

from csmap_jax.config.training import default_config

# Each town's share follows the variety of its roads. Towns 1, 2 and 15 have no crosswalks.
_CARLA = {"01": 1, "02": 1, "03": 4, "04": 2, "05": 4, "06": 2, "07": 2, "10HD": 2, "15": 2}


def get_config(data: str = "../shared/data") -> ConfigDict:
    config = default_config()
    shares = {
        f"{data}/open/berlin-neukoelln.geojson": 44,
        **{f"{data}/open/Town{name}.xodr.gz": share for name, share in _CARLA.items()},
        f"{data}/lanelet2": 6,  # little of each tile is known ground
        "varied-towns:120": 24,
        "towns:8": 6,
    }
    config.data.sources, config.data.weights = tuple(shares), tuple(map(float, shares.values()))
    config.data.validation_share = 0.03
    config.autoencoder.steps, config.autoencoder.decay_share = 4000, 0.6
    config.autoencoder.sharpening_steps = 500
    config.prior.denoiser.update(width=256, activation="relu2", raster_head=True)
    config.denoiser.update(steps=4100, batch_size=64, accumulation=16, decay_share=0.2)
    config.denoiser.update(sd_dropout=0.8, observation_dropout=0.25, pure_noise_share=0.4)
    config.checkpoint_every = 50
    return config
