import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from csmap_jax.alignment.solver import UNRELATED, PoseGraph, solve


def graph_of(shifts, pairs, sigmas, padding=0):
    """Unrelated nodes, and factors that measure each pair's shift with a standard deviation of 0.2 m."""
    count = len(pairs)
    return PoseGraph(
        jnp.pad(jnp.outer(jnp.asarray(sigmas), jnp.array([1, 1, 0.01])), ((0, padding), (0, 0))),
        jnp.full(len(sigmas) + padding, UNRELATED),
        jnp.pad(jnp.array(pairs), ((0, padding), (0, 0))),
        jnp.pad(jnp.asarray(shifts), ((0, padding), (0, 6))),
        jnp.zeros((count + padding, 8, 8)).at[:count, :2, :2].set(25 * jnp.eye(2)[None]),
    )


PAIRS = [(a, b) for a in range(5) for b in range(a)]
ERRORS = np.array([(1, 2), (-1, 0.5), (0, -1), (2, 0), (-0.5, 1)], np.float32)
SHIFTS, SIGMAS = np.array([ERRORS[a] - ERRORS[b] for a, b in PAIRS]), np.array([2, 2, 1, 3, 2], np.float32)


@pytest.mark.parametrize("padding", [0, 3])
def test_consistent_matches_give_the_least_squares_solution(padding):
    incidence = np.array([np.eye(5)[a] - np.eye(5)[b] for a, b in PAIRS])
    expected = np.linalg.solve(
        np.diag(SIGMAS**-2.0) + 25 * incidence.T @ incidence, 25 * incidence.T @ SHIFTS
    )
    found = jax.jit(solve)(graph_of(SHIFTS, PAIRS, SIGMAS, padding))
    np.testing.assert_allclose(found.states[:5, 0, :2], expected, atol=2e-3)


def test_a_match_that_is_off_by_a_lane_is_rejected():
    wrong = SHIFTS + np.outer(np.arange(len(PAIRS)) == 4, [0, 3.5]).astype(np.float32)
    clean, found = (jax.jit(solve)(graph_of(shifts, PAIRS, SIGMAS)) for shifts in (SHIFTS, wrong))
    assert found.inliers[4] < 0.01 and np.delete(found.inliers, 4).min() > 0.9
    np.testing.assert_allclose(found.states, clean.states, atol=0.02)


def test_the_gradient_of_a_solve_matches_finite_differences():
    def outcome(amounts):
        graph = graph_of(
            SHIFTS + amounts[0] * np.cos(np.arange(20.0)).reshape(10, 2), PAIRS, SIGMAS + amounts[1]
        )
        return (solve(graph._replace(gap=graph.gap.at[1].set(0.5 + amounts[2]))).states[0, 0, :2] ** 2).sum()

    with jax.enable_x64():
        evaluate, point = jax.jit(jax.value_and_grad(chex.assert_max_traces(outcome, n=1))), np.full(3, 0.1)
        differences = [(evaluate(point + h)[0] - evaluate(point - h)[0]) / 2e-2 for h in 1e-2 * np.eye(3)]
        assert np.abs(differences).min() > 1e-3
        np.testing.assert_allclose(evaluate(point)[1], differences, rtol=0.02)
