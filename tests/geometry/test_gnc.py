import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev as reference
from scipy.optimize import minimize_scalar

from csmap_jax.geometry import chebyshev, gnc
from csmap_jax.geometry.robust import tls_weights

TRUE = np.array([[3.0, -2.0], [20.0, 4.0], [1.0, 6.0], [-0.5, 1.5]])
COUNT = 200


def observed(seed, outliers=0.5):
    rng = np.random.default_rng(seed)
    t = rng.uniform(-1, 1, COUNT)
    wrong = rng.permutation(COUNT) < outliers * COUNT
    angle = rng.uniform(0, np.pi, COUNT)  # all to one side, so that they do not cancel
    error = rng.uniform(2, 15, (COUNT, 1)) * np.stack([np.cos(angle), np.sin(angle)], axis=1)
    return t, reference.chebval(t, TRUE).T + rng.normal(0, 0.1, (COUNT, 2)) + wrong[:, None] * error, wrong


def fit(t, points, weights):
    return gnc.fit_curve(t, points, weights, 0.8, max_order=5, order=3)


def test_the_series_is_the_cosine_form_with_a_gradient_at_its_ends():
    t = np.linspace(-1, 1, 9)
    np.testing.assert_allclose(
        chebyshev.design_matrix(t, 6), np.cos(np.outer(np.arccos(t), range(7))), atol=1e-5
    )
    slope = jax.jacobian(lambda at: chebyshev.evaluate(jnp.array(TRUE), at))(1.0)
    np.testing.assert_allclose(slope, reference.chebval(1.0, reference.chebder(TRUE)), rtol=1e-5)


def test_half_the_points_may_be_outliers():
    t, points, wrong = map(np.stack, zip(*map(observed, range(12)), strict=True))
    found = jax.jit(jax.vmap(fit))(t, points, np.ones(t.shape))
    assert found.converged.all()
    np.testing.assert_array_equal(found.inliers, ~wrong)
    np.testing.assert_allclose(found.coefficients[:, :4], np.broadcast_to(TRUE, (12, 4, 2)), atol=0.08)
    assert (found.coefficients[:, 4:] == 0).all()
    assert np.abs(reference.chebfit(t[0], points[0], 3) - TRUE).max() > 2


def test_without_outliers_it_is_weighted_least_squares():
    t, points, _ = observed(0, outliers=0)
    weights = np.random.default_rng(0).uniform(0.1, 3, COUNT)
    expected = reference.chebfit(t, points, 3, w=np.sqrt(weights))
    np.testing.assert_allclose(fit(t, points, weights).coefficients[:4], expected, atol=1e-3)


def test_the_gradient_is_that_of_the_inliers_fit_whatever_the_padding_holds():
    t, points, wrong = observed(1)
    used = np.arange(COUNT) < 150
    t[~used], points[~used] = np.nan, np.inf
    gradient = jax.grad(lambda points: fit(t, points, used * 1.0).coefficients[2, 0])(points)
    expected = np.zeros((COUNT, 2))
    expected[used & ~wrong, 0] = np.linalg.pinv(reference.chebvander(t[used & ~wrong], 3))[2]
    np.testing.assert_allclose(gradient, expected, atol=1e-4)


def test_gradients_of_a_whole_fit_match_finite_differences():
    t, points, _ = observed(3)
    rng = np.random.default_rng(0)
    weights, probe = rng.uniform(0.5, 2, COUNT), rng.normal(size=(6, 2))
    pushes = [rng.normal(size=values.shape) for values in (t, points, weights)]

    def outcome(amounts):
        moved = (
            x + amount * push for x, amount, push in zip((t, points, weights), amounts, pushes, strict=True)
        )
        return (fit(*moved).coefficients * probe).sum()

    with jax.enable_x64():
        evaluate = jax.jit(jax.value_and_grad(outcome))
        differences = [(evaluate(step)[0] - evaluate(-step)[0]) / 2e-5 for step in 1e-5 * np.eye(3)]
        assert np.abs(differences).min() > 1e-3
        np.testing.assert_allclose(evaluate(np.zeros(3))[1], differences, rtol=1e-5)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_order_and_threshold_are_traced(self):
        t, points, wrong = observed(4)

        def inliers(threshold, order):
            return gnc.fit_curve(t, points, np.ones(COUNT), threshold, max_order=5, order=order).inliers

        np.testing.assert_array_equal(self.variant(inliers)(0.8, 3), ~wrong)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_too_few_points_still_give_a_curve_through_them(count):
    t, points, _ = observed(2, outliers=0)
    found = fit(t, points, (np.arange(COUNT) < count) * 1.0).coefficients
    assert np.isfinite(found).all()
    np.testing.assert_allclose(chebyshev.evaluate(found, t[:count]), points[:count], atol=0.05)


@pytest.mark.parametrize("mu", [0.05, 1.0, 20.0])
def test_the_weight_update_minimises_the_dual_cost(mu):
    squared = np.array([0.0, 0.5, 2.2, 2.3, 4.0, 100.0])
    expected = [
        minimize_scalar(lambda w, r=r: w * r + mu * (1 - w) / (mu + w) * 1.5**2, bounds=(0, 1)).x
        for r in squared
    ]
    np.testing.assert_allclose(tls_weights(squared, mu, 1.5), expected, atol=1e-3)
