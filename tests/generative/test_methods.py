"""The choice of the estimator, and the mean of all maps that fit."""

import jax
import numpy as np
import pytest

from csmap_jax.config import load_settings
from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.generative.estimators import rasters_of
from csmap_jax.generative.expectation import posterior_mean
from csmap_jax.generative.latent import LatentOptimiser
from csmap_jax.generative.method import choose_method
from csmap_jax.generative.scene import observe_scene
from csmap_jax.pipelines.region_mapping import mapping_stage
from csmap_jax.pipelines.run import Request


@pytest.fixture(scope="module")
def prior(random_prior):
    return random_prior(denoiser__raster_head=True)


@pytest.fixture(scope="module")
def tile(prior, drive_of, frames_along):
    drive = drive_of(frames_along([(0, 0), (9, 0)], [("divider", [(-20, 2), (30, 6)])]))
    return observe_scene([drive], prior.spec, load_settings()).tile((12, 1, 0.2))


def chosen(method, prior, **changes):
    return choose_method(method, prior, load_settings({"generative": changes}).generative)


def test_the_mean_is_that_of_the_four_mirror_images_taken_alone(prior, tile):
    alone = jax.jit(lambda tile: posterior_mean(prior, tile, mirrored=False))
    rasters = [
        np.flip(alone(jax.tree.map(lambda layer, axes=axes: np.flip(layer, axes), tile)), axes)
        for axes in [(), (0,), (1,), (0, 1)]
    ]
    mean = jax.jit(posterior_mean)(prior, tile)
    assert np.abs(rasters[0] - mean).max() > 0.01
    np.testing.assert_allclose(np.mean(rasters, axis=0), mean, atol=1e-5)


def test_a_result_that_is_not_finite_keeps_the_vector_map(tile):
    with pytest.warns(CsmapWarning, match="1 of 2 submaps"):
        sound, broken = rasters_of([0 * tile.initial, tile.initial * np.nan], [tile, tile])
    assert not sound.any() and broken is tile.initial


@pytest.mark.parametrize(
    ("method", "changes", "expected"),
    [
        ("generative", {}, "generative"),
        ("generative", {"seed": 1, "starts": {"count": 9}, "initial_map": "grid"}, "generative"),
        ("generative", {"estimator": "latents"}, "latent"),
        ("latent", {}, "latent"),
        (posterior_mean, {"estimator": "latents"}, "generative"),
    ],
)
def test_only_the_method_or_the_estimator_chooses_the_algorithm(prior, method, changes, expected):
    assert chosen(method, prior, **changes).record["method"] == expected


def test_the_latent_method_is_the_optimiser_with_no_arguments_and_shows_the_denoiser_nothing(prior):
    named, plain = chosen("latent", prior).estimator, LatentOptimiser()
    assert vars(named) == vars(plain.replace(parameterisation=plain.generator(prior).parameterisation))
    assert not plain.conditioned and plain.iterations and plain.joint_iterations and plain.starts > 1


def test_settings_that_the_method_ignores_are_named(prior):
    with pytest.warns(CsmapWarning, match="generative.starts have no effect without --method latent"):
        mapping_stage(Request(prior=prior, config={"generative.starts.count": 9}))


def test_a_prior_with_no_raster_head_has_no_mean(random_prior):
    headless = random_prior(denoiser__raster_head=False)
    assert chosen("generative", headless).record["method"] == "latent"
    for method, cause in (("generative", "raster_head"), ("latent", "cannot go with")):
        with pytest.raises(CsmapError, match=cause):
            chosen(method, headless, estimator="mean")
