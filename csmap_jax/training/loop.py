"""Trains one network of the prior, data-parallel over all devices and hosts, and resumes where it stopped."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from csmap_jax.config.training import TrainingSettings
from csmap_jax.errors import CsmapError
from csmap_jax.generative.latent import LatentOptimiser
from csmap_jax.pictures.tiles import tile_sheet
from csmap_jax.prior.model import Prior, weights_of, with_weights
from csmap_jax.training.checkpoints import Checkpoints, Progress
from csmap_jax.training.hosts import from_first_host
from csmap_jax.training.latents import keep_latent_space
from csmap_jax.training.logs import Log
from csmap_jax.training.losses import Batch, Metrics
from csmap_jax.training.sample_scores import sample_scores
from csmap_jax.training.stages import Stage
from csmap_jax.training.step import TrainState, initial_state, train_step
from csmap_jax.training.tiles.stream import Records, TileSources, batches
from csmap_jax.training.workdir import Workdir

_PREVIEWS, _SAMPLES = 8, 64


def run_stage(
    stage: Stage,
    prior: Prior,
    sources: TileSources,
    job: TrainingSettings,
    workdir: Workdir,
    deadline: float = math.inf,
) -> Iterator[tuple[Prior, dict[str, Any]]]:
    """Yields the averaged prior and a summary of the run, at each validation and at the end.

    Once `time.monotonic` has passed `deadline`, it saves a checkpoint and ends.
    """
    settings, hosts = stage.settings, (jax.process_index(), jax.process_count())
    if settings.batch_size % (settings.accumulation * jax.device_count()):
        raise CsmapError(
            f"{stage.name}.batch_size ({settings.batch_size}) must be a multiple of accumulation "
            f"({settings.accumulation}) x devices ({jax.device_count()})"
        )
    mesh = Mesh(np.array(jax.devices()), "data")
    everywhere = NamedSharding(mesh, PartitionSpec())
    by_example = NamedSharding(mesh, PartitionSpec(None, "data"))

    def shard(batch: Records, parts: int) -> Batch:
        cut = {name: value.reshape(parts, -1, *value.shape[1:]) for name, value in batch.items()}
        return jax.make_array_from_process_local_data(by_example, cut)

    def fixed_examples(split: str) -> Batch:
        """The same examples at every validation, so that its losses can be compared."""
        part = settings.batch_size // settings.accumulation
        parts = max(1, job.validation_examples // part)
        return shard(sources.records(split, job.seed + 1, range(hosts[0], parts * part, hosts[1])), parts)

    advance = jax.jit(
        partial(train_step, loss=stage.loss_of_records, stage=settings),
        donate_argnums=0,
        out_shardings=everywhere,
    )
    evaluate = jax.jit(partial(_evaluate, stage), out_shardings=everywhere)
    sample = jax.jit(
        partial(_free_samples, count=min(_SAMPLES, job.validation_examples)), out_shardings=everywhere
    )
    fixed = {split: fixed_examples(split) for split, tiles in sources.splits.items() if tiles}

    with ExitStack() as stack:
        log = stack.enter_context(closing(Log(workdir.local / "logs")))
        checkpoints = (
            None if hosts[0] else stack.enter_context(closing(Checkpoints(workdir.local / stage.name)))
        )
        prior, state, progress = _resume(stage, prior, checkpoints, workdir)
        step = saved = int(state.step)
        prior, state = jax.device_put((prior, state), everywhere)

        def validate() -> tuple[Prior, dict[str, Any]]:
            averaged, losses = with_weights(prior, state.average), {}
            for split, parts in fixed.items():
                metrics, tiles = jax.device_get(evaluate(averaged, parts))
                losses[f"{split}_loss"] = float(metrics["loss"])
                log.picture(f"{stage.name}/{split}", step, tile_sheet(tiles, len(tiles) // 2))
            scores = {}
            if stage.name == "denoiser":
                tiles = jax.device_get(sample(averaged))
                scores = sample_scores(tiles, prior.spec.tile)
                log.picture("denoiser/samples", step, tile_sheet(tiles[: 2 * _PREVIEWS]))
            log.scalars(stage.name, step, losses | scores)
            workdir.publish("logs")
            summary = {"steps": step, "tiles": progress.position, "hours": round(progress.seconds / 3600, 3)}
            return jax.tree.map(np.array, jax.device_get(averaged)), summary | losses

        examples = batches(
            sources, job.seed, progress.position, settings.batch_size, *hosts, job.data.threads
        )
        recent, clock, last = [], time.monotonic(), settings.steps
        while step < last:
            state, metrics = advance(state, prior, shard(next(examples), settings.accumulation))
            recent.append(metrics)
            step, progress.position = step + 1, progress.position + settings.batch_size
            # Hosts must agree on the last step, and asking the first one takes a round trip.
            may_stop = deadline < math.inf and (hosts[1] == 1 or step % job.log_every == 0)
            if may_stop and from_first_host(time.monotonic() > deadline):
                last = step
            saving = step % job.checkpoint_every == 0 or step == last
            validating = step % job.validate_every == 0 and step < last
            if saving or validating or step % job.log_every == 0:
                _require_finite(state, stage.name, step, saved)
                elapsed, rows = time.monotonic() - clock, jax.device_get(recent)
                means = {name: float(np.mean([row[name] for row in rows])) for name in metrics}
                log.scalars(
                    stage.name, step, means | {"tiles_per_second": len(rows) * settings.batch_size / elapsed}
                )
                recent, clock, progress.seconds = [], clock + elapsed, progress.seconds + elapsed
            if saving and checkpoints:
                earlier = workdir.checkpoint_steps(stage.name)
                checkpoints.save(step, state, progress)
                if workdir.url:
                    checkpoints.wait()
                    workdir.publish_checkpoint(stage.name, step, earlier)
                    workdir.publish("logs")
            saved = step if saving else saved
            if validating:
                yield validate()
        yield validate()


def _resume(
    stage: Stage, prior: Prior, checkpoints: Checkpoints | None, workdir: Workdir
) -> tuple[Prior, TrainState, Progress]:
    """The first host's weights and checkpoint, on every host. Only it has `checkpoints`."""
    trained = {name: w for name, w in weights_of(prior).items() if name.startswith(stage.trains)}
    state, progress = jax.jit(partial(initial_state, stage=stage.settings))(trained), Progress()
    if checkpoints:
        state, progress = checkpoints.restore(state)
        if stage.name == "denoiser":
            prior, progress = keep_latent_space(prior, progress, str(workdir))
    prior, state, position = from_first_host((prior, state, progress.position))
    progress.position = int(position)
    return prior, state, progress


