"""Settings of `csmap train`, and its presets."""

from typing import Literal

from ml_collections import ConfigDict

from csmap_jax.config.prior import PriorSpec
from csmap_jax.config.resolve import ConfigSource, merge, resolve
from csmap_jax.config.schema import BadSetting, Section, setting
from csmap_jax.records.schema import DEFAULT_SCHEMA

_COUNT = (1, 1e12)
_STEPS = (0, 2**31 - 1)


class DataSettings(Section):
    """The HD maps that tiles are cut from."""

    sources: tuple[str, ...] = setting(
        (), "Files, folders or URLs of HD maps, `towns:N`, `varied-towns:N`, or one file of prepared tiles."
    )
    weights: tuple[float, ...] = setting((), "How often each source is drawn. Empty: equally.")
    cameras: str = setting(
        "", "A camera model's images: a nuScenes folder whose scenes lie in the maps, or `simulated`."
    )
    spacing: float = setting(10.0, "Metres of lane for each stored tile.", within=(0.1, 1e5))
    held_out: tuple[str, ...] = setting((), "Validation boxes, as `city:x0,y0,x1,y1`.")
    validation_share: float = setting(
        0.1, "Share of each map's 200 m blocks that is held out too.", within=(0, 1)
    )
    evaluation_areas: tuple[str, ...] = setting((), "Maps that no training tile may touch.")
    folder: str = setting("", "The local folder in which TFDS keeps the tiles. Empty: WORKDIR/tiles.")
    threads: int = setting(1, "Threads that decode a camera model's images.", within=(0, 1024))


class StageSettings(Section):
    """The optimiser of one network."""

    steps: int = setting(4500, "Optimiser steps. 0 leaves the network as it is.", within=_STEPS)
    batch_size: int = setting(32, "Examples in a step, over all devices and hosts.", within=_COUNT)
    accumulation: int = setting(1, "Parts that a batch is cut into, to bound memory.", within=_COUNT)
    optimiser: Literal["muon", "adamw"] = setting("muon", "The optimiser.")
    learning_rate: float = setting(3e-3, "The rate between warm-up and decay.")
    warmup_steps: int = setting(100, "Steps over which the rate rises from zero.")
    decay_share: float = setting(
        0.3, "The last share of the steps, over which the rate falls linearly.", within=(0, 1)
    )
    weight_decay: float = setting(0.02, "Decoupled weight decay.")
    ema: float = setting(0.995, "Decay of the weights' moving average, which is the result.", within=(0, 1))


class AutoencoderTraining(StageSettings):
    """Training of the autoencoder."""

    crop: tuple[int, ...] = setting((64, 64), "Cells of a training crop. Empty: whole tiles.")
    kl_weight: float = setting(0.35, "Weight of the KL term.")
    latent_noise: float = setting(
        1.0, "Share of the posterior's standard deviation that is added to latents."
    )
    decoder_only: bool = setting(False, "Freeze the encoder, so that a trained denoiser still fits.")
    sharpening_steps: int = setting(
        0, "Further steps for the decoder alone, on less noisy latents.", within=_STEPS
    )


class DenoiserTraining(StageSettings):
    """Training of the denoiser."""

    sd_dropout: float = setting(0.5, "Share of examples with no SD map.", within=(0, 1))
    observation_dropout: float = setting(0.17, "Share of examples with no observations.", within=(0, 1))
    noise_skew: float = setting(
        1.5, "Timesteps are drawn with density t^(skew - 1). 1 is uniform.", within=(0.01, 100)
    )
    pure_noise_share: float = setting(
        0.0, "Share of the observed examples that are at the last timestep.", within=(0, 0.99)
    )
    augment: bool = setting(
        True, "Mirror, stretch, bend and shift the tiles. Without that, a prior can memorise them."
    )


class HostSettings(Section):
    """The processes of a multi-host job."""

    automatic: bool = setting(False, "Ask the cluster (a TPU pod, Slurm) for the three settings below.")
    coordinator: str = setting("", "The first host's address:port.")
    count: int = setting(1, "Number of processes.", within=_COUNT)
    index: int = setting(0, "This process's number, from 0.")
    local_device_ids: tuple[int, ...] = setting(
        (), "This process's GPUs, if several processes share a machine. Empty: all.", within=(0, 1e6)
    )

    def check(self) -> None:
        if not 0 <= self.index < self.count:
            raise BadSetting("index", f"from 0 to {self.count - 1}, not {self.index}")


