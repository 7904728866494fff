"""`csmap train`: HD maps in, a prior out."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from csmap_jax.config.resolve import ConfigSource, merge
from csmap_jax.config.training import check, resolve_training_config
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing.text_json import read_json
from csmap_jax.formats.staging import staged
from csmap_jax.prior.model import Prior, untrained_prior, weights_of, with_weights
from csmap_jax.prior.spec import PriorSpec
from csmap_jax.prior.store import describe_prior, load_prior, save_prior
from csmap_jax.runtime import enable_compile_cache

try:
    from csmap_jax.training.loop import run_stage
    from csmap_jax.training.stages import autoencoder_stage, denoiser_stage
    from csmap_jax.training.tiles.stream import TileSources
except ModuleNotFoundError as error:
    raise CsmapError(f"training needs {error.name}: install csmap-jax with its `train` extra") from error

_SCALE_EXAMPLES = 64


def train(workdir: str | os.PathLike[str], *, config: ConfigSource = None) -> Prior:
    """Trains the autoencoder, then the denoiser, and writes `workdir/prior`. Running it again resumes."""
    settings, workdir = resolve_training_config(config), Path(workdir)
    check(settings)
    _join_hosts(settings.hosts)
    enable_compile_cache()
    prior, history = _starting_prior(settings)
    stages = autoencoder_stage(prior.spec, settings), denoiser_stage(prior.spec, settings)
    _record_config(settings, workdir)
    sources = _prepare_sources(settings, prior.spec, workdir)
    for stage in (stage for stage in stages if stage.settings.steps > 0):
        prior, summary = run_stage(stage, prior, sources, settings, workdir)
        if stage.name == "autoencoder" and not stage.settings.decoder_only:
            prior = _with_unit_latents(prior, sources, settings)
        history = [*history, {"network": stage.name, **summary}]
        if jax.process_index() == 0:
            save_prior(workdir / "prior", prior, history)
    return prior


def _starting_prior(settings: ConfigDict) -> tuple[Prior, list[Any]]:
    """The prior to train, and the runs that made it. `settings.prior` is brought into line with it."""
    source, mixed = settings.start_from or settings.autoencoder_from, settings.mixed_precision
    kept, history = {}, []
    if source:
        stored, history = load_prior(source, mixed=mixed), describe_prior(source).get("history", [])
        sections = dataclasses.asdict(stored.spec)
        if settings.start_from:
            merge(settings.prior, sections)
            if settings.autoencoder.steps and not (
                settings.denoiser.steps or settings.autoencoder.decoder_only
            ):
                warn(
                    "the autoencoder is retrained but not the denoiser, which will no longer fit its latents"
                )
            return stored, history
        merge(settings.prior, {name: sections[name] for name in ("tile", "autoencoder")})
        kept = {name: w for name, w in weights_of(stored).items() if not name.startswith("denoiser/")}
        history = [run for run in history if run["network"] == "autoencoder"]
    spec = PriorSpec.from_dict(settings.prior)
    return with_weights(jax.jit(lambda: untrained_prior(spec, settings.seed, mixed=mixed))(), kept), history


def _join_hosts(hosts: ConfigDict) -> None:
    if jax.distributed.is_initialized():
        return
    if hosts.automatic:
        jax.distributed.initialize()
    elif hosts.count > 1:
        if not hosts.coordinator:
            raise CsmapError(
                "with hosts.count above 1, set hosts.coordinator to the first host's address:port"
            )
        address = hosts.coordinator
        jax.distributed.initialize(address, hosts.count, hosts.index, coordinator_bind_address=address)


def _record_config(settings: ConfigDict, workdir: Path) -> None:
    """Writes the config, but never over a run of another model."""
    path, values = workdir / "config.json", json.loads(settings.to_json())
    started = any(next((workdir / name).glob("[0-9]*"), None) for name in ("autoencoder", "denoiser"))
    if started and path.exists() and read_json(path).get("prior") != values["prior"]:
        raise CsmapError(
            f"{workdir} holds a run with other `prior` settings: restore them, or use a new --workdir"
        )
    if jax.process_index() == 0:
        with staged(workdir) as stage:
            (stage / path.name).write_text(json.dumps(values, indent=1) + "\n", encoding="utf-8")


def _prepare_sources(settings: ConfigDict, spec: PriorSpec, workdir: Path) -> TileSources:
    """Each host cuts the same tiles into a folder of its own, so none waits for another."""
    folder = Path(settings.data.folder or workdir / "tiles")
    return TileSources(
        settings.data, spec.tile, folder / f"host{jax.process_index()}" if jax.process_index() else folder
    )


def _with_unit_latents(prior: Prior, sources: TileSources, settings: ConfigDict) -> Prior:
    stream = sources.stream("train", denoiser_stage(prior.spec, settings).make_example, settings.seed)
    encode = jax.jit(lambda prior, tile: prior.autoencoder.encode(tile[None])[0])
    count = min(_SCALE_EXAMPLES, max(settings.validation_examples, 1))
    power = np.mean([np.square(encode(prior, stream[index]["tile"])) for index in range(count)])
    return with_weights(prior, {"latent_scale": jax.numpy.asarray(np.sqrt(power))})
