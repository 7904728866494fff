import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from scipy import signal

from csmap_jax.config.prior import PriorSpec
from csmap_jax.config.training import resolve_training_config
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.view import View
from csmap_jax.prior.dit import Condition, rotary_angles, rotate_pairs
from csmap_jax.prior.layers import Conv, Upsample, attend, fold, unfold
from csmap_jax.prior.model import empty_prior, untrained_prior, weights_of, with_weights
from csmap_jax.prior.view import viewing_distance

RNG = np.random.default_rng(0)


def normal(*shape):
    return jnp.asarray(RNG.standard_normal(shape).astype(np.float32))


def spec_of(preset, **overrides):
    return PriorSpec.from_dict(resolve_training_config(preset, overrides).prior)


@jax.jit
def denoise(prior, noisy, condition):
    return prior.denoiser(noisy, jnp.full(len(noisy), 500.0), condition)


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize(("mixed", "tolerance"), [(False, 1e-5), (True, 0.03)])
def test_convolution_matches_scipy(mixed, tolerance, stride):
    layer, x = Conv(3, 1, mixed=mixed, stride=stride, rngs=nnx.Rngs(0)), normal(1, 6, 8, 3)
    kernel = np.reshape(layer.kernel[...], (3, 3, 3))
    expected = sum(signal.correlate2d(x[0, ..., c], kernel[..., c], mode="same") for c in range(3))
    np.testing.assert_allclose(layer(x)[0, ..., 0], expected[::stride, ::stride], atol=tolerance)


@pytest.mark.parametrize("shape", [(5, 7), (66, 64)])  # as a product, and as a convolution
def test_upsampling_matches_scipy_on_repeated_cells(shape):
    layer, x = Upsample(3, 2, mixed=False, rngs=nnx.Rngs(0)), normal(1, *shape, 3)
    kernel, large = np.reshape(layer.kernel[...], (3, 3, 3, 2)), np.kron(x[0], np.ones((2, 2, 1)))
    expected = sum(signal.correlate2d(large[..., c], kernel[..., c, 1], mode="same") for c in range(3))
    np.testing.assert_allclose(layer(x)[0, ..., 1], expected, atol=1e-5)


def test_mixed_precision_gradients_follow_float32():
    x = normal(2, 6, 8, 3)
    slope = jax.jit(jax.grad(lambda layer, x: jnp.sum(layer(x) ** 2), (0, 1)))
    full, mixed = (slope(Conv(3, 5, mixed=mixed, rngs=nnx.Rngs(0)), x) for mixed in (False, True))
    for exact, rounded in zip(jax.tree.leaves(full), jax.tree.leaves(mixed), strict=True):
        assert 0 < np.abs(exact - rounded).max() < 0.02 * np.abs(exact).max()


def test_mixed_precision_has_a_forward_mode_batching_and_second_derivatives():
    x, direction = normal(4, 1, 6, 8, 3), normal(4, 1, 6, 8, 3)

    @jax.jit
    def derivatives(layer):
        def energy(layer, x):
            return jnp.sum(jnp.tanh(jax.vmap(layer)(x)))

        tangent = jax.jvp(jax.vmap(layer), (x,), (direction,))[1]
        curvature = jax.jvp(lambda x: jax.grad(energy, (0, 1))(layer, x), (x,), (direction,))[1]
        return tangent, curvature

    full, mixed = (derivatives(Conv(3, 5, mixed=mixed, rngs=nnx.Rngs(0))) for mixed in (False, True))
    for exact, rounded in zip(jax.tree.leaves(full), jax.tree.leaves(mixed), strict=True):
        assert 0 < np.abs(exact - rounded).max() < 0.03 * np.abs(exact).max()


def test_folding_gathers_blocks_and_unfolds_again():
    x = normal(2, 4, 6, 3)
    np.testing.assert_array_equal(fold(x, 2)[1, 1, 2], x[1, 2:4, 4:6].ravel())
    np.testing.assert_array_equal(unfold(fold(x, 2), 2), x)


def test_attention_and_its_gradient_match_jaxs_own():
    query, key, value, bias = *(3 * normal(2, 5, 3, 4) for _ in "qkv"), 50 * normal(3, 5, 5)

    def theirs(query, key, value, bias):
        return jax.nn.dot_product_attention(query, key, value, bias[None])

    results = [jax.vjp(function, query, key, value, bias) for function in (attend, theirs)]
    ours, expected = ([output, *pull(value)] for output, pull in results)
    chex.assert_trees_all_close(ours, expected, rtol=1e-3, atol=1e-3)


def test_tiles_of_the_wrong_shape_are_refused(random_prior):
    with pytest.raises(AssertionError, match="shape"):
        random_prior().encode(jnp.zeros((1, 3, 48, 32)))


