import chex
import jax
import numpy as np
import pytest

from csmap_jax.geometry import polyline
from csmap_jax.geometry.cdtw import align, cdtw, pad_curves


def line(x0, x1, y=0.0):
    return np.array([[x0, y], [x1, y]], float)


def bends(count, seed):
    """Smooth curves of 25 to 60 m, in groups that range from nearly equal to unrelated."""
    rng = np.random.default_rng(seed)
    curves = []
    for _ in range(count):
        steps = rng.integers(13, 30)
        heading = rng.choice([0, 0, 1.5, -3.0]) * np.clip(np.linspace(-0.5, 1.5, steps), 0, 1)
        xy = 2 * np.cumsum(np.stack([np.cos(heading), np.sin(heading)], -1), axis=0)
        curves.append(xy + rng.normal(size=2) * rng.choice([0.2, 3.0]))
    return curves


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        (line(0, 40), line(0, 40), 0.0),
        (line(0, 40), line(0, 40, 1.5), 1.5),
        (line(0, 40), line(0.3, 40.3), np.sqrt(2 * 0.3**3 / 3 / 80)),
        (line(0, 40), line(7, 47, 2), np.sqrt(4 + 2 * 7**3 / 3 / 80)),
        (line(0, 40), line(0, 10), np.sqrt(30**3 / 3 / 50)),
        (line(0, 40), line(40, 0), 40 / np.sqrt(3)),
        (line(0, 40), line(0, 0, 3), np.sqrt(9 + 40**2 / 3)),
        (line(1, 1), line(4, 4, 4), 5.0),
    ],
)
def test_closed_forms(a, b, expected):
    assert float(cdtw(a, b)) == pytest.approx(expected, abs=0.02, rel=0.002)


@pytest.mark.slow  # The peer compiles with Numba.
def test_agrees_with_curvesimilarities():
    ifd = pytest.importorskip("curvesimilarities", reason="needs the `test` extra").ifd
    curves = bends(40, seed=0)
    ours = np.asarray(cdtw(pad_curves(curves[::2]), pad_curves(curves[1::2])))
    compared = 0
    for a, b, distance in zip(curves[::2], curves[1::2], ours, strict=True):
        try:
            cost = ifd(a, b, 0.25, "squared_euclidean")
        except ZeroDivisionError:
            continue
        compared += 1
        assert distance == pytest.approx(
            np.sqrt(cost / sum(map(polyline.length, (a, b)))), abs=0.05, rel=0.01
        )
    assert compared >= 10


def test_sampling_padding_and_order_change_nothing():
    a, b = bends(2, seed=1)
    rng = np.random.default_rng(0)
    along = np.sort(np.r_[polyline.arc_length(a), rng.uniform(0, 5, 60)])
    uneven = np.repeat(polyline.interpolate(a, along), 2, axis=0)
    padded = pad_curves([a, uneven, b])
    distances = np.asarray(cdtw(padded[np.array([0, 1, 2])], padded[np.array([2, 2, 0])]))
    np.testing.assert_allclose(distances, float(cdtw(a, b)), rtol=1e-4)


def test_gradient_of_parallel_lines_is_their_normal_whatever_the_padding():
    a, b = pad_curves([line(0, 40), line(0, 40, 2)], 8)
    gradient = jax.grad(cdtw, argnums=1)(a, b)
    np.testing.assert_allclose(gradient.sum(0), [0, 1], atol=1e-3)
    assert np.isfinite(jax.grad(cdtw)(a, a)).all()


@pytest.mark.parametrize("variant", [jax.jit, jax.vmap, lambda function: jax.jit(jax.vmap(function))])
def test_transforms_give_the_same_distances(variant):
    a, b = np.stack([line(0, 40)] * 2), np.stack([line(0, 40, 1), line(0, 40, 3)])
    chex.assert_trees_all_close(variant(cdtw)(a, b), np.array([1, 3], np.float32), atol=1e-3)


def test_partial_overlap_in_either_direction():
    others = np.stack([line(10.3, 45, 1), line(45, 10.3, 1), line(5, 12, 1), line(40, 60, 1)])
    result = jax.tree.map(np.asarray, align(line(0, 30), others, either_direction=True))
    assert result.flipped[:3].tolist() == [False, True, False]
    np.testing.assert_allclose(result.overlap_length, [19.7, 19.7, 7, 0], atol=0.5)
    np.testing.assert_allclose(result.overlap_distance, [1, 1, 1, np.inf], atol=0.01)
    for other, path, overlap in zip(others[:3], result.path, result.overlap, strict=False):
        np.testing.assert_allclose(
            polyline.interpolate(other, path[overlap, 1])[:, 0], path[overlap, 0], atol=0.2
        )
    assert not result.overlap[3].any()


def test_path_keeps_order_round_a_u_turn_whose_legs_are_closer_than_the_offset():
    u_turn = np.array([[0, 0], [20, 0], [20, 2], [0, 2]], float)
    path = np.asarray(align(u_turn, u_turn + np.array([0, 1.5])).path)
    assert (np.diff(path, axis=0) >= 0).all()
    np.testing.assert_allclose(path[[0, -1]], [[0, 0], [42, 42]], atol=1e-4)
    assert np.abs(path[:, 0] - path[:, 1]).max() < 3
