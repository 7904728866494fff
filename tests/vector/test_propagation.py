import numpy as np
import shapely

from csmap_jax.geometry import polyline
from csmap_jax.vector import propagation


def test_chamfer_distances_match_shapely():
    curves = np.random.default_rng(0).normal(0, 1, (5, 6, 2)).cumsum(1)
    to_line = shapely.distance(shapely.linestrings(curves)[:, None, None], shapely.points(curves))
    one_way = np.minimum(to_line, 1.5).mean(-1)
    np.testing.assert_allclose(
        propagation.chamfer_distances(curves, 1.5), (one_way + one_way.T) / 2, atol=1e-5
    )


def test_the_tree_is_minimal_and_walked_from_its_busiest_node():
    points = np.array([[2.1, 0], [1, 0], [0, 0], [0, 1], [-1, 0], [-1, 0]])
    order, parents = propagation.rooted_tree(np.linalg.norm(points[:, None] - points, axis=-1))
    assert parents[:4].tolist() == [1, 2, 2, 2] and parents[4:].tolist() in ([2, 4], [5, 2])
    assert order[0] == 2 and sorted(order[1:4]) in ([1, 3, 4], [1, 3, 5])


def test_order_is_kept_round_a_hairpin_where_nearest_points_mislead():
    angles = np.linspace(-np.pi / 2, np.pi / 2, 30)
    hairpin = np.concatenate([[(-8, -1.5)], 1.5 * np.stack([np.cos(angles), np.sin(angles)], 1), [(-8, 1.5)]])
    spans = [(-1, 1), (-1, 1), (-1, 0.2), (-0.3, 1), (0.3, 0.9), (-0.9, -0.7), (-0.5, 0.5), *[(-1, 1)] * 5]
    t = np.array([np.linspace(*span, 12) for span in spans])
    curves = polyline.interpolate(hairpin, (t + 1) / 2 * polyline.length(hairpin))
    curves[1, :, 1] += 1.7  # Its lower arm now lies nearer the others' upper arm than their lower one.
    valid = np.arange(12) < 7
    found = propagation.propagate(curves, 7)
    errors = np.abs(found - t).max(1)[valid] * polyline.length(hairpin) / 2
    assert errors[1] < 2.0
    assert np.delete(errors, 1).max() < 0.3
