"""A resumed run keeps the packaged prior that it began with, whatever its preset names now."""

import json
from dataclasses import asdict, replace

import numpy as np

from csmap_jax.config.prior import PriorSpec
from csmap_jax.config.training import load_training_settings
from csmap_jax.prior.model import weights_of
from csmap_jax.prior.store import load_prior
from csmap_jax.training.starting import resumed_prior
from csmap_jax.training.workdir import Workdir
from experiments.prior_report import reconstruct


def resumed(folder, start_from, spec):
    settings = load_training_settings("finetune")
    (folder / "denoiser/250").mkdir(parents=True)
    (folder / "config.json").write_text(
        json.dumps(asdict(replace(settings, start_from=start_from, prior=spec)))
    )
    return resumed_prior(settings, Workdir(folder))


def test_a_run_that_began_from_nuscenes_goes_on_from_it(tmp_path):
    settings, prior, _ = resumed(tmp_path, "nuscenes", load_prior("nuscenes").spec)
    assert settings.start_from == "nuscenes"
    np.testing.assert_equal(*(arrays_of(one) for one in (prior, load_prior("nuscenes"))))


def arrays_of(prior):
    return {name: np.asarray(weight) for name, weight in weights_of(prior).items()}


def test_a_run_that_began_from_the_prior_of_the_first_release_keeps_its_autoencoder(tmp_path):
    spec = PriorSpec()
    _, prior, _ = resumed(tmp_path, "shipped", replace(spec, denoiser=replace(spec.denoiser, depth=1)))
    tile = np.zeros((1, 64, 64, 3), np.float32)
    tile[..., 2] = np.exp(-0.5 * (np.arange(64) - 30.0) ** 2)
    assert np.abs(reconstruct(prior, tile) - tile).max() < 0.25
