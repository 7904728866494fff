"""The whole method with the packaged priors, on roads whose answer is known."""

import dataclasses
import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import shapely
from scipy import stats

import csmap_jax
from csmap_jax.cli.main import main
from csmap_jax.config import load_settings, resolve_config
from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import read_map
from csmap_jax.generative.chunks import Chunks
from csmap_jax.generative.graph_solver import solve_graph
from csmap_jax.generative.latent import LatentOptimiser
from csmap_jax.generative.likelihood import masked_squared_error
from csmap_jax.generative.scene import observe_scene
from csmap_jax.geometry.polyline import length, resample
from csmap_jax.prior.store import load_prior, save_prior

STREET = [
    (kind, [(-100, y), (200, y)]) for kind, y in [("boundary", -2), ("divider", 1.8), ("boundary", 5.6)]
]
NO_OVERHANG = {"generative.submaps.overhang": 0.0}  # which halves the submaps


@pytest.fixture(scope="module")
def prior():
    return load_prior()


@pytest.fixture(scope="module")
def gap(drive_of, frames_along):
    """Two frames that leave x from 30 to 51 unseen."""
    frames = frames_along([(0, 0), (81, 0)], STREET, noise=0.05)
    return drive_of([frames[0], frames[-1]])


@pytest.fixture(scope="module")
def completed(gap):
    return csmap_jax.map(gap)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": "nuscenes"},
        pytest.param({"method": "latent", "config": NO_OVERHANG}, marks=pytest.mark.slow),
        pytest.param({"config": resolve_config("paper", NO_OVERHANG)}, marks=pytest.mark.slow),
    ],
    ids=["default", "nuscenes", "latent", "paper"],
)
def test_the_gap_is_closed_by_generated_lines_that_meet_the_observed_ones(gap, options):
    completed = csmap_jax.map(gap, **options)
    for kind, ((_, y), _) in STREET:
        lines = [line for line in completed.lines if line.class_name == kind]
        crossing = [x for x in lines if shapely.LineString(x.points).distance(shapely.Point(40, y)) < 0.5]
        assert [line.source for line in crossing] == ["generated"]
        tips = shapely.MultiPoint([x.points[end] for x in lines if x.source == "observed" for end in (0, -1)])
        assert shapely.distance(shapely.points(crossing[0].points[[0, -1]]), tips).max() < 1e-6
        assert length(crossing[0].points) == pytest.approx(21, abs=2)
        assert crossing[0].drives == 0
        assert 0.5 < crossing[0].confidence <= 1


def test_the_command_repeats_itself_and_can_leave_the_guesses_out(gap, completed, tmp_path):
    write_drives(tmp_path / "drives.jsonl", [gap])
    assert main(["map", str(tmp_path / "drives.jsonl"), "--out", str(tmp_path), "--observed-only"]) == 0
    observed = [line for line in completed.lines if line.source == "observed"]
    assert [line.source for line in read_map(tmp_path / "map.geojson").lines] == ["observed"] * len(observed)
    assert json.loads((tmp_path / "config.json").read_text())["generative"]["tracing"]["observed_only"]
    for again, first in zip(csmap_jax.map(gap).lines, completed.lines, strict=True):
        np.testing.assert_array_equal(again.points, first.points)


def test_utm_sized_poses_and_a_stray_one_change_nothing(gap, completed, drive_of):
    shift = np.array([500_000.3, 5_400_000.7])
    stray = dataclasses.replace(drive_of([((1e6, 0, 0), [])], "z"), times=np.array([99.0]))
    moved = csmap_jax.map([dataclasses.replace(gap, poses=gap.poses + np.r_[shift, 0]), stray])
    ours, theirs = (
        shapely.MultiLineString([x.points - s for x in m.lines]) for m, s in ((moved, shift), (completed, 0))
    )
    assert ours.hausdorff_distance(theirs) < 0.5


def test_tracing_the_raster_alone_is_accurate_within_the_cell(gap):
    found = csmap_jax.map(gap, config={"generative.tracing.keep_observed": False})
    for kind in ("divider", "boundary"):
        truth = shapely.MultiLineString([points for name, points in STREET if name == kind])
        seen = np.concatenate(
            [resample(x.points, 1) for x in found.lines if (x.class_name, x.source) == (kind, "observed")]
        )
        assert len(seen) == pytest.approx(120 * len(truth.geoms), rel=0.1)
        assert np.median(shapely.distance(shapely.points(seen), truth)) < 0.15


def test_an_sd_map_leads_the_road_on_where_nobody_drove(gap, completed, tmp_path):
    road = {"type": "LineString", "coordinates": [[-100, 1.8], [250, 1.8]]}
    (tmp_path / "sd.geojson").write_text(json.dumps(road))
    steered = csmap_jax.map(gap, sd_map=tmp_path / "sd.geojson")
    furthest = [
        max(curve[:, 0].max() for curve in found.curves("boundary")) for found in (completed, steered)
    ]
    assert furthest[1] > furthest[0] + 10


