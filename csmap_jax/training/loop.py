"""Trains one network of the prior, data-parallel over all devices and hosts, and resumes where it stopped."""

import time
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from ml_collections import ConfigDict

from csmap_jax.errors import CsmapError
from csmap_jax.pictures.tiles import tile_sheet
from csmap_jax.prior.model import Prior, weights_of, with_weights
from csmap_jax.training.checkpoints import Checkpoints
from csmap_jax.training.logs import Log
from csmap_jax.training.losses import Batch, Metrics
from csmap_jax.training.stages import Stage
from csmap_jax.training.step import initial_state, train_step
from csmap_jax.training.tiles.examples import Example
from csmap_jax.training.tiles.stream import TileSources, batches

_PREVIEWS = 8


def run_stage(
    stage: Stage, prior: Prior, sources: TileSources, config: ConfigDict, workdir: Path
) -> tuple[Prior, dict[str, Any]]:
    """The prior with that network's averaged weights, and a summary of the run."""
    settings, hosts = stage.settings, (jax.process_index(), jax.process_count())
    if settings.batch_size % (settings.accumulation * jax.device_count()):
        raise CsmapError(
            f"{stage.name}.batch_size ({settings.batch_size}) must be a multiple of accumulation "
            f"({settings.accumulation}) x devices ({jax.device_count()})"
        )
    mesh = Mesh(np.array(jax.devices()), "data")
    everywhere, by_example = (
        NamedSharding(mesh, PartitionSpec()),
        NamedSharding(mesh, PartitionSpec(None, "data")),
    )

    def shard(batch: Example, parts: int) -> Batch:
        cut = {name: value.reshape(parts, -1, *value.shape[1:]) for name, value in batch.items()}
        return jax.make_array_from_process_local_data(by_example, cut)

    def probe(split: str) -> Batch:
        """The same examples at every look, so that training and validation losses compare."""
        part = settings.batch_size // settings.accumulation
        parts = max(1, config.validation_examples // part)
        stream = sources.stream(split, stage.make_example, config.seed + 1)
        return shard(next(islice(batches(stream, 0, parts * part, *hosts, threads=0), 1)), parts)

    @partial(jax.jit, out_shardings=everywhere)
    def look(prior: Prior, parts: Batch) -> tuple[Metrics, jax.Array, jax.Array]:
        metrics = jax.tree.map(lambda values: values.mean(), jax.lax.map(partial(stage.loss, prior), parts))
        few = {name: value[0, :_PREVIEWS] for name, value in parts.items()}
        return metrics, few["tile"], stage.preview(prior, few)

    prior = jax.device_put(jax.device_get(prior), everywhere)
    trained = {name: w for name, w in weights_of(prior).items() if name.startswith(stage.trains)}
    fresh = jax.jit(partial(initial_state, stage=settings), out_shardings=everywhere)(trained)
    advance = jax.jit(
        partial(train_step, loss=stage.loss, stage=settings), donate_argnums=0, out_shardings=everywhere
    )
    probes = {split: probe(split) for split, tiles in sources.splits.items() if tiles}

    with closing(Checkpoints(workdir / stage.name)) as checkpoints, closing(Log(workdir / "logs")) as log:

        def validate(step: int) -> dict[str, float]:
            losses = {}
            for split, parts in probes.items():
                metrics, truth, made = jax.device_get(look(with_weights(prior, state.average), parts))
                losses[f"{split}_loss"] = float(metrics["loss"])
                log.picture(
                    f"{stage.name}/{split}", step, tile_sheet(np.concatenate([truth, made]), len(made))
                )
            log.scalars(stage.name, step, losses)
            return losses

        state, progress = checkpoints.restore(fresh)
        step = saved = int(state.step)
        stream = sources.stream("train", stage.make_example, config.seed)
        examples = batches(
            stream, progress.position, settings.batch_size, *hosts, threads=config.data.threads
        )
        recent, clock = [], time.monotonic()
        while step < settings.steps:
            state, metrics = advance(state, prior, shard(next(examples), settings.accumulation))
            recent.append(metrics)
            step, progress.position = step + 1, progress.position + settings.batch_size
            saving = step % config.checkpoint_every == 0 or step == settings.steps
            if saving or step % config.log_every == 0:
                if not state.finite:
                    kept = (
                        f"the checkpoint of step {saved} is kept" if saved else "no checkpoint had been saved"
                    )
                    raise CsmapError(
                        f"the {stage.name}'s loss or weights became non-finite by step {step}; {kept}. "
                        f"Lower {stage.name}.learning_rate and run again"
                    )
                elapsed, rows = time.monotonic() - clock, jax.device_get(recent)
                means = {name: float(np.mean([row[name] for row in rows])) for name in metrics}
                log.scalars(
                    stage.name, step, means | {"tiles_per_second": len(rows) * settings.batch_size / elapsed}
                )
                recent, clock, progress.seconds = [], clock + elapsed, progress.seconds + elapsed
            if saving:
                checkpoints.save(step, state, progress)
                saved = step
            if step % config.validate_every == 0 and step < settings.steps:
                validate(step)
        summary = {"steps": step, "tiles": progress.position, "hours": round(progress.seconds / 3600, 3)}
        summary |= validate(step)
    return jax.device_get(with_weights(prior, state.average)), summary
