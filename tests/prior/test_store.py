import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from csmap_jax.config.prior import PriorSpec
from csmap_jax.config.training import resolve_training_config
from csmap_jax.errors import CsmapError
from csmap_jax.formats.geojson import read_map
from csmap_jax.prior.model import empty_prior, weights_of
from csmap_jax.prior.store import NAMED, describe_prior, load_prior, save_prior
from experiments.prior_report import reconstruction_iou

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def stored(random_prior, tmp_path):
    save_prior(tmp_path, random_prior())
    return tmp_path


def test_a_prior_comes_back_to_half_precision(random_prior, stored):
    prior, loaded = random_prior(), load_prior(stored)
    assert loaded.spec == prior.spec
    for name, weight in weights_of(prior).items():
        np.testing.assert_array_equal(weights_of(loaded)[name], np.float16(weight))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.update(format_version=99), "format version 99"),
        (lambda d: d.update(format="other"), "does not describe"),
        (lambda d: d["prior"].pop("tile"), "damaged.*tile"),
        (lambda d: d["prior"]["denoiser"].update(width=32), "does not fit"),
        (lambda d: d["prior"]["denoiser"].update(width="wide"), "damaged"),
    ],
)
def test_a_wrong_description_is_refused(stored, change, cause):
    description = json.loads((stored / "prior.json").read_text())
    change(description)
    (stored / "prior.json").write_text(json.dumps(description))
    with pytest.raises(CsmapError, match=cause):
        load_prior(stored)


@pytest.mark.parametrize("name", ["prior.json", "weights.safetensors"])
def test_a_cut_or_missing_file_is_refused(stored, name):
    (stored / name).write_bytes((stored / name).read_bytes()[:-9])
    with pytest.raises(CsmapError, match=f"{name} is damaged"):
        load_prior(stored)
    (stored / name).unlink()
    with pytest.raises(CsmapError, match=name):
        load_prior(stored)


def test_a_prior_of_format_1_gives_what_its_release_gave():
    prior = load_prior(Path(__file__).with_name("prior-1"))
    noisy = jnp.linspace(-1, 1, 96).reshape(1, 6, 4, 4)
    tile = jax.jit(lambda p: p.decode(p.clean_predictor()(noisy, jnp.array([500]))))(prior)
    assert tile.mean() == pytest.approx(0.04328636, rel=1e-4)
    np.testing.assert_allclose(tile[0, 5, 7], [0.06484675, 0.01380843, 0.01558331], rtol=1e-3)


def architecture(config):
    return PriorSpec.from_dict(resolve_training_config(CONFIGS / f"prior_{config}.py").prior)


@pytest.mark.parametrize("name", NAMED)
def test_a_packaged_prior_is_small_and_has_its_configs_architecture(name):
    assert (NAMED[name] / "weights.safetensors").stat().st_size < 25e6
    assert load_prior(name).spec == architecture("open")


def test_the_large_open_prior_would_be_small_enough_to_package():
    weights = weights_of(empty_prior(architecture("open_large")))
    assert 22e6 < 2 * sum(weight.size for weight in weights.values()) < 24.9e6


def test_nuscenes_is_fine_tuned_from_the_default_prior_before_its_last_stretch():
    (*tuned, tuning), (*base, _) = describe_prior("nuscenes")["history"], describe_prior()["history"]
    assert tuned == base and tuning["network"] == "denoiser"
    tuned, base = weights_of(load_prior("nuscenes")), weights_of(load_prior())
    changed = {name.partition("/")[0] for name in base if not np.array_equal(tuned[name], base[name])}
    assert changed == {"denoiser"}


@pytest.mark.parametrize("name", ["open", "nuscenes"])
def test_a_folder_wins_over_a_priors_name(name, random_prior, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    packaged, default = load_prior(name).spec, load_prior().spec
    Path(name, "maps").mkdir(parents=True)
    assert load_prior(name).spec == packaged
    save_prior(name, random_prior())
    assert load_prior(name).spec == random_prior().spec != packaged
    assert load_prior().spec == default


def test_the_packaged_autoencoder_reconstructs_unseen_maps(shared):
    maps = map(read_map, sorted(shared.glob("data/nuscenes/val/*/truth.geojson")))
    assert reconstruction_iou(load_prior(), maps).mean() >= 88
