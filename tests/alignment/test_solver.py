"""The sparse solver against dense least squares, and the graph's Jacobians against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from csmap_jax.alignment import graph
from csmap_jax.alignment.keyframes import choose_keyframes
from csmap_jax.alignment.motion import measure_motion
from csmap_jax.alignment.solver import Factors, solve
from csmap_jax.alignment.survey import straighten
from csmap_jax.data.own_lane import own_lane_fleet
from csmap_jax.vector.sampling import sampled


@pytest.fixture
def factors():
    rng = np.random.default_rng(0)
    return Factors(rng.integers(0, 6, (20, 3)), rng.normal(size=(20, 2, 3)), rng.normal(size=(20, 2)))


def dense(factors):
    return np.einsum("frk,fkc->frc", factors.jacobian, np.eye(6)[factors.columns]).reshape(40, 6)


def test_the_solution_is_that_of_least_squares(factors):
    expected = np.linalg.lstsq(dense(factors), -factors.residual.ravel())[0]
    np.testing.assert_allclose(solve([factors], 6), expected)


def test_an_outlying_factor_loses_its_weight():
    residual = np.array([[0.1], [0.1], [0.1], [0.1], [90]])
    factors = Factors(np.zeros((5, 1), int), np.ones((5, 1, 1)), residual, 4.0)
    np.testing.assert_allclose(solve([factors], 1), -0.1, atol=0.02)


def test_padded_jax_arrays_give_the_same_under_jit_vmap_and_grad(factors):
    factors = factors._replace(
        residual=factors.residual * np.where(np.arange(20) < 2, 50, 0.5)[:, None], knee=9.0
    )
    columns, jacobian, residual = (jnp.concatenate([x, 0 * x[:4]]) for x in factors[:3])

    def first(residual):
        x = solve([Factors(columns, jacobian, residual, 9.0)], 7, (100, 1, 1))
        return x[0], x[:6]

    gradient, found = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(jnp.stack([residual, -residual]))
    expected = solve([factors], 6, (100, 1, 1))
    np.testing.assert_allclose(found, [expected, -expected], atol=1e-4)
    nudged = solve([factors._replace(residual=factors.residual + 1e-6)], 6, (100, 1, 1))
    assert gradient[0, :20].sum() == pytest.approx((nudged - expected)[0] / 1e-6, abs=1e-3)


def test_the_jacobians_of_odometry_and_of_rolling_match_finite_differences():
    frames = choose_keyframes(sampled(own_lane_fleet(passes=1, length=80)[1]))
    pose_graph, start = straighten(frames, measure_motion(frames), frames.sigma, np.array([1, 0.005]))[:2]
    count = len(frames.time)

    def factors(state):
        odometry = graph._match_factors(state, pose_graph.motion.odometry, 1.0)
        return [
            odometry,
            *graph._motion_factors(pose_graph, state, 1.0),
            *graph._drive_factors(pose_graph, state),
        ]

    step = 1e-6 * np.random.default_rng(0).normal(size=(count + 5, 3))
    moved = graph.State(*map(np.add, start, np.split(step, [count, -2])))
    for before, after in zip(factors(start), factors(moved), strict=True):
        predicted = np.einsum("frk,fk->fr", before.jacobian, step.ravel()[before.columns])
        np.testing.assert_allclose(
            after.residual - before.residual, predicted, atol=0.02 * np.abs(predicted).max()
        )
