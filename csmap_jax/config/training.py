"""Settings of `csmap train`, and its presets. The default has the shipped prior's architecture."""

from ml_collections import ConfigDict

from csmap_jax.config.limits import check_choices, check_ranges
from csmap_jax.config.resolve import ConfigSource, merge, resolve
from csmap_jax.records import CLASSES


def _stage(steps: int, batch_size: int, learning_rate: float) -> dict[str, object]:
    return {
        "steps": steps,  # 0 leaves the network as it is
        "batch_size": batch_size,  # over all devices and hosts
        "accumulation": 1,  # parts that a batch is cut into, to bound memory
        "optimiser": "muon",  # or adamw
        "learning_rate": learning_rate,
        "warmup_steps": 100,
        "decay_share": 0.3,  # the last share of the steps, over which the rate falls linearly
        "weight_decay": 0.02,
        "clip_norm": 1.0,
        "ema": 0.995,
    }


def default_config() -> ConfigDict:
    prior = {
        "tile": {"shape": (192, 96), "cell": 0.5, "classes": CLASSES, "filled": (), "line_sigma": 0.5},
        "autoencoder": {
            "patch": 8,
            "widths": (96,),
            "encoder_blocks": 2,
            "decoder_blocks": 3,
            "channels": 8,
            "light": True,
        },
        "denoiser": {
            "patch": 2,
            "width": 192,
            "depth": 8,
            "heads": 4,
            "mlp_width": 512,
            "time_width": 64,
            "observations": True,
            "locality": True,
            "bev_channels": 0,
        },
        "schedule": {"steps": 1000, "beta_start": 8.5e-4, "beta_end": 2e-2, "prediction": "v"},
    }
    data = {
        "sources": (),  # files or folders of HD maps, or "towns:N"
        "weights": (),  # how often each source is drawn; equally if empty
        "spacing": 10.0,  # metres of lane for each stored tile
        "held_out": (),  # validation boxes, as "city:x0,y0,x1,y1"
        "validation_share": 0.1,  # of each map's 200 m blocks, held out as well
        "evaluation_areas": (),  # maps that no training tile may touch
        "folder": "",  # where TFDS keeps the tiles; WORKDIR/tiles if empty
        "threads": 1,
    }
    return ConfigDict(
        {
            "prior": prior,
            "start_from": "",  # a prior's folder, or "shipped". Its architecture replaces `prior`
            "autoencoder_from": "",  # the same, for its tile and autoencoder alone: the denoiser is new
            "data": data,
            "autoencoder": {
                **_stage(4500, 32, 3e-3),
                "crop": (64, 64),  # cells; empty for whole tiles
                "kl_weight": 0.35,
                "latent_noise": 1.0,  # share of the posterior's spread that the decoder is trained with
                "decoder_only": False,  # keeps the encoder, so that a trained denoiser still fits
            },
            "denoiser": {
                **_stage(20_000, 48, 2e-3),
                "sd_dropout": 0.5,
                "observation_dropout": 0.17,  # these examples teach it to draw a road from nothing
                "noise_skew": 1.5,  # timesteps have density t^(skew - 1); 1 is uniform
            },
            "seed": 0,
            "mixed_precision": True,
            "log_every": 50,
            "validate_every": 500,
            "validation_examples": 192,
            "checkpoint_every": 250,
            "hosts": {
                "automatic": False,  # ask the cluster (a TPU pod, Slurm) for the three below
                "coordinator": "",  # host:port
                "count": 1,
                "index": 0,
            },
        }
    ).lock()


def _changed(config: ConfigDict, changes: dict[str, object]) -> ConfigDict:
    merge(config, changes)
    return config


def finetune_config() -> ConfigDict:
    """Adapts the shipped denoiser to other maps, and keeps its autoencoder."""
    stages = {"autoencoder.steps": 0, "denoiser.steps": 1000, "denoiser.learning_rate": 4e-4}
    return _changed(default_config(), {"start_from": "shipped", **stages})


