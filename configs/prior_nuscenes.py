"""Fine-tunes the `open` prior into the `nuscenes` one, which is for non-commercial use.

    csmap train --config=configs/prior_nuscenes.py:FOLDER --workdir=runs/nuscenes

FOLDER holds nuScenes' maps without the evaluation areas in `nuscenes/prior/`, and Argoverse 2's in `av2/`.
"""

from ml_collections import ConfigDict

from csmap_jax.config.training import default_config


def get_config(data: str = "../shared/data") -> ConfigDict:
    config = default_config()
    config.start_from = "open"
    config.data.sources, config.data.weights = (f"{data}/nuscenes/prior", f"{data}/av2"), (0.82, 0.18)
    config.data.held_out, config.data.validation_share = ("boston-seaport:1120,850,1460,1200",), 0.0
    areas = ("val", "train/holland-north", "train/queenstown-south")
    config.data.evaluation_areas = tuple(f"{data}/nuscenes/{area}" for area in areas)
    config.autoencoder.steps = 0
    config.denoiser.update(steps=150, batch_size=64, accumulation=8, ema=0.95)
    config.denoiser.update(learning_rate=5e-4, warmup_steps=10, decay_share=0.7)
    config.denoiser.update(sd_dropout=0.8, observation_dropout=0.25, pure_noise_share=0.5)
    config.checkpoint_every = 50
    return config
