"""The whole method with the packaged priors, on roads whose answer is known."""

import dataclasses
import json
import os
import pickle
import subprocess
import sys

import jax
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
from csmap_jax.generative.graph_solver import solve_graph
from csmap_jax.generative.likelihood import masked_error
from csmap_jax.generative.mapping import generative_map, solve_submaps
from csmap_jax.generative.scene import observe_scene
from csmap_jax.generative.solver import Solver
from csmap_jax.geometry.polyline import length, resample
from csmap_jax.prior.store import load_prior, save_prior

STREET = [
    (kind, [(-100, y), (200, y)]) for kind, y in [("boundary", -2), ("divider", 1.8), ("boundary", 5.6)]
]


@pytest.fixture(scope="module")
def prior():
    return load_prior(mixed=load_settings().generative.mixed_precision)


@pytest.fixture(scope="module")
def gap(drive_of, frames_along):
    """Two frames that leave x from 30 to 51 unseen."""
    frames = frames_along([(0, 0), (81, 0)], STREET, noise=0.05)
    return drive_of([frames[0], frames[-1]])


@pytest.fixture(scope="module")
def completed(gap):
    return csmap_jax.map(gap)


@pytest.mark.parametrize("name", ["nuscenes", "open", "shipped"])
def test_the_gap_is_closed_by_generated_lines_that_meet_the_observed_ones(gap, name):
    completed = csmap_jax.map(gap, prior=name)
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


def test_tracing_the_raster_alone_is_accurate_within_the_cell(gap, prior):
    found = generative_map([gap], prior, resolve_config({"generative.tracing.keep_observed": False}))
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
    config = load_settings({"generative.graph": {"joint_iterations": 3, "consistency_weight": 1.0}})
    solved = solve_submaps(observe_scene(drives, prior.spec, config), prior, config.generative)
    assert solved.disagreement[-1] < 0.9 * solved.disagreement[0]


@pytest.mark.slow
def test_latents_that_optimisation_has_moved_far_are_still_gaussian(prior, gap):
    """The target is moved sideways from what the denoiser is shown, so only gradient steps can fit it."""
    config = load_settings({"generative": {"optimiser.step_size": 1.0, "graph.joint_iterations": 10}})
    poses, (problem, _) = submaps(prior, gap, config)
    moved = jax.tree.map(lambda tile: np.roll(tile, 1, axis=1), problem.observations)
    before, after = (
        solve_graph(prior, poses[:1], [problem._replace(observations=moved)], settings)
        for settings in (
            load_settings({"generative.graph.joint_iterations": 0}).generative,
            config.generative,
        )
    )
    assert masked_error(after.estimates[0].tile, moved) < 0.9 * masked_error(before.estimates[0].tile, moved)
    search, basis = after.searches[0], Solver.create(prior, config.generative).generator.parameterisation
    latents = np.reshape(jax.vmap(basis.latent)(search.variables, search.anchor), (len(search.anchor), -1))
    assert (
        max(np.corrcoef(x, anchor.ravel())[0, 1] for x, anchor in zip(latents, search.anchor, strict=True))
        < 0.8
    )
    values = np.ravel(latents)
    assert [values.mean(), values.var(), stats.skew(values)] == pytest.approx([0, 1, 0], abs=0.1)
    assert abs(stats.kurtosis(values)) < 0.3


def submaps(prior, drive, config):
    poses = np.array([[0.0, 0, 0], [81, 0, 0]])
    scene = observe_scene([drive], prior.spec, config)
    return poses, [scene.problem(pose, number, config.generative) for number, pose in enumerate(poses)]


QUICK = {
    "starts.selection": "posterior",
    "starts.count": 2,
    "optimiser.iterations": 1,
    "graph.joint_iterations": 1,
    "sampler.steps": 2,
}


@pytest.mark.slow
def test_a_non_finite_submap_keeps_its_vector_map_and_spares_its_batch(random_prior, gap):
    prior, config = random_prior(), load_settings({"generative": QUICK | {"submaps_at_once": 2}})
    poses, problems = submaps(prior, gap, config)
    sound = solve_graph(prior, poses, problems, config.generative).estimates
    problems[0].sd_map[0, 0] = np.inf
    with pytest.warns(CsmapWarning, match="1 of 2 submaps"):
        harmed = solve_graph(prior, poses, problems, config.generative).estimates
    np.testing.assert_array_equal(harmed[0].tile, problems[0].initial)
    np.testing.assert_array_equal(harmed[1].tile, sound[1].tile)


@pytest.mark.slow
def test_eight_devices_match_one(random_prior, gap, tmp_path):
    save_prior(tmp_path, random_prior())
    prior, config = load_prior(tmp_path), load_settings({"generative": QUICK | {"submaps_at_once": 2}})
    poses, problems = submaps(prior, gap, config)
    (tmp_path / "job").write_bytes(pickle.dumps((poses, problems, config.generative)))
    program = (
        "import pickle, jax, numpy as np\n"
        "from csmap_jax.generative.graph_solver import solve_graph\n"
        "from csmap_jax.prior.store import load_prior\n"
        "assert jax.device_count() == 8\n"
        "found = solve_graph(load_prior('.'), *pickle.load(open('job', 'rb'))).estimates\n"
        "np.save('tiles', [found[0].tile, found[1].tile])"
    )
    flags = {
        "JAX_NUM_CPU_DEVICES": "8",
        "JAX_PLATFORMS": "cpu",
        "XLA_FLAGS": "--xla_backend_optimization_level=0",
    }
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=os.environ | flags, check=True)
    alone = solve_graph(prior, poses, problems, config.generative).estimates
    np.testing.assert_allclose(np.load(tmp_path / "tiles.npy"), [alone[0].tile, alone[1].tile], atol=1e-3)


@pytest.mark.parametrize("changes", [{}, {"optimiser.method": "guidance", "initial_map": "random"}])
def test_the_papers_recipe_and_its_baseline_fit_the_counts(random_prior, gap, changes):
    """Steering must lower the error against the binarised counts, even under a random prior."""
    prior, errors = random_prior(), []
    for strength in (0.0, 0.1):
        steps = {"iterations": 4, "guidance_steps": 4, "step_size": strength, "guidance_scale": strength}
        config = load_settings(
            "paper", {"generative": changes | {"optimiser": steps, "graph.joint_iterations": 0}}
        )
        poses, problems = submaps(prior, gap, config)
        target, weight = problems[0].observations
        tile = solve_graph(prior, poses, problems, config.generative).estimates[0].tile
        errors.append(np.sum(weight * (tile - target) ** 2))
    assert errors[1] < errors[0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"tile__classes": ("divider", "boundary")}, "classes are divider, boundary"),
        ({"tile__cell": 4.0}, "resolution"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(random_prior, gap, tmp_path, changes, cause):
    save_prior(tmp_path, random_prior(**changes))
    with pytest.raises(CsmapError, match=cause):
        csmap_jax.map(gap, tmp_path / "out", prior=tmp_path)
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
    settings, behind = load_settings(), slice(50, 86)  # rows from 23 m to 5 m behind the first frame
    for given, is_seen in ((frames, True), ([in_front(*frame) for frame in frames], False)):
        scene = observe_scene([drive_of(given)], prior.spec, settings)
        problem = scene.problem(np.zeros(3), 0, settings.generative)
        assert problem.observations.weight[behind].any() == is_seen
        assert problem.view[:20].any() == is_seen
        assert scene.generation_area(0.1).contains(shapely.Point(-15, 0)) == is_seen
        assert problem.observations.weight[-20:].any() and problem.view[-5:].any()
