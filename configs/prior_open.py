"""Trains the `open` prior from scratch, on maps that allow commercial use.

    csmap train --config=configs/prior_open.py:FOLDER --workdir=runs/open

FOLDER holds Berlin-Neukoelln (OpenStreetMap contributors and Geoportal Berlin, ODbL) and CARLA's towns (MIT)
in `open/`, and Lanelet2 maps (MIT, BSD-3-Clause and Apache-2.0) in `lanelet2/`.
"""

from ml_collections import ConfigDict

from csmap_jax.config.training import default_config

# Towns 1, 2 and 15 have no crosswalks, and make the prior worse on real streets.
_CARLA = {"01": 0.25, "02": 0.25, "03": 3, "04": 1.5, "05": 3, "06": 1.5, "07": 1.5, "10HD": 1.5, "15": 0.5}


def get_config(data: str = "../shared/data") -> ConfigDict:
    config = default_config()
    shares = {
        f"{data}/open/berlin-neukoelln.geojson": 34,
        **{f"{data}/open/Town{name}.xodr.gz": share for name, share in _CARLA.items()},
        f"{data}/lanelet2": 6,  # little of each tile is known ground
        "varied-towns:120": 37,
        "towns:8": 10,
    }
    config.data.sources, config.data.weights = tuple(shares), tuple(map(float, shares.values()))
    config.data.validation_share = 0.03
    config.autoencoder.steps, config.autoencoder.decay_share = 4000, 0.6
    config.autoencoder.sharpening_steps = 500
    config.prior.denoiser.update(width=256, activation="relu2", raster_head=True)
    config.denoiser.update(steps=9800, batch_size=128, accumulation=16, learning_rate=1.2e-3, decay_share=0.5)
    config.denoiser.update(sd_dropout=0.85, observation_dropout=0.33, pure_noise_share=0.75)
    config.checkpoint_every = 50
    return config
