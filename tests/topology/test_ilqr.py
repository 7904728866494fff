import importlib.util
import sys
import types

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from csmap_jax.config import default_config
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import resample
from csmap_jax.topology import ilqr
from csmap_jax.topology.bicycle import BICYCLE, first_guess
from csmap_jax.topology.flow import end_poses
from csmap_jax.topology.refinement import max_curvature, pose_problem, solve_clusters
from csmap_jax.topology.routes import Route
from csmap_jax.topology.trajax_backend import load_trajax


def corner(radius, seed=0, **changes):
    """A right angle that five tracks take at about this radius."""
    settings = default_config().lanes.refinement
    settings.update(changes)
    angles = np.linspace(0, np.pi / 2, 20)
    arc = radius * np.stack([np.sin(angles), 1 - np.cos(angles)], -1)
    line = resample(np.vstack([[radius - 18, 0], arc, [radius, 18]]), 1.0)
    members = list(line + np.random.default_rng(seed).normal(0, 0.3, (5, 1, 2)))
    return pose_problem(Route(members[0], members, np.ones(5), 5), end_poses([line])[0], settings)


def stacked(problems):
    return jax.tree.map(lambda *leaves: np.array(leaves, np.float32), *problems)


def test_limits_hold_and_a_failure_leaves_its_batch_usable():
    path, cluster = corner(10)
    broken = (path, cluster._replace(members=cluster.members * np.nan))
    solution = solve_clusters(*stacked([corner(10), corner(2, max_steering=0.3), broken, corner(2)]))
    assert solution.status.tolist() == [0, 0, ilqr.Status.FAILED, 0]
    gentle, limited, _, free = (max_curvature(np.asarray(states[:, :2], float)) for states in solution.states)
    assert gentle == pytest.approx(0.1, rel=0.15)
    assert limited == pytest.approx(np.tan(0.96 * 0.3) / 2.7, rel=0.01)
    assert free > 1.3 * limited


def test_the_first_point_is_optimised_too_and_impossible_limits_are_reported():
    path, cluster = corner(10)
    impossible = cluster._replace(vehicle=cluster.vehicle._replace(min_speed=6.0, max_speed=4.0))
    problems = [(path, cluster), (path + np.array([0, 1.5]), cluster), (path, impossible), (path, cluster)]
    solution = solve_clusters(*stacked(problems))
    np.testing.assert_allclose(solution.states[1], solution.states[0], atol=0.03)
    assert solution.status[2] == ilqr.Status.INFEASIBLE


def test_optimum_matches_slsqp_and_its_gradient_matches_finite_differences():
    with jax.enable_x64():
        path, cluster = corner(3, steps=16, members=5, max_steering=0.3)
        cluster = jax.tree.map(jax.numpy.asarray, cluster)
        state, controls = first_guess(path, cluster)
        rng = np.random.default_rng(0)
        probe, push = rng.normal(size=(16, 2)), rng.normal(size=cluster.members.shape)

        def outcome(amounts):
            vehicle = cluster.vehicle._replace(max_steering=cluster.vehicle.max_steering + amounts[1])
            moved = cluster._replace(members=cluster.members + amounts[0] * push, vehicle=vehicle)
            solution = ilqr.solve(BICYCLE, moved, state, controls)
            return (solution.states[:, :2] * probe).sum(), solution

        evaluate = jax.jit(jax.value_and_grad(outcome, has_aux=True))
        (_, solution), gradient = evaluate(np.zeros(2))
        differences = [(evaluate(step)[0][0] - evaluate(-step)[0][0]) / 2e-3 for step in 1e-3 * np.eye(2)]
        assert np.abs(solution.states[:, 4]).max() == pytest.approx(0.96 * 0.3, abs=1e-4)
        assert np.abs(gradient).min() > 0.01
        np.testing.assert_allclose(gradient, differences, rtol=0.02)

        @jax.jit
        def shoot(z):
            states = ilqr.rollout(BICYCLE, cluster, z[:5], z[5:].reshape(-1, 2))
            cost = ilqr.assess(BICYCLE, cluster, states, z[5:].reshape(-1, 2), np.True_).cost
            return cost, cluster.vehicle.max_steering**2 - states[:, 4] ** 2

        limits = {"type": "ineq", "fun": lambda z: np.asarray(shoot(z)[1])}
        start = np.r_[state, controls.ravel()]
        peer = minimize(lambda z: float(shoot(z)[0]), start, method="SLSQP", constraints=limits)
        assert float(solution.cost) == pytest.approx(peer.fun, rel=1e-3)


@pytest.mark.skipif(
    not importlib.util.find_spec("trajax"), reason="needs: pip install git+https://github.com/google/trajax"
)
def test_trajax_agrees_in_cost_and_feasibility():
    problems = stacked([corner(10), corner(2, max_steering=0.3), corner(6, seed=1), corner(2)])
    ours, theirs = (solve_clusters(*problems, backend) for backend in ("csmap", "trajax"))
    np.testing.assert_allclose(theirs.cost, ours.cost, rtol=0.01)
    np.testing.assert_allclose(theirs.states[..., :2], ours.states[..., :2], atol=0.1)
    assert max(ours.violation.max(), theirs.violation.max()) <= ilqr.TOLERANCE


@pytest.mark.parametrize(
    ("module", "advice"), [(None, "Google's"), (types.ModuleType("trajax"), "uninstall")]
)
def test_a_missing_trajax_or_its_namesake_gets_the_install_command(monkeypatch, module, advice):
    monkeypatch.setitem(sys.modules, "trajax", module)
    monkeypatch.delitem(sys.modules, "trajax.optimizers", raising=False)
    with pytest.raises(CsmapError, match=rf"{advice}.*pip install git\+https://github.com/google/trajax"):
        load_trajax()
