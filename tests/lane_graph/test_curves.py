import numpy as np

from csmap_jax.lane_graph.curves import Curves


def test_rays_meet_two_straight_lines_however_many_there_are():
    x, rng = np.arange(101.0), np.random.default_rng(0)
    lines = Curves([np.c_[x, np.full(101, 3.0), 0 * x], np.c_[x, np.full(101, -2.0), 0 * x]])
    points = rng.uniform([1, -1.5], [99, 2.5], (10_000, 2))
    poses = np.c_[points, np.tile([0.0, 1.0, 0.0], (len(points), 1))]
    hits = lines.beside(poses, 5.0)
    np.testing.assert_allclose(hits.distance, np.c_[3 - points[:, 1], points[:, 1] + 2])
    assert (hits.curve == [0, 1]).all()
    assert lines.beside(poses[:0], 5.0).distance.shape == (0, 2)
