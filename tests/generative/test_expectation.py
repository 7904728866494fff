"""The estimator that takes the raster head's mean, and the choice between it and latent optimisation."""

import dataclasses

import numpy as np
import pytest

from csmap_jax.config import load_settings
from csmap_jax.config.generative import StartSettings
from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.generative import mapping
from csmap_jax.generative.expectation import expect_submaps
from csmap_jax.generative.graph_solver import SolvedGraph
from csmap_jax.generative.scene import observe_scene
from csmap_jax.generative.solver import Estimate
from csmap_jax.geometry.raster import cell_centres

SETTINGS = load_settings()


@pytest.fixture(scope="module")
def prior(random_prior):
    return random_prior(denoiser__raster_head=True)


@pytest.fixture(scope="module")
def scene(prior, drive_of, frames_along):
    drive = drive_of(frames_along([(0, 0), (9, 0)], [("divider", [(-20, 2), (30, 6)])]))
    return observe_scene([drive], prior.spec, SETTINGS)


def test_a_mirrored_submap_gives_the_mirrored_mean_and_a_broken_one_keeps_its_map(prior, scene):
    problem = scene.problem(np.array([12.0, 1, 0.2]), 0, SETTINGS.generative)
    mirrored = problem._replace(initial=problem.initial[::-1], view=problem.view[::-1])
    broken = problem._replace(view=problem.view * np.nan, sd_map=problem.sd_map + np.nan)
    with pytest.warns(CsmapWarning, match="1 of 3 submaps"):
        found = expect_submaps(prior, [problem, mirrored, broken], SETTINGS.generative)
    assert np.abs(found[0].tile - found[0].tile[::-1]).max() > 0.01
    np.testing.assert_allclose(found[1].tile[::-1], found[0].tile, atol=1e-5)
    np.testing.assert_array_equal(found[2].tile, problem.initial)


def test_the_mean_is_that_of_the_four_mirror_images_taken_alone(prior, scene):
    problem = scene.problem(np.array([12.0, 1, 0.2]), 0, SETTINGS.generative)
    alone = dataclasses.replace(SETTINGS.generative, starts=StartSettings(mirrored=False))
    mirrors = [(), (0,), (1,), (0, 1)]
    images = [
        problem._replace(initial=np.flip(problem.initial, axes), view=np.flip(problem.view, axes))
        for axes in mirrors
    ]
    found = expect_submaps(prior, images, alone)
    tiles = [np.flip(found[index].tile, axes) for index, axes in enumerate(mirrors)]
    mean = expect_submaps(prior, [problem], SETTINGS.generative)[0].tile
    assert np.abs(tiles[0] - mean).max() > 0.01
    np.testing.assert_allclose(np.mean(tiles, axis=0), mean, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "has_head", "expected"),
    [
        ({}, True, "mean"),
        ({"tracing.repair": 0.1, "submaps.spacing": 30.0}, True, "mean"),
        ({}, False, "latents"),
        ({"starts.count": 16}, True, "latents"),
        ({"estimator": "latents"}, True, "latents"),
        ({"estimator": "mean", "starts.count": 16}, True, "mean"),
    ],
)
def test_settings_of_latent_optimisation_still_turn_it_on(
    random_prior, scene, monkeypatch, changes, has_head, expected
):
    called = []
    monkeypatch.setattr(mapping, "solve_graph", lambda *_, **__: called.append("latents"))
    monkeypatch.setattr(mapping, "expect_submaps", lambda *_, **__: called.append("mean"))
    prior = random_prior(denoiser__raster_head=has_head)
    mapping.estimate_submaps(scene, prior, load_settings({"generative": changes}).generative)
    assert called == [expected]


def test_the_mean_needs_a_raster_head(random_prior, scene):
    with pytest.raises(CsmapError, match="raster_head"):
        mapping.estimate_submaps(
            scene, random_prior(), load_settings({"generative.estimator": "mean"}).generative
        )


@pytest.mark.parametrize(("noise", "drawn"), [(0.0, False), (0.3, True)])
def test_a_faint_line_on_seen_ground_is_drawn_only_if_the_detections_scatter(
    prior, drive_of, frames_along, noise, drawn
):
    drive = drive_of(frames_along([(0, 0), (30, 0)], [("divider", [(-40, 2), (70, 2)])], noise=noise))
    scene, tile = observe_scene([drive], prior.spec, SETTINGS), prior.spec.tile
    aside = cell_centres(tile.shape, tile.cell)[..., 1:]
    raster = (0.7 * np.exp(-0.5 * ((aside + 1.5) / tile.line_sigma) ** 2) * [0, 1, 0]).astype(np.float32)
    solved = SolvedGraph(
        np.array([[15.0, 0, 0]]), {0: Estimate(raster, raster, raster, np.ones(1))}, {}, {}, []
    )
    found = mapping.trace_map(solved, scene, SETTINGS.generative.tracing)
    assert any(line.source == "generated" for line in found.lines) == drawn
