"""The largest `open` prior whose weights stay under 25 MB, sized for 20 minutes on one H100-class GPU.

Prepare the tiles where the maps are, then train where the GPU is. `--minutes` lets a job be split.

    csmap train --config=configs/prior_open_large.py:FOLDER --workdir=runs/tiles --minutes=0
    csmap train runs/tiles/tiles.npz --config=configs/prior_open_large.py --workdir=runs/large --minutes=9

The number of steps is an estimate, since no GPU has run it. If the log's `tiles_per_second` is far from
8,000, change `denoiser.steps` before the decay begins.
"""

import runpy
from pathlib import Path

from ml_collections import ConfigDict


def get_config(data: str = "../shared/data") -> ConfigDict:
    config = runpy.run_path(str(Path(__file__).with_name("prior_open.py")))["get_config"](data)
    config.data.spacing = 20.0
    config.autoencoder_from, config.autoencoder.steps, config.autoencoder.sharpening_steps = "open", 0, 0
    config.prior.denoiser.update(width=320, depth=10, heads=5, mlp_width=832)
    config.denoiser.update(steps=14_000, batch_size=512, accumulation=1, learning_rate=1.5e-3, ema=0.999)
    config.denoiser.update(warmup_steps=200, decay_share=0.4, observation_dropout=0.45, pure_noise_share=0.5)
    config.update(log_every=200, validate_every=3500, validation_examples=512, checkpoint_every=3500)
    return config