@pytest.mark.slow
def test_joint_refinement_closes_a_loop_better(prior, drive_of, frames_along):
    def circle(radius):
        angles = np.linspace(0, 2 * np.pi, 200)
        return radius * np.c_[np.cos(angles), np.sin(angles)]

    ring = [("boundary", circle(47)), ("divider", circle(43.2)), ("boundary", circle(39.4))]
    drives = [drive_of(frames_along(circle(45), ring)[::24])]
    scene = observe_scene(drives, prior.spec, load_settings())
    solve = LatentOptimiser(starts=1, iterations=1, joint_iterations=3, consistency_weight=1.0)
    solved = solve_graph(solve, prior, scene.poses, [scene.tile(pose) for pose in scene.poses], Chunks())
    assert solved.disagreement[-1] < 0.9 * solved.disagreement[0]


@pytest.fixture(scope="module")
def optimised(prior, gap):
    """The errors before and after the latent steps, and the values of the latents."""
    tile = observe_scene([gap], prior.spec, load_settings()).tile((0, 0, 0))
    before, after = (
        solve_graph(
            LatentOptimiser(iterations=n, joint_iterations=0), prior, np.zeros((1, 3)), [tile], Chunks()
        )
        for n in (0, 8)
    )
    values = after.states[0].searches.variables.ravel() * np.prod(prior.spec.latent_shape) ** 0.5
    return *(masked_squared_error(one.rasters[0], tile) for one in (before, after)), values


@pytest.mark.slow
def test_latent_steps_fit_the_observations_and_keep_the_latents_mean_and_variance(optimised):
    before, after, values = optimised
    assert after < 0.5 * before
    assert [values.mean(), values.var()] == pytest.approx([0, 1], abs=0.2)


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="the inverted map that the starts share is skewed")
def test_the_optimised_latents_are_gaussian(optimised):
    values = optimised[2]
    assert abs(stats.skew(values)) < 0.1 and abs(stats.kurtosis(values)) < 0.3


@pytest.mark.slow
def test_eight_devices_match_one(random_prior, gap, tmp_path):
    save_prior(tmp_path, random_prior())
    prior, poses = load_prior(tmp_path), np.array([[0.0, 0, 0], [20, 0, 0]])
    scene = observe_scene([gap], prior.spec, load_settings())
    solve = LatentOptimiser(selection="posterior", iterations=1, sampler=1)
    tiles = [scene.tile(pose) for pose in poses]
    (tmp_path / "job").write_bytes(pickle.dumps((solve, poses, tiles)))
    program = (
        "import pickle, jax, numpy as np\n"
        "from csmap_jax.generative.graph_solver import Chunks, solve_graph\n"
        "from csmap_jax.prior.store import load_prior\n"
        "assert jax.device_count() == 8\n"
        "solve, poses, tiles = pickle.load(open('job', 'rb'))\n"
        "np.save('rasters', solve_graph(solve, load_prior('.'), poses, tiles, Chunks()).rasters)"
    )
    flags = {"JAX_NUM_CPU_DEVICES": "8", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=os.environ | flags, check=True)
    alone = solve_graph(solve, prior, poses, tiles, Chunks()).rasters
    np.testing.assert_allclose(np.load(tmp_path / "rasters.npy"), alone, atol=1e-3)


def test_a_prior_that_does_not_fit_is_refused(random_prior, gap, tmp_path):
    save_prior(tmp_path, random_prior(tile__cell=4.0))
    for prior, cause in ((tmp_path, "resolution"), (object(), "pytree")):
        with pytest.raises(CsmapError, match=cause):
            csmap_jax.map(gap, tmp_path / "out", prior=prior)
    assert not (tmp_path / "out").exists()


def test_drives_that_saw_nothing_generate_nothing(drive_of):
    with pytest.warns(CsmapWarning, match="the map is empty"):
        assert csmap_jax.map(drive_of([((0, 0, 0), [])])).lines == ()


def test_ground_that_a_forward_camera_never_saw_is_not_observed_to_be_empty(prior, drive_of, frames_along):
    def in_front(pose, detections):
        wedge = shapely.Polygon([(3, -2), (22, -15), (30, -15), (30, 15), (22, 15), (3, 2)])
        parts = ((kind, shapely.LineString(points) & wedge) for kind, points in detections)
        return pose, [(kind, shapely.get_coordinates(part)) for kind, part in parts if part.length]

    frames = frames_along([(0, 0), (150, 0)], STREET, noise=0.05)
    settings = load_settings({"generative.tracing.furthest_guess": 0.1})
    behind = slice(50, 86)  # rows from 23 m to 5 m behind the first frame
    for given, is_seen in ((frames, True), ([in_front(*frame) for frame in frames], False)):
        scene = observe_scene([drive_of(given)], prior.spec, settings)
        tile = scene.tile((0, 0, 0))
        assert tile.mask[behind].any() == tile.view[:20].any() == is_seen
        assert scene.generation_area.contains(shapely.Point(-15, 0)) == is_seen
        assert tile.mask[-20:].any() and tile.view[-5:].any()
