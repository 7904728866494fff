"""The library as a researcher uses it: tiles, parts of one's own, gradients and the benchmark."""

import json
from dataclasses import replace
from typing import NamedTuple

import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely

import csmap_jax
from csmap_jax import CsmapError, LatentOptimiser, MapLine, VectorMap
from csmap_jax.config.prior import PriorSpec, TileSpec
from csmap_jax.evaluation.benchmark_scores import compare
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.generative.likelihood import masked_error
from csmap_jax.geometry.poses import to_world
from csmap_jax.geometry.raster import cell_centres, draw_lines, segments_of
from csmap_jax.geometry.soft_raster import Detections
from csmap_jax.pipelines.mapping import run_mapping

STREET = [(kind, [(-60, y), (260, y)]) for kind, y in [("boundary", -4), ("divider", 2), ("boundary", 8)]]
TRUTH = VectorMap(tuple(MapLine(kind, np.array(points, float)) for kind, points in STREET))
TILE = TileSpec(shape=(96, 32), cell=1.0, line_sigma=1.0)


class Straight(flax.struct.PyTreeNode):
    """A prior of another architecture, with no network: every line runs the whole length of the tile."""

    gain: float = 12.0
    spec: PriorSpec = flax.struct.field(pytree_node=False, default=PriorSpec(tile=TILE))

    def encode(self, tiles):
        profile = tiles.max(axis=1).reshape(-1, 1, 4, 8, 3).sum(axis=-1)
        return jnp.broadcast_to(profile, (len(tiles), *self.spec.latent_shape))

    def decode(self, latents):
        profile = jax.nn.sigmoid(self.gain * (latents.mean(axis=1).reshape(-1, 1, 32, 1) / 3 - 0.5))
        return jnp.broadcast_to(profile * jnp.array([0.0, 1, 1])[None, None, None], (len(latents), 96, 32, 3))

    def encode_sd_map(self, skeleton):
        return None

    def clean_predictor(self, condition=None):
        return lambda noisy, timestep: noisy


def carried_on(prior, tile, key):
    """An estimator that continues each observed line straight across the tile."""
    return jnp.broadcast_to(tile.initial.max(axis=0, keepdims=True), tile.initial.shape)


@pytest.fixture(scope="module")
def gaps(drive_of, frames_along):
    """Three frames that leave 21 m unseen between each two."""
    return drive_of(frames_along([(0, 0), (162, 0)], STREET, noise=0.02)[::27])


@pytest.fixture(scope="module")
def scene(gaps):
    return csmap_jax.observe(gaps, prior=Straight())


def closes_the_gaps(found, y=2.0):
    guesses = shapely.MultiLineString([line.points for line in found.lines if line.source == "generated"])
    return all(guesses.distance(shapely.Point(x, y)) < 0.6 for x in (40, 121))


def test_a_tile_is_cut_at_any_pose_and_scored_and_drawn_against_the_truth(scene, tmp_path):
    pose = (40, 1, 0.1)
    tile, truth = scene.tile(pose), scene.truth(TRUTH, pose)
    x, y = np.moveaxis(to_world(cell_centres(TILE.shape, TILE.cell), np.array(pose)), -1, 0)
    np.testing.assert_allclose(truth.target[..., 1], np.exp(-0.5 * (y - 2) ** 2), atol=0.03)
    assert not tile.mask[abs(x - 40) < 8].any() and tile.mask[(abs(x) < 25) & (abs(y) < 12)].all()
    assert len(jax.tree.leaves(tile)) == 5
    assert csmap_jax.score_tile(truth.target, tile, truth, 0.5) == {
        "visible": 100,
        "hidden": 100,
        "full": 100,
    }
    seen = csmap_jax.score_tile(tile.initial, tile, truth, 0.5)
    assert seen["visible"] > 85 and seen["hidden"] < 20
    figure = csmap_jax.plot_tile(tile, {"$mine": truth.target}, truth)
    figure.savefig(tmp_path / "tile.png")
    assert [axes.get_title().split("\n")[0] for axes in figure.axes] == ["Observed", "$mine", "Truth"]


