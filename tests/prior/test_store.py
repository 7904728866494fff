import json

import numpy as np
import pytest

from csmap_jax.config.training import default_config
from csmap_jax.errors import CsmapError
from csmap_jax.evaluation.prior_metrics import class_iou, nearest_distances, reconstruct, truth_tiles
from csmap_jax.formats.geojson import read_map
from csmap_jax.prior.model import weights_of
from csmap_jax.prior.spec import PriorSpec
from csmap_jax.prior.store import SHIPPED, load_prior, save_prior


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


def test_the_shipped_prior_is_small_and_is_the_default_model():
    assert sum(path.stat().st_size for path in SHIPPED.iterdir()) < 25e6
    assert (SHIPPED / "MODEL_CARD.md").is_file()
    assert load_prior().spec == PriorSpec.from_dict(default_config().prior)


def test_the_shipped_autoencoder_reconstructs_unseen_maps(shared):
    prior = load_prior()
    tiles, known = truth_tiles(prior, map(read_map, sorted(shared.glob("data/nuscenes/val/*/truth.geojson"))))
    assert class_iou(np.asarray(reconstruct(prior, tiles)), tiles, known).mean() >= 88


def test_a_mirrored_copy_counts_as_memorised():
    library = np.zeros((2, 4, 4, 1))
    library[0, 0, :2] = library[1, 1:3, 1] = 1
    queries = np.stack([library[0, ::-1], library[0] + library[1]])
    distances, nearest = nearest_distances(queries, [library])
    np.testing.assert_allclose(distances, [0, 0.5])
    np.testing.assert_array_equal(nearest[0], queries[0])
