import functools

import numpy as np

from csmap_jax.geometry import distances
from csmap_jax.geometry.distances import distance_matrix
from csmap_jax.geometry.polyline import interpolate, length

UTM = np.array([456_000.0, 5_430_000.0])


def test_the_matrix_matches_parallel_lines_far_from_the_origin(monkeypatch):
    heights = np.random.default_rng(0).uniform(0, 20, 70)
    lines = [np.array([[0, y], [40, y]]) + UTM for y in heights]
    blocks, compute = [], distances._block
    monkeypatch.setattr(distances, "_block", lambda *block: blocks.append(1) or compute(*block))
    expected = np.abs(heights[:, None] - heights)
    np.testing.assert_allclose(distance_matrix(lines), expected, atol=2e-3)
    assert len(blocks) == 6  # The lower triangle of nine.
    np.testing.assert_allclose(distance_matrix(lines[:3], lines), expected[:3], atol=2e-3)


def test_frechet_matches_its_recursive_definition():
    rng = np.random.default_rng(1)
    curves = [np.cumsum(rng.normal(1, 2, (rng.integers(3, 9), 2)), axis=0) for _ in range(5)]
    even = [interpolate(curve, np.linspace(0, length(curve), 12)) for curve in curves]

    def leash(a, b):
        @functools.cache
        def to(i, j):
            before = [to(p, q) for p, q in ((i - 1, j), (i, j - 1), (i - 1, j - 1)) if min(p, q) >= 0]
            return max(np.linalg.norm(a[i] - b[j]), min(before, default=0))

        return to(11, 11)

    expected = [[leash(a, b) for b in even] for a in even]
    np.testing.assert_allclose(distance_matrix(curves, curves, 12, "frechet"), expected, atol=1e-4)
