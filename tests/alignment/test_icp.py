import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.icp import shifts_onto

ALONG = np.arange(20.0)
CORNER = np.r_[np.outer(ALONG, [1, 0]), np.outer(ALONG, [0, 1])]
NORMALS = np.repeat([[0.0, 1.0], [1.0, 0.0]], 20, axis=0)


def test_a_corner_fixes_both_axes_despite_strays():
    points = np.r_[CORNER - [0.8, -0.6], np.full((8, 2), 6.0)]
    found = shifts_onto(points, KDTree(CORNER), NORMALS, np.zeros((1, 2)), 0.7)
    np.testing.assert_allclose(found, [[0.8, -0.6]], atol=0.02)


def test_a_straight_line_keeps_each_start_along_it():
    starts = np.array([[0.0, 0.0], [2.0, 1.5]])
    found = shifts_onto(CORNER[:20] - [0, 1], KDTree(CORNER[:20]), NORMALS[:20], starts, 0.7)
    np.testing.assert_allclose(found, [[0, 1], [2, 1]], atol=0.01)