def paper_config() -> ConfigDict:
    """The paper's nuScenes model. The optimiser and the autoencoder's steps are not stated there."""
    stage = {"steps": 200_000, "batch_size": 192, "optimiser": "adamw", "learning_rate": 1e-4, "ema": 0.9999}
    return _changed(
        default_config(),
        {
            "prior.tile": {"shape": (256, 256), "cell": 100 / 256},
            "prior.autoencoder": {
                "patch": 1,
                "widths": (32, 32, 64, 128, 256),
                "channels": 16,
                "light": False,
            },
            "prior.autoencoder.encoder_blocks": 1,
            "prior.autoencoder.decoder_blocks": 2,
            "prior.denoiser": {"patch": 1, "width": 384, "depth": 16, "heads": 6, "mlp_width": 1536},
            "prior.denoiser.time_width": 384,
            "prior.denoiser.observations": False,
            "prior.denoiser.locality": False,
            "prior.schedule.beta_end": 1.2e-2,
            "prior.schedule.prediction": "noise",
            "autoencoder": {**stage, "crop": (), "kl_weight": 1e-8},
            "denoiser": {**stage, "sd_dropout": 0.2, "noise_skew": 1.0},
        },
    )


def paper_large_config() -> ConfigDict:
    """The paper's model for its proprietary data, with a 17 x 10 latent."""
    filled = ("intersection", "reversal_lane", "road")
    return _changed(
        paper_config(),
        {
            "prior.tile": {"shape": (272, 160), "cell": 0.6, "classes": CLASSES + filled, "filled": filled},
            "prior.tile.line_sigma": 0.6,
            "prior.denoiser": {"width": 512, "depth": 24, "heads": 8, "mlp_width": 2048, "time_width": 512},
            "prior.schedule.prediction": "sample",
            "denoiser": {"steps": 110_000, "batch_size": 64},
        },
    )


def tiny_config() -> ConfigDict:
    """Trains in seconds, for tests."""
    stage = {"steps": 6, "batch_size": 8, "warmup_steps": 2, "optimiser": "adamw"}
    return _changed(
        default_config(),
        {
            "prior.tile": {"shape": (48, 32), "cell": 1.0, "line_sigma": 1.0},
            "prior.autoencoder": {"widths": (16,), "encoder_blocks": 1, "decoder_blocks": 1, "channels": 4},
            "prior.denoiser": {"width": 16, "depth": 2, "heads": 2, "mlp_width": 32, "time_width": 16},
            "data": {"sources": ("towns:1",), "spacing": 150.0, "validation_share": 0.3},
            "autoencoder": {**stage, "crop": ()},
            "denoiser": {**stage, "sd_dropout": 0.2},
            "mixed_precision": False,
            "log_every": 1,
            "validate_every": 6,
            "validation_examples": 8,
            "checkpoint_every": 2,
        },
    )


PRESETS = {
    "default": default_config,
    "finetune": finetune_config,
    "paper": paper_config,
    "paper_large": paper_large_config,
    "tiny": tiny_config,
}


def resolve_training_config(
    source: ConfigSource = None, overrides: dict[str, object] | None = None
) -> ConfigDict:
    return resolve(source, overrides, PRESETS)


def check(config: ConfigDict) -> None:
    counts = ("log_every", "validate_every", "checkpoint_every", "validation_examples", "hosts.count")
    check_ranges(config, dict.fromkeys(counts, (1, 1e12)))
    check_ranges(config, {"seed": (0, 2**31 - 1e6), "hosts.index": (0, config.hosts.count - 1)})
    check_ranges(
        config.data, {"spacing": (0.1, 1e5), "validation_share": (0, 1), "threads": (0, 1024)}, "data."
    )
    check_ranges(
        config.denoiser,
        {"sd_dropout": (0, 1), "observation_dropout": (0, 1), "noise_skew": (0.01, 100)},
        "denoiser.",
    )
    for name in ("autoencoder", "denoiser"):
        ranges = {"steps": (0, 2**31 - 1), "batch_size": (1, 1e9), "accumulation": (1, 1e9), "ema": (0, 1)}
        check_ranges(config[name], ranges | {"decay_share": (0, 1)}, f"{name}.")
        check_choices(config[name], {"optimiser": ("muon", "adamw")}, f"{name}.")