def test_a_tile_far_from_every_frame_is_unseen_and_a_faulty_pose_is_refused(scene):
    far = (1e5, 0, 0)
    assert not any(layer.any() for layer in jax.tree.leaves(scene.tile(far)))
    assert not csmap_jax.soft_raster(scene.detections(far), TILE).any()
    with pytest.raises(CsmapError, match="three numbers"):
        scene.tile((0, 0))


class Result(NamedTuple):
    spread: object
    raster: object


@pytest.mark.parametrize(
    "estimator",
    [
        carried_on,
        lambda *given: {"loss": 1.0, "maps": [carried_on(*given)]},
        lambda prior, tile, key: Result(0 * tile.initial, carried_on(prior, tile, key)),
        lambda prior, tile, key: {
            "note": "NumPy",
            "raster": np.array(tile.initial).max(0) + 0 * tile.initial,
        },
    ],
)
def test_any_function_maps_and_may_return_any_pytree(gaps, estimator):
    assert closes_the_gaps(csmap_jax.map(gaps, method=estimator, prior=Straight()))


def test_a_result_with_no_raster_and_a_faulty_estimator_are_reported(gaps):
    with pytest.raises(CsmapError, match=r"must return a raster of shape \(96, 32, 3\)"):
        csmap_jax.map(gaps, method=lambda prior, tile, key: tile.sd_map, prior=Straight())
    with pytest.raises(TypeError, match="positional argument"):
        csmap_jax.map(gaps, method=lambda tile: tile.initial, prior=Straight())


def test_a_state_never_returns_the_map_of_an_estimator_that_has_changed(gaps, tmp_path):
    share = [1.0]

    def mine(prior, tile, key):
        return share[0] * carried_on(prior, tile, key)

    options = {"method": mine, "prior": Straight(), "state": tmp_path, "config": {"regions.size": 120.0}}
    result = run_mapping(gaps, **options)[""]
    assert (
        closes_the_gaps(result.map)
        and result.record.items() >= {"method": "custom", "estimator": "mine"}.items()
    )
    share[0] = 0.0
    assert {line.source for line in csmap_jax.map(**options).lines} == {"observed"}


class Unconstrained:
    """A parameterisation that is neither a subclass nor a pytree."""

    denoises = True

    def initial(self, anchor):
        return anchor.ravel()

    def latent(self, variables, anchor):
        return variables.reshape(anchor.shape)

    def project(self, variables):
        return variables

    def penalty(self, variables):
        return jnp.zeros(())


def own_parts():
    """Its likelihood wants a line at y = -9 in the world, which nothing detected."""

    def with_line(tile, pose):
        y = to_world(cell_centres(TILE.shape, TILE.cell), pose)[..., 1:]
        return tile.replace(extra=np.exp(-0.5 * (y + 9) ** 2).astype(np.float32))

    return LatentOptimiser(
        likelihood=lambda raster, tile: jnp.mean((raster - tile.extra) ** 2),
        sampler=lambda predict, noise: predict(noise, None),
        parameterisation=Unconstrained(),
        prepare=with_line,
        iterations=60,
        step_size=2.0,
    )


