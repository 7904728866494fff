"""`checkpoints-1/` holds two steps of each optimiser, as format version 1 stored them. Never remake it."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import pytest

from csmap_jax.config.training import resolve_training_config
from csmap_jax.errors import CsmapError
from csmap_jax.prior.model import weights_of
from csmap_jax.training.checkpoints import Checkpoints, Progress
from csmap_jax.training.step import initial_state, train_step

STORED = Path(__file__).parent / "checkpoints-1"
TRAINED = ("denoiser/head/kernel", "denoiser/head/bias")


def loss(prior, batch):
    return {"loss": jnp.sum((prior.denoiser.head(batch["x"]) - 1) ** 2)}


def history(prior, optimiser):
    """The first state, and the one after two steps on the denoiser's last layer."""
    stage = resolve_training_config("tiny", {"denoiser.optimiser": optimiser}).denoiser
    stage.update(steps=6, accumulation=1, learning_rate=0.01, warmup_steps=1, weight_decay=0.02, ema=0.9)
    weights = {name: weights_of(prior)[name] for name in TRAINED}
    weights = {name: jnp.cos(jnp.arange(w.size) ** 2).reshape(w.shape) for name, w in weights.items()}
    step = jax.jit(
        lambda state: train_step(state, prior, {"x": jnp.eye(16)[None]}, loss=loss, stage=stage)[0]
    )
    fresh = initial_state(weights, stage)
    return fresh, step(step(fresh))


def restore(folder, fresh):
    with closing(Checkpoints(folder)) as checkpoints:
        return checkpoints.restore(fresh)


@pytest.mark.parametrize("optimiser", ["muon", "adamw"])
def test_a_checkpoint_of_version_1_opens_whole(optimiser, random_prior, tmp_path):
    fresh, expected = history(random_prior(), optimiser)
    state, progress = restore(shutil.copytree(STORED / optimiser, tmp_path / "run"), fresh)
    assert progress == Progress(position=16, seconds=1.5)
    chex.assert_trees_all_close(state, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("fault", "cause"), [("newer", "format version 99"), ("lost", "damaged"), ("adamw", "another optimiser")]
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_kept(fault, cause, random_prior, tmp_path):
    folder = shutil.copytree(STORED / "muon", tmp_path / "run")
    if fault == "newer":
        (folder / "2/progress/metadata").write_text(json.dumps({"format_version": 99}))
    if fault == "lost":
        shutil.rmtree(folder / "2/state/d")
    files = sorted(folder.rglob("*"))
    with pytest.raises(CsmapError, match=cause):
        restore(folder, history(random_prior(), "adamw" if fault == "adamw" else "muon")[0])
    assert sorted(folder.rglob("*")) == files