def _evaluate(stage: Stage, prior: Prior, parts: Batch) -> tuple[Metrics, jax.Array]:
    """The mean metrics, and a few true tiles followed by the stage's previews of them."""

    def of_part(records: Batch) -> tuple[Metrics, Batch]:
        examples = stage.examples(records)
        return stage.loss(prior, examples), {name: value[:_PREVIEWS] for name, value in examples.items()}

    metrics, heads = jax.lax.map(of_part, parts)
    few = {name: value[0] for name, value in heads.items()}
    return jax.tree.map(jnp.mean, metrics), jnp.concatenate([few["tile"], stage.preview(prior, few)])


def _free_samples(prior: Prior, count: int) -> jax.Array:
    """Those of the generator that latent optimisation uses."""
    noise = jax.random.normal(jax.random.key(0), (count, 1, *prior.spec.latent_shape))
    return jax.lax.map(lambda one: LatentOptimiser().generate(prior, one)[0], noise)


def _require_finite(state: TrainState, name: str, step: int, saved: int) -> None:
    if not state.finite:
        kept = f"the checkpoint of step {saved} is kept" if saved else "no checkpoint had been saved"
        raise CsmapError(
            f"the {name}'s loss or weights became non-finite by step {step}; {kept}. "
            "Lower its learning_rate and run again"
        )