def test_rotary_scores_depend_on_the_offset_alone():
    query, key = (
        rotate_pairs(jnp.tile(normal(1, 1, 1, 8), (1, 20, 1, 1)), rotary_angles(5, 4, 8)) for _ in "qk"
    )
    scores = np.reshape(query[0, :, 0] @ key[0, :, 0].T, (5, 4, 5, 4))
    np.testing.assert_allclose(scores[1:, 1:, 1:, 1:], scores[:-1, :-1, :-1, :-1], atol=1e-5)
    assert len({round(float(scores[0, 0, i, j]), 4) for i, j in [(0, 0), (0, 1), (1, 0)]}) == 3


def test_each_condition_steers_and_absent_means_zero(random_prior):
    prior = random_prior(denoiser__bev_channels=3)
    noisy = normal(1, 6, 4, 4)
    given = Condition(normal(1, 6, 4, 4), normal(1, 6, 4, 4), normal(1, 12, 8, 2), normal(1, 6, 4, 3))
    zeros = jax.tree.map(jnp.zeros_like, given)
    plain = denoise(prior, noisy, zeros)
    np.testing.assert_allclose(denoise(prior, noisy, Condition()), plain, atol=1e-5)
    for name, value in given._asdict().items():
        assert np.abs(denoise(prior, noisy, zeros._replace(**{name: value})) - plain).max() > 0.01, name


def test_guidance_goes_on_past_the_sd_maps_effect(random_prior):
    prior, noisy, given = random_prior(), normal(1, 6, 4, 4), Condition(sd_map=normal(1, 6, 4, 4))
    without, plain, guided = (
        prior.clean_predictor(*arguments)(noisy, jnp.array([500]))
        for arguments in ((), (given,), (given, 3.0))
    )
    np.testing.assert_allclose(guided - without, 3 * (plain - without), atol=1e-4)
    slope = jax.jit(jax.jacfwd(lambda weight: prior.clean_predictor(given, weight)(noisy, jnp.array([500]))))
    np.testing.assert_allclose(slope(1.0), plain - without, atol=1e-4)


def test_attention_guidance_moves_away_from_a_denoiser_whose_later_blocks_attend_to_one_token(random_prior):
    prior, noisy = random_prior(denoiser__depth=3, denoiser__locality=True), normal(1, 6, 4, 4)
    steep = {
        name: jnp.full_like(slopes, 10.0)
        for name, slopes in weights_of(prior).items()
        if "locality" in name and "blocks/0/" not in name
    }
    plain, guided, weak = (
        model.clean_predictor(attention_guidance=weight)(noisy, jnp.array([500]))
        for model, weight in ((prior, 0.0), (prior, 2.0), (with_weights(prior, steep), 0.0))
    )
    assert np.abs(plain - weak).max() > 0.01
    np.testing.assert_allclose(guided - plain, 2 * (plain - weak), atol=1e-3)


def test_the_sd_map_starts_with_no_effect():
    prior = jax.jit(lambda: untrained_prior(spec_of("tiny")))()
    prior = with_weights(prior, {"denoiser/head/kernel": normal(16, 16)})
    noisy = normal(1, 6, 4, 4)
    outputs = [denoise(prior, noisy, Condition(sd_map=normal(1, 6, 4, 4))) for _ in range(2)]
    assert np.abs(outputs[0]).max() > 0.1
    np.testing.assert_array_equal(*outputs)


@pytest.mark.parametrize(
    ("preset", "tile", "latent", "width", "depth"),
    [("paper", (256, 256, 3), (16, 16, 16), 384, 16), ("paper_large", (272, 160, 6), (17, 10, 16), 512, 24)],
)
def test_the_papers_models_have_its_shapes(preset, tile, latent, width, depth):
    prior = empty_prior(spec_of(preset))

    def round_trip(prior, tiles):
        latents = prior.encode(tiles)
        return latents, prior.decode(prior.clean_predictor()(latents, jnp.zeros(1, int)))

    shapes = jax.eval_shape(round_trip, prior, jax.ShapeDtypeStruct((1, *tile), jnp.float32))
    assert [shape.shape[1:] for shape in shapes] == [latent, tile]
    queries = [w.shape for name, w in weights_of(prior).items() if name.endswith("query/kernel")]
    assert queries == [(width, width)] * depth


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("tile.shape", (50, 32), "multiple"),
        ("tile.filled", ("lake",), "lake"),
        ("denoiser.heads", 3, "heads"),
    ],
)
def test_an_impossible_model_is_refused(name, value, cause):
    with pytest.raises(CsmapError, match=cause):
        spec_of("tiny", **{f"prior.{name}": value})


def test_viewing_distance_is_to_the_nearest_frame_that_covers():
    poses, ranges = np.array([[0, 0, 0], [20, 0, np.pi / 2]]), np.tile([-30.0, 30, -5, 5], (2, 1))
    points = np.array([[12.0, 0], [19, 0], [20, 25], [0, 10]])
    np.testing.assert_allclose(viewing_distance(points, poses, View.of_ranges(ranges)), [12, 1, 25, np.inf])
    ahead = View.of_ranges(ranges, [(-1, 0, -4), (-(0.5**0.5), 0.5**0.5, 0), (-(0.5**0.5), -(0.5**0.5), 0)])
    np.testing.assert_allclose(viewing_distance(points, poses, ahead), [12, 19, 25, np.inf])
