import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from csmap_jax.generative import multistart
from csmap_jax.generative.likelihood import Factor, factor_from_counts, masked_error, masked_iou
from csmap_jax.generative.optimise import Generator, optimise
from csmap_jax.generative.parameterisations import NAMES, GaussianBasis, make_parameterisation, normalise
from csmap_jax.prior.dit import Condition
from csmap_jax.prior.samplers import Sampler
from csmap_jax.prior.schedule import signal_and_spread

RNG = np.random.default_rng(0)


def normal(*shape):
    return jnp.asarray(RNG.standard_normal(shape).astype(np.float32))


def test_target_and_mask_follow_the_papers_rule():
    # One class. Columns: detections, then frames.
    counts = np.array([[[4, 10], [3, 10], [0, 2], [1, 1], [0, 0]]], np.float32)
    factor = factor_from_counts(counts, foreground=0.33, background_percentile=75)
    assert factor.target.ravel().tolist() == [1, 0, 0, 1, 0]
    assert factor.weight.ravel().tolist() == [1, 1, 0, 1, 0]
    assert not factor_from_counts(0 * counts, 0.33, 75).weight.any()
    assert masked_iou(np.array([[[1.0], [1], [1], [0], [1]]]), factor) == pytest.approx(1 / 3, abs=1e-5)


def test_the_basis_is_orthogonal_around_any_anchor_and_keeps_gaussian_moments():
    basis, anchor = GaussianBasis.draw(4096, 64, seed=0), 0.6 * normal(16, 16, 16)
    vectors = np.asarray(jax.vmap(basis.latent, (0, None))(jnp.eye(65), anchor)).reshape(65, -1)
    np.testing.assert_allclose(vectors @ vectors.T / 4096, np.eye(65), atol=1e-4)
    np.testing.assert_allclose(vectors[0], 64 * normalise(anchor.ravel()), atol=1e-4)
    assert stats.kstest(np.ravel(basis.latent(normalise(normal(65)), anchor)), "norm").pvalue > 0.01


def test_the_papers_basis_keeps_the_anchor_as_it_is():
    basis, anchor = GaussianBasis.draw(256, 8, seed=0, unit_anchor=False), 0.5 * normal(4, 4, 16)
    vectors = np.asarray(jax.vmap(basis.latent, (0, None))(jnp.eye(9), anchor)).reshape(9, -1)
    np.testing.assert_allclose(vectors[0], anchor.ravel(), atol=1e-5)
    np.testing.assert_allclose(vectors[1:] @ vectors.T / 256, np.eye(9)[1:], atol=1e-4)


def test_jit_cannot_take_one_parameterisation_for_another():
    # Its cache compares tree structures, whenever their hashes happen to collide.
    structures = [jax.tree.structure(make_parameterisation(name, (4, 4, 2), bases=3)) for name in NAMES]
    again = [jax.tree.structure(make_parameterisation(name, (4, 4, 2), bases=3)) for name in NAMES]
    np.testing.assert_array_equal(
        [[a == b for a in structures] for b in again], np.eye(len(NAMES), dtype=bool)
    )


class Identity(flax.struct.PyTreeNode):
    """A generator whose map is its latent."""

    parameterisation: GaussianBasis

    def __call__(self, search, condition):
        return self.parameterisation.latent(search.variables, search.anchor)


def test_projected_gradient_reaches_the_closed_form_and_is_differentiable():
    basis, anchor, target = GaussianBasis.draw(48, 7, seed=0), normal(4, 4, 3), normal(4, 4, 3)
    start = Generator(None, None, basis).begin(anchor, Condition())

    def solve(target, iterations):
        objective = lambda tile: jnp.sum((tile - target) ** 2)  # noqa: E731
        return optimise(Identity(basis), start, Condition(), objective, iterations=iterations)[0].variables

    span = jax.vmap(basis.latent, (0, None))(jnp.eye(8), anchor).reshape(8, -1)
    np.testing.assert_allclose(solve(target, 200), normalise(span @ target.ravel()), atol=5e-3)
    second, direction = jax.jit(lambda target: solve(target, 4)[1]), normal(4, 4, 3)
    difference = (second(target + 0.01 * direction) - second(target - 0.01 * direction)) / 0.02
    assert jnp.sum(jax.grad(second)(target) * direction) == pytest.approx(float(difference), rel=0.02)


@pytest.mark.parametrize("name", NAMES)
def test_each_parameterisation_lowers_the_loss_through_the_prior(random_prior, name):
    prior = random_prior()
    parameterisation = make_parameterisation(name, prior.spec.latent_shape, bases=32, l2_weight=1e-5)
    generator = Generator(prior, Sampler(prior.spec.schedule, 2), parameterisation)

    @jax.jit
    def run(generator, noise, other):
        target = generator(generator.begin(other, Condition()), Condition())
        objective = lambda tile: masked_error(tile, Factor(target, jnp.ones_like(tile)))  # noqa: E731
        return optimise(generator, generator.begin(noise, Condition()), Condition(), objective, iterations=15)

    search, losses = run(generator, *np.random.default_rng(1).standard_normal((2, 6, 4, 4), np.float32))
    assert losses[-1] < 0.9 * losses[0]
    if name in ("basis", "sphere"):
        assert np.linalg.norm(parameterisation.latent(search.variables, search.anchor)) == pytest.approx(
            96**0.5, rel=1e-4
        )


def test_starts_have_unit_variance_and_resemble_a_faint_inversion_only_where_it_was_seen():
    inverted, seen = 0.3 * normal(32, 32, 8), jnp.zeros((32, 32), bool).at[:16].set(True)
    starts = np.asarray(multistart.draw_starts(jax.random.key(0), inverted, seen, 0.6, 3))
    np.testing.assert_allclose(starts.std(axis=(1, 2, 3)), 1, atol=0.01)
    likeness = [
        np.corrcoef(starts[0, rows].ravel(), inverted[rows].ravel())[0, 1]
        for rows in (slice(16), slice(16, 32))
    ]
    np.testing.assert_allclose(likeness, [0.8, 0], atol=0.05)
    assert np.isfinite(multistart.draw_starts(jax.random.key(0), inverted, seen & False, 0.0, 1)).all()


def test_the_prior_score_is_one_on_the_data_and_lower_off_it(random_prior):
    data = normal(6, 4, 4)

    class OneMap:
        spec = random_prior().spec

        def clean_predictor(self, condition):
            return lambda noisy, timestep: (
                data[None] + 0 * signal_and_spread(self.spec.schedule, timestep, noisy)[0]
            )

    on, off = (
        multistart.prior_score(OneMap(), clean, Condition(), jax.random.key(0)) for clean in (data, -data)
    )
    assert on == pytest.approx(1, abs=1e-4)
    assert off < 0.9


def test_selection_discards_unlikely_and_failed_starts_before_it_adds_the_prior_score():
    likelihood, plausibility = jnp.array([0.9, 0.85, 0.5, jnp.nan]), jnp.array([0.1, 0.4, 1.0, 1.0])
    assert multistart.best_start(likelihood, plausibility).tolist() == [0, 1, 0, 0]
    assert multistart.best_start(likelihood, 0 * plausibility).tolist() == [1, 0, 0, 0]
