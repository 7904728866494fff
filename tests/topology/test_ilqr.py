import importlib.util
import sys
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from csmap_jax.config import load_settings
from csmap_jax.config.lanes import RefinementSettings
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import resample
from csmap_jax.topology import ilqr
from csmap_jax.topology.bicycle import BICYCLE, first_guess
from csmap_jax.topology.medoids import Route
from csmap_jax.topology.refinement import max_curvature, pose_problem, solve_clusters
from csmap_jax.topology.trajax_backend import load_trajax


def corner(radius, seed=0, steps=32, **changes):
    """A right angle that five tracks take at about this radius."""
    settings = RefinementSettings(**changes)
    angles = np.linspace(0, np.pi / 2, 20)
    arc = radius * np.stack([np.sin(angles), 1 - np.cos(angles)], -1)
    line = resample(np.vstack([[radius - 18, 0], arc, [radius, 18]]), 1.0)
    members = list(line + np.random.default_rng(seed).normal(0, 0.3, (5, 1, 2)))
    return pose_problem(
        Route(members[0], members, np.ones(5)), np.c_[line[[0, -1]], np.eye(2)], settings, steps
    )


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


def scalar_problem(residual, start, control_weight=1.0):
    """Minimises residual(x)^2 / 2 over the initial state, with no constraints."""
    model = ilqr.Model(
        lambda x, u, step, _: x + u,
        lambda x, u, step, _: jnp.concatenate([residual(x), control_weight * u]),
        lambda x, u, step, _: jnp.zeros(0),
    )
    return ilqr.solve(model, (), jnp.array([start]), jnp.zeros((1, 1)))


def test_a_failed_line_search_is_not_reported_as_converged():
    """The slope points over a cliff, so every step raises the cost."""
    solution = scalar_problem(lambda x: jnp.where(x >= 1, x, 5.0), 1.0)
    assert solution.status == ilqr.Status.STALLED and solution.cost == 0.5


@pytest.mark.parametrize(
    ("start", "control_weight"), [(300.0, 1.0), (1.0, 0.0)], ids=["overshoot", "singular"]
)
def test_damping_reaches_the_optimum_where_gauss_newton_cannot(start, control_weight):
    """From 300, even a hundredth of the Gauss-Newton step for arctan lands at a higher cost."""
    solution = scalar_problem(jnp.arctan, start, control_weight)
    assert solution.status == ilqr.Status.CONVERGED and abs(solution.states[0, 0]) < 0.01


def test_the_papers_cost_has_no_preferred_speed():
    def cost_of_speeding(preset):
        _, cluster = corner(10, speed_weight=load_settings(preset).lanes.refinement.speed_weight)
        slow, fast = (jnp.array([5, 0, 0, speed, 0.0]) for speed in (5, 9))
        costs = [(BICYCLE.residuals(x, jnp.zeros(2), jnp.array(9), cluster) ** 2).sum() for x in (slow, fast)]
        return costs[1] - costs[0]

    assert cost_of_speeding("paper") == 0 < cost_of_speeding("default")


def test_a_batch_whose_shapes_disagree_is_refused():
    paths, clusters = stacked([corner(10)] * 4)
    with pytest.raises((AssertionError, TypeError), match=r"(?i)shape|type"):
        solve_clusters(paths[:, :16], clusters)


def test_optimum_matches_slsqp_and_its_gradient_matches_finite_differences():
    with jax.enable_x64():
        path, cluster = corner(3, steps=16, max_steering=0.3)
        cluster = jax.tree.map(jnp.asarray, cluster)
        state, controls = first_guess(path, cluster)
        rng = np.random.default_rng(0)
        probe, push = rng.normal(size=(16, 2)), rng.normal(size=cluster.members.shape)

        def outcome(amounts):
            vehicle = cluster.vehicle._replace(
                max_steering=cluster.vehicle.max_steering + amounts[1],
                control_weight=cluster.vehicle.control_weight * (1 + 10 * amounts[2]),
            )
            weights = cluster.weights + amounts[3] * np.r_[np.linspace(-1, 1, 5), np.zeros(4)]
            moved = cluster._replace(
                members=cluster.members + amounts[0] * push, weights=weights, vehicle=vehicle
            )
            solution = ilqr.solve(BICYCLE, moved, state, controls)
            return (solution.states[:, :2] * probe).sum(), solution

        evaluate = jax.jit(jax.value_and_grad(chex.assert_max_traces(outcome, n=1), has_aux=True))
        (_, solution), gradient = evaluate(np.zeros(4))
        differences = [(evaluate(step)[0][0] - evaluate(-step)[0][0]) / 2e-3 for step in 1e-3 * np.eye(4)]
        assert np.abs(solution.states[:, 4]).max() == pytest.approx(0.96 * 0.3, abs=1e-4)
        assert np.abs(gradient).min() > 0.01
        np.testing.assert_allclose(gradient, differences, rtol=0.02)

        @jax.jit
        def shoot(z):
            states = ilqr.rollout(BICYCLE, cluster, z[:5], z[5:].reshape(-1, 2))
            cost = ilqr.assess(BICYCLE, cluster, states, z[5:].reshape(-1, 2), 0).cost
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