@pytest.mark.parametrize("processes", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_a_likelihood_sampler_parameterisation_and_prior_of_ones_own_run_through_regions(gaps, processes):
    config = {"regions": {"size": 120.0, "processes": processes}, "generative.tracing.min_confidence": 0.3}
    roads = [np.array([[-60.0, -7], [260, -7]])]
    found = csmap_jax.map(gaps, method=own_parts(), prior=Straight(3.0), sd_map=roads, config=config)
    assert closes_the_gaps(found, y=-9) and not closes_the_gaps(found, y=2)


def test_the_priors_classes_decide_what_is_generated_and_other_classes_pass_through(gaps, tmp_path):
    prior = Straight(spec=PriorSpec(tile=replace(TILE, classes=("road", "boundary"), filled=("road",))))

    def between_the_kerbs(prior, tile, key):
        kerbs = carried_on(prior, tile, key)[..., 1]
        road = jnp.minimum(jax.lax.cummax(kerbs, 1), jax.lax.cummax(kerbs, 1, reverse=True))
        return jnp.stack([1.0 * (road > 0.5), kerbs], axis=-1)

    csmap_jax.map(gaps, tmp_path, method=between_the_kerbs, prior=prior, config={"regions.size": 120.0})
    found = read_map(tmp_path / "map.geojson")
    assert {line.source for line in found.lines if line.class_name == "divider"} == {"observed"}
    assert closes_the_gaps(found, y=8) and set(found.areas["road"]) == found.guessed_areas
    road, window = shapely.union_all(found.areas["road"]), shapely.box(0, -20, 160, 20)
    assert ((road & window) ^ shapely.box(0, -5, 160, 9)).area < 50  # The drawn kerbs are 2 m wide.


def test_each_level_is_completed_at_its_own_height(gaps, drive_of, frames_along):
    crossing = [("boundary", [(x, -150), (x, 150)]) for x in (36, 45)]
    over = drive_of(frames_along([(40, -81), (40, 81)], crossing, noise=0.02)[::9], "over")
    under = drive_of(frames_along([(0, 0), (162, 0)], STREET, noise=0.02)[::9])
    drives = [replace(one, heights=np.full(len(one.times), z)) for one, z in ((under, 0.0), (over, 8.0))]
    found = csmap_jax.map(drives, method=carried_on, prior=Straight(), pose_error=0)
    guesses = [line for line in found.lines if line.source == "generated"]
    runs_north = [np.ptp(line.points[:, 1]) > np.ptp(line.points[:, 0]) for line in guesses]
    assert set(runs_north) == {False, True}
    for line, on_the_deck in zip(guesses, runs_north, strict=True):
        np.testing.assert_allclose(line.heights, 8.0 * on_the_deck, atol=0.5)


def test_a_soft_raster_draws_what_the_host_draws_whatever_the_padding(scene):
    pose = np.array([5.0, 1, 0.3])
    given = scene.detections(pose)
    assert given.valid.any(axis=-1).sum(axis=-1).tolist() == [3, 3]
    raster, first = (
        jax.jit(csmap_jax.soft_raster, static_argnums=1)(given, TILE),
        jax.tree.map(lambda x: x[0], given),
    )
    for label in (1, 2):
        curves = [
            to_world(p[v], first.poses)
            for p, v, c in zip(*first[:2], first.classes, strict=True)
            if c == label
        ]
        drawn = draw_lines(segments_of(curves), TILE.shape, TILE.cell, TILE.line_sigma)
        np.testing.assert_allclose(raster[24:60, :, label], drawn[24:60], atol=0.05)
    padded = Detections(
        *(np.pad(x, [(0, 1)] * min(x.ndim, 3) + [(0, 0)] * (x.ndim - 3)) for x in given[:4]),
        *(np.pad(x, [(0, 1), (0, 0)]) for x in given[4:]),
    )
    padded = padded._replace(points=np.where(padded.valid[..., None], padded.points, np.nan))
    np.testing.assert_allclose(csmap_jax.soft_raster(padded, TILE), raster, atol=1e-6)


@pytest.mark.slow
def test_a_map_loss_has_the_gradient_of_finite_differences_through_a_whole_solve(random_prior, gaps):
    prior, pose = random_prior(), (5, 1, 0.3)
    scene = csmap_jax.observe(gaps, prior=prior)
    tile, truth, given = scene.tile(pose), scene.truth(TRUTH, pose), scene.detections(pose)
    inputs = {"points": given.points, "scores": 0.8 * given.scores, "poses": given.poses}

    @jax.jit
    @jax.value_and_grad
    def loss(inputs, prior):
        drawn = csmap_jax.soft_raster(given._replace(**inputs), prior.spec.tile)
        solve = LatentOptimiser(sampler=1, iterations=2)
        return masked_error(solve(prior, tile.replace(initial=drawn, target=drawn), jax.random.key(0)), truth)

    jax.config.update("jax_enable_x64", True)
    try:
        (inputs, prior), rng = jax.tree.map(np.float64, (inputs, prior)), np.random.default_rng(0)
        gradient = loss(inputs, prior)[1]
        for name, value in inputs.items():
            step = 1e-6 * rng.standard_normal(value.shape)
            ahead, behind = (loss(inputs | {name: value + sign * step}, prior)[0] for sign in (1, -1))
            assert abs(ahead - behind) > 1e-13, name
            np.testing.assert_allclose(
                np.sum(gradient[name] * step), (ahead - behind) / 2, 1e-3, err_msg=name
            )
    finally:
        jax.config.update("jax_enable_x64", False)


def test_a_solve_maps_over_tiles_and_generates_without_a_condition(scene):
    solve, prior, key = LatentOptimiser(iterations=2), Straight(), jax.random.key(0)
    tiles = [scene.tile((x, 0, 0)) for x in (0, 40)]
    both = jax.vmap(solve, (None, 0, None))(prior, jax.tree.map(lambda *x: np.stack(x), *tiles), key)
    np.testing.assert_allclose(both[1], solve(prior, tiles[1], key), atol=1e-4)
    noise = jax.random.normal(key, (2, *prior.spec.latent_shape))
    plain = solve.replace(sampler=lambda predict, noise: noise)
    np.testing.assert_allclose(plain.generate(prior, noise), prior.decode(noise), atol=1e-6)


def test_the_benchmark_scores_as_eval_does_and_pairs_its_errors(gaps, tmp_path, capsys):
    write_map(tmp_path / "areas/street/truth.geojson", TRUTH)
    write_drives(tmp_path / "areas/street/drives/a.jsonl", [gaps])
    methods = {"mine": carried_on, "again": {"method": "vector"}, "vector": "vector"}
    found = csmap_jax.benchmark(
        tmp_path / "areas", methods, protocols="crowd", prior=Straight(), out=tmp_path
    )
    expected = csmap_jax.eval(tmp_path / "mine/crowd", truth=tmp_path / "areas", chamfer=False)["map"]
    for region, scores in expected["regions"].items():
        assert found["mine"]["crowd"][region]["miou"] == pytest.approx(scores["miou_present"])
    mine, again = (found[name]["crowd"]["full"] for name in ("mine", "again"))
    assert mine["gain"] > 15 and again["error"] > 1 and again["gain"] == again["gain_error"] == 0
    assert f"({mine['gain']:+.1f} ± {mine['gain_error']:.1f})" in capsys.readouterr().out
    assert json.loads(json.dumps(found)) == found
    for areas, given, cause in (
        (tmp_path / "mine", methods, "no area"),
        (tmp_path, {"a": "latnet"}, "latnet"),
    ):
        with pytest.raises(CsmapError, match=cause):
            csmap_jax.benchmark(areas, given)


def test_the_jackknife_gives_the_standard_error_of_a_mean():
    first, second = np.random.default_rng(0).uniform(20, 80, (2, 30))
    counts = {
        name: {n: np.full((3, 1, 2), [both, 100.0]) for n, both in enumerate(scores)}
        for name, scores in (("first", first), ("second", second))
    }
    found = compare(counts, "second")["first"]["full"]
    assert found["error"] == pytest.approx(first.std(ddof=1) / 30**0.5)
    assert found["gain_error"] == pytest.approx((first - second).std(ddof=1) / 30**0.5)
