"""`csmap train`: HD maps in, a prior out."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax

from csmap_jax.config.prior import PriorSpec
from csmap_jax.config.resolve import ConfigSource
from csmap_jax.config.training import TrainingSettings, load_training_settings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import remote
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.parsing.text_json import read_json
from csmap_jax.formats.staging import write_file
from csmap_jax.prior.model import Prior, untrained_prior, weights_of, with_weights
from csmap_jax.prior.store import describe_prior, load_prior, save_prior

try:
    from csmap_jax.training.backbone import with_imagenet_backbone
    from csmap_jax.training.hosts import choose_compile_cache, join_hosts
    from csmap_jax.training.latents import CHANGED_ENCODER, with_unit_latents
    from csmap_jax.training.loop import run_stage
    from csmap_jax.training.stages import autoencoder_stage, denoiser_stage, sharpening_stage
    from csmap_jax.training.tiles.stream import TileSources
    from csmap_jax.training.workdir import STAGES, Workdir, open_workdir
except ModuleNotFoundError as error:
    raise CsmapError(f"training needs {error.name}: install csmap-jax with its `train` extra") from error

_SCALE_EXAMPLES = 64


def train(workdir: PathLike, *, config: ConfigSource = None) -> Prior:
    """Trains the autoencoder, then the denoiser, and writes `workdir/prior`. Running it again resumes.

    `workdir` is a folder or a URL. `config` is a preset's name, a file, a mapping or `TrainingSettings`.
    """
    settings = load_training_settings(config)
    join_hosts(settings.hosts)
    with open_workdir(workdir) as opened:
        choose_compile_cache(opened)
        settings = _as_begun(settings, opened)
        prior, history = _starting_prior(settings)
        return _run_stages(prior, history, replace(settings, prior=prior.spec), opened)


def _run_stages(prior: Prior, history: list[Any], settings: TrainingSettings, workdir: Workdir) -> Prior:
    spec, first_host = prior.spec, jax.process_index() == 0
    autoencoder, denoiser = (
        autoencoder_stage(spec, settings.autoencoder),
        denoiser_stage(spec, settings.denoiser),
    )
    if first_host:
        _refuse_another_run(settings, workdir)
        _record_config(settings, workdir)
    sources = TileSources(settings.data, spec.tile, _tile_folder(settings, workdir), spec.camera)
    stages = [
        s for s in (autoencoder, sharpening_stage(spec, settings.autoencoder), denoiser) if s.settings.steps
    ]
    for stage in stages:
        # Replaying a finished stage must not replace the prior of a later one.
        superseded = any(workdir.checkpoint_steps(later.name) for later in stages[stages.index(stage) + 1 :])
        for trained, summary in run_stage(stage, prior, sources, settings, workdir):
            if stage.trains == ("autoencoder/",):
                examples = denoiser.examples(sources, "train", settings.seed)
                trained = with_unit_latents(
                    trained, examples, min(_SCALE_EXAMPLES, settings.validation_examples)
                )
            runs = [*history, {"network": stage.trains[0].partition("/")[0], **summary}]
            if first_host and not superseded:
                save_prior(f"{workdir}/prior", trained, runs)
        prior, history = trained, runs
    return prior


def _as_begun(settings: TrainingSettings, workdir: Workdir) -> TrainingSettings:
    """In version 0.1.0 the preset `finetune` started from `shipped`. Its runs resume from that prior."""
    path = workdir.local / "config.json"
    resumes = settings.start_from == "nuscenes" and workdir.checkpoint_steps("denoiser") and path.exists()
    if resumes and read_json(path).get("start_from") == "shipped":
        return replace(settings, start_from="shipped")
    return settings


def _starting_prior(settings: TrainingSettings) -> tuple[Prior, list[Any]]:
    """The prior to train, and the runs that made it."""
    source, mixed = settings.start_from or settings.autoencoder_from, settings.mixed_precision
    spec, kept, history = settings.prior, {}, []
    new: tuple[str, ...]
    if source:
        stored, history = load_prior(source, mixed=mixed), describe_prior(source).get("history", [])
        if settings.start_from:
            if settings.autoencoder.steps and not (
                settings.denoiser.steps or settings.autoencoder.decoder_only
            ):
                warn(
                    "the autoencoder is retrained but not the denoiser, which will no longer fit its latents"
                )
            if stored.spec.camera or not spec.camera:
                return stored, history
            # The layer that takes the new BEV features starts at zero, so the prior is at first unchanged.
            denoiser = replace(stored.spec.denoiser, bev_channels=spec.denoiser.bev_channels)
            spec, new = replace(stored.spec, denoiser=denoiser, camera=spec.camera), ("denoiser/bev/",)
        else:
            tile = replace(stored.spec.tile, shape=spec.tile.shape) if spec.camera else stored.spec.tile
            spec, new = (
                replace(spec, tile=tile, autoencoder=stored.spec.autoencoder),
                ("denoiser/", "camera/"),
            )
            history = [run for run in history if run["network"] == "autoencoder"]
        kept = {name: w for name, w in weights_of(stored).items() if not name.startswith(new)}
    prior = with_weights(jax.jit(lambda: untrained_prior(spec, settings.seed, mixed=mixed))(), kept)
    return with_imagenet_backbone(prior, settings.backbone_from) if settings.backbone_from else prior, history


def _refuse_another_run(settings: TrainingSettings, workdir: Workdir) -> None:
    """Raises, before any work, if the checkpoints cannot be continued with these settings."""
    path, done = workdir.local / "config.json", {stage: workdir.checkpoint_steps(stage) for stage in STAGES}
    if any(done.values()) and path.exists():
        earlier = PriorSpec.from_dict(read_json(path).get("prior", {}))
        parts = ("tile", "autoencoder", *(("denoiser", "schedule", "camera") if done["denoiser"] else ()))
        if any(getattr(earlier, part) != getattr(settings.prior, part) for part in parts):
            raise CsmapError(
                f"{workdir} holds a run with other `prior` settings: restore them, or use a new --workdir"
            )
    wanted, taken = settings.autoencoder.steps, max(done["autoencoder"], default=0)
    if not settings.autoencoder.decoder_only and (wanted > taken or (taken and not wanted)):
        if done["denoiser"]:
            raise CsmapError(
                f"autoencoder.steps is {wanted}, not {taken}: " + CHANGED_ENCODER.format(workdir=workdir)
            )
        if done["decoder"]:
            raise CsmapError(
                f"autoencoder.steps is {wanted}, not {taken}: delete {workdir}/decoder to sharpen it anew"
            )


def _record_config(settings: TrainingSettings, workdir: Workdir) -> None:
    text = json.dumps(asdict(settings), indent=1) + "\n"
    write_file(workdir.local / "config.json", [text.encode()])
    if workdir.url:
        remote.upload(workdir.local / "config.json", f"{workdir.url}/config.json")


def _tile_folder(settings: TrainingSettings, workdir: Workdir) -> Path:
    """Each host cuts the same tiles into a folder of its own, so none waits for another."""
    if remote.is_url(settings.data.folder):
        raise CsmapError(
            f"data.folder must be a local folder, not {settings.data.folder}: it is only a cache"
        )
    folder = Path(settings.data.folder or workdir.local / "tiles")
    return folder / f"host{jax.process_index()}" if jax.process_index() else folder
