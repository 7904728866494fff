"""Scaling in training: short runs of the denoiser with other widths, amounts of data and numbers of steps."""

from functools import partial

import jax
import numpy as np

import csmap_jax
from csmap_jax.config.training import resolve_training_config
from csmap_jax.training.losses import denoiser_loss
from experiments.studies.figures import panels, plot
from experiments.studies.tiles import Bench

_DRAWS = 8


def _loss(prior, bench):
    """With no condition, and the same noise for every prior."""
    truth, weights = map(np.stack, zip(*bench.truths, strict=True))
    known = weights[..., 0] > 0
    stride, loss = prior.spec.autoencoder.stride, jax.jit(partial(denoiser_loss, noise_skew=1.0))
    whole = known.reshape(len(known), -1, stride, known.shape[2] // stride, stride).all(axis=(2, 4))
    batch = {"tile": truth, "known": whole / whole.mean(), "sd_map": np.zeros(known.shape, np.float32)}
    seeds = np.random.default_rng(0).integers(2**32, size=(_DRAWS, len(truth), 2), dtype=np.uint32)
    return float(np.mean([loss(prior, batch | {"seed": seed})["loss"] for seed in seeds]))


def training(run):
    """Each is scored on the bench, whose areas must not be among its maps: by loss, and on hidden cells."""
    bench = Bench(run)
    sweeps = {
        "width": run.sweep.widths,
        "tile spacing": run.sweep.tile_spacings,
        "steps": run.sweep.training_steps,
    }
    middle = {name: values[len(values) // 2] for name, values in sweeps.items()}

    def measure(labels):
        width, spacing, steps = labels.values()
        changes = {"prior.denoiser": {"width": width, "mlp_width": 8 * width // 3}, "denoiser.steps": steps}
        data = {"spacing": spacing, "folder": run.config.training.data.folder or str(run.workdir / "tiles")}
        folder = run.folder("priors", labels)
        prior = csmap_jax.train(
            folder, config=resolve_training_config(run.config.training, changes | {"data": data})
        )
        return {"held-out loss": _loss(prior, bench)} | bench.scores(bench.recipe, prior=prior)

    figure, grid = panels(2, len(sweeps))
    rows = {}
    for column, (name, values) in zip(grid.T, sweeps.items(), strict=True):
        own = [run.row(labels, measure, labels) for labels in (middle | {name: value} for value in values)]
        rows |= {tuple(row[key] for key in sweeps): row for row in own}
        for axes, score in zip(column, ("held-out loss", "hidden"), strict=True):
            plot(axes, own, name, score)
    return list(rows.values()), figure