class TrainingSettings(Section):
    """The settings of `csmap train`."""

    prior: PriorSpec = PriorSpec()
    start_from: str = setting(
        "",
        "A prior to continue: a folder, a URL or a name, such as `open`. Its architecture replaces `prior`.",
    )
    autoencoder_from: str = setting(
        "", "The same, for its tile and autoencoder alone. A camera model keeps its tile's shape."
    )
    backbone_from: str = setting(
        "", "ImageNet weights for `resnet18`: a safetensors file, or a Hugging Face model's name."
    )
    data: DataSettings = DataSettings()
    autoencoder: AutoencoderTraining = AutoencoderTraining()
    denoiser: DenoiserTraining = DenoiserTraining(steps=20_000, batch_size=48, learning_rate=2e-3)
    seed: int = setting(0, "Seed of the initial weights and of the examples.", within=(0, 2**31 - 1e6))
    mixed_precision: bool = setting(True, "Use bfloat16 matrix products.")
    log_every: int = setting(50, "Steps between log lines.", within=_COUNT)
    validate_every: int = setting(500, "Steps between validations.", within=_COUNT)
    validation_examples: int = setting(192, "Examples in a validation.", within=_COUNT)
    checkpoint_every: int = setting(250, "Steps between checkpoints.", within=_COUNT)
    hosts: HostSettings = HostSettings()


def default_config() -> ConfigDict:
    """The default `TrainingSettings`, as a `ConfigDict` to change and pass as `config=`."""
    return TrainingSettings().to_config()


def _changed(config: ConfigDict, changes: dict[str, object]) -> ConfigDict:
    merge(config, changes)
    return config


def finetune_config() -> ConfigDict:
    """Adapts the default prior's denoiser to other maps, and keeps its autoencoder."""
    denoiser = {"steps": 1000, "learning_rate": 4e-4, "pure_noise_share": 0.25}
    return _changed(default_config(), {"start_from": "open", "autoencoder.steps": 0, "denoiser": denoiser})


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
            "autoencoder": {**stage, "crop": (), "kl_weight": 1e-8, "accumulation": 2},
            "denoiser": {**stage, "sd_dropout": 0.2, "noise_skew": 1.0},
        },
    )


def paper_large_config() -> ConfigDict:
    """The paper's model for its proprietary data, with a 17 x 10 latent."""
    filled = ("intersection", "reversal_lane", "road")
    return _changed(
        paper_config(),
        {
            "prior.tile": {
                "shape": (272, 160),
                "cell": 0.6,
                "classes": DEFAULT_SCHEMA.names + filled,
                "filled": filled,
            },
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


def camera_config() -> ConfigDict:
    """A camera model that one CPU core can train, on simulated images unless `data.cameras` is changed."""
    denoiser = {"width": 128, "depth": 4, "mlp_width": 256, "bev_channels": 16}
    return _changed(
        default_config(),
        {
            "autoencoder_from": "open",
            "prior": {"tile.shape": (128, 64), "denoiser": denoiser, "camera.backbone": "small"},
            "data": {"sources": ("towns:10",), "cameras": "simulated", "spacing": 40.0},
            "autoencoder.steps": 0,
            "denoiser": {"steps": 3500, "batch_size": 8, "learning_rate": 3e-3, "decay_share": 0.6},
            "denoiser.sd_dropout": 0.8,
            "denoiser.pure_noise_share": 0.25,
            "validation_examples": 64,
        },
    )


def camera_paper_config() -> ConfigDict:
    """The paper's large model with its cameras. The paper does not describe the camera encoder."""
    camera = {"backbone": "resnet18", "image": (256, 704), "width": 64, "channels": 64, "depths": 48}
    return _changed(
        paper_large_config(),
        {
            "prior.camera": {**camera, "heights": (-2.0, -1.0, 0.0, 1.0, 2.0), "views": 2},
            "prior.denoiser.bev_channels": 256,
            "backbone_from": "timm/resnet18.a1_in1k",
        },
    )


def camera_tiny_config() -> ConfigDict:
    """A camera model that trains in seconds, for tests."""
    camera = {"backbone": "small", "image": (32, 64), "width": 8, "channels": 4, "depths": 4}
    return _changed(
        tiny_config(), {"prior.camera": camera, "prior.denoiser.bev_channels": 4, "data.cameras": "simulated"}
    )


PRESETS = {
    "camera": camera_config,
    "camera_paper": camera_paper_config,
    "camera_tiny": camera_tiny_config,
    "default": default_config,
    "finetune": finetune_config,
    "paper": paper_config,
    "paper_large": paper_large_config,
    "tiny": tiny_config,
}


def resolve_training_config(
    source: ConfigSource = None, overrides: dict[str, object] | None = None
) -> ConfigDict:
    """A fresh config from a preset's name, a file or a mapping, then dotted `overrides`."""
    return resolve(source, overrides, PRESETS)


def load_training_settings(
    source: ConfigSource = None, overrides: dict[str, object] | None = None
) -> TrainingSettings:
    """The same as `resolve_training_config`, checked and frozen."""
    return TrainingSettings.of(resolve_training_config(source, overrides))
