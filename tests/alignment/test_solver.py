"""The sparse solver against dense least squares, and the graph's Jacobians against finite differences."""

import numpy as np

from csmap_jax.alignment import graph
from csmap_jax.alignment.keyframes import choose_keyframes
from csmap_jax.alignment.motion import measure_motion
from csmap_jax.alignment.solver import Factors, solve
from csmap_jax.data.own_lane import own_lane_fleet
from csmap_jax.vector.sampling import sampled


def test_a_step_is_the_least_squares_solution():
    rng = np.random.default_rng(0)
    factors = Factors(rng.integers(0, 6, (20, 3)), rng.normal(size=(20, 2, 3)), rng.normal(size=(20, 2)))
    dense = np.einsum("frk,fkc->frc", factors.jacobian, np.eye(6)[factors.columns]).reshape(40, 6)
    np.testing.assert_allclose(solve([factors], 6)[0], np.linalg.lstsq(dense, -factors.residual.ravel())[0])


def test_an_outlying_factor_loses_its_weight():
    factors = Factors(
        np.zeros((5, 1), int), np.ones((5, 1, 1)), np.array([[0.1], [0.1], [0.1], [0.1], [90]]), 4.0
    )
    np.testing.assert_allclose(solve([factors], 1)[0], -0.1, atol=0.02)


def test_the_jacobians_of_odometry_and_of_rolling_match_finite_differences():
    drives = sampled(own_lane_fleet(passes=1, length=80)[1])
    frames = choose_keyframes(drives, [0 * path.times for path in drives.paths])
    pose_graph, rng = graph.PoseGraph(frames, measure_motion(frames)), np.random.default_rng(0)
    count, start = len(frames.time), pose_graph.start()
    bodies = graph.Bodies(np.arange(count)[:, None], np.zeros((count, 3)), np.ones(count, bool))

    def factors(state):
        links = graph.Links(pose_graph.motion.odometry, bodies)
        return [graph._link_factors(state, links, 1.0), *pose_graph._motion_factors(state, 1.0)]

    step = 1e-6 * rng.normal(size=(count + 3, 3))
    moved = start._replace(poses=start.poses + step[:count], sensor=step[count:, 1:])
    for before, after in zip(factors(start), factors(moved), strict=True):
        predicted = np.einsum("frk,fk->fr", before.jacobian, step.ravel()[before.columns])
        np.testing.assert_allclose(
            after.residual - before.residual, predicted, atol=0.02 * np.abs(predicted).max()
        )
