"""`csmap train`: HD maps in, a prior out."""

import json
import math
import time
from dataclasses import asdict, replace
from pathlib import Path

import jax

from csmap_jax.config.prior import PriorSpec
from csmap_jax.config.resolve import ConfigSource
from csmap_jax.config.training import TrainingSettings, load_training_settings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import remote
from csmap_jax.formats.remote import PathLike
from csmap_jax.prior.model import Prior
from csmap_jax.prior.store import save_prior
from csmap_jax.training.hosts import join_hosts
from csmap_jax.training.latents import CHANGED_ENCODER, with_unit_latents
from csmap_jax.training.loop import run_stage
from csmap_jax.training.stages import autoencoder_stage, denoiser_stage, sharpening_stage
from csmap_jax.training.starting import History, resumed_prior
from csmap_jax.training.tiles.packing import tiles_as_bytes
from csmap_jax.training.tiles.stream import TileSources
from csmap_jax.training.workdir import STAGES, Workdir, open_workdir

_SCALE_EXAMPLES = 64


def train(workdir: PathLike, *, config: ConfigSource = None, minutes: float | None = None) -> Prior:
    """Trains the autoencoder, then the denoiser, and writes `workdir/prior`. Running it again resumes.

    Args:
        workdir: A folder or a URL.
        config: A preset's name, a file, a mapping or `TrainingSettings`.
        minutes: Stops at a checkpoint once this time has passed. With 0 it only writes `workdir/tiles.npz`,
            which can be the source of a run on another machine.
    """
    if minutes is not None and not minutes >= 0:
        raise CsmapError(f"--minutes must be 0 or more, not {minutes}")
    deadline = math.inf if minutes is None else time.monotonic() + 60 * minutes
    settings = load_training_settings(config)
    join_hosts(settings.hosts)
    with open_workdir(workdir) as opened:
        settings, prior, history = resumed_prior(settings, opened)
        settings = replace(settings, prior=prior.spec)
        if jax.process_index() == 0:
            _refuse_other_files(settings, opened)
            _refuse_another_run(settings, opened)
        opened.write("config.json", (json.dumps(asdict(settings), indent=1) + "\n").encode())
        sources = TileSources.of_settings(settings.data, prior.spec, _tile_folder(settings, opened))
        if missing := sources.missing_classes(prior.spec.tile):
            warn(f"no training tile has a {' or '.join(missing)}, so the prior learns never to draw one")
        if minutes == 0:
            opened.write("tiles.npz", tiles_as_bytes(sources.splits, prior.spec.tile))
            return prior
        return _run_stages(prior, history, sources, settings, opened, deadline)


def _run_stages(
    prior: Prior,
    history: History,
    sources: TileSources,
    settings: TrainingSettings,
    workdir: Workdir,
    deadline: float,
) -> Prior:
    spec, denoiser = prior.spec, denoiser_stage(prior.spec, settings.denoiser)
    stages = [
        autoencoder_stage(spec, settings.autoencoder),
        sharpening_stage(spec, settings.autoencoder),
        denoiser,
    ]
    stages = [stage for stage in stages if stage.settings.steps]
    whole = autoencoder_stage(spec, replace(settings.autoencoder, crop=()))
    records = sources.records(
        "train", settings.seed, range(min(_SCALE_EXAMPLES, settings.validation_examples))
    )
    for stage in stages:
        # Replaying a finished stage must not replace the prior of a later one.
        superseded = any(workdir.checkpoint_steps(later.name) for later in stages[stages.index(stage) + 1 :])
        for trained, summary in run_stage(stage, prior, sources, settings, workdir, deadline):
            if stage.trains == ("autoencoder/",):
                trained = with_unit_latents(trained, whole, records)
            runs = [*history, {"network": stage.trains[0].partition("/")[0], **summary}]
            if jax.process_index() == 0 and not superseded:
                save_prior(f"{workdir}/prior", trained, runs)
        prior, history = trained, runs
        if summary["steps"] < stage.settings.steps:
            stopped = f"step {summary['steps']} of the {stage.name}'s {stage.settings.steps}"
            warn(f"the time ran out at {stopped}: the same command goes on from there")
            break
    return prior


def _refuse_other_files(settings: TrainingSettings, workdir: Workdir) -> None:
    """Raises, before any work, if the run would replace its input or what is not a training run's."""
    for source in filter(None, (settings.start_from, settings.autoencoder_from)):
        if Path(source).resolve() == Path(f"{workdir}/prior").resolve():
            raise CsmapError(f"the run would replace {source}, which it starts from: use a new --workdir")
    for name in () if (workdir.local / "config.json").exists() else ("prior", *STAGES):
        if any((workdir.local / name).glob("*")):
            raise CsmapError(f"{workdir}/{name} was not written by csmap in this run: use a new --workdir")


def _refuse_another_run(settings: TrainingSettings, workdir: Workdir) -> None:
    """Raises, before any work, if the checkpoints cannot be continued with these settings."""
    path, done = workdir.local / "config.json", {stage: workdir.checkpoint_steps(stage) for stage in STAGES}
    if any(done.values()) and path.exists():
        earlier = PriorSpec.from_dict(json.loads(path.read_bytes()).get("prior", {}))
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


def _tile_folder(settings: TrainingSettings, workdir: Workdir) -> Path:
    """Each host cuts the same tiles into a folder of its own, so none waits for another."""
    if remote.is_url(settings.data.folder):
        raise CsmapError(
            f"data.folder must be a local folder, not {settings.data.folder}: it is only a cache"
        )
    folder = Path(settings.data.folder or workdir.local / "tiles")
    return folder / f"host{jax.process_index()}" if jax.process_index() else folder
