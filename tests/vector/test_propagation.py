import jax.numpy as jnp
import numpy as np
import shapely
from scipy.sparse import csgraph

from csmap_jax.geometry import polyline
from csmap_jax.vector import propagation
from csmap_jax.vector.landmarks import choose_orders


def test_chamfer_distances_match_shapely():
    curves = np.random.default_rng(0).normal(0, 1, (5, 6, 2)).cumsum(1)
    to_line = shapely.distance(shapely.linestrings(curves)[:, None, None], shapely.points(curves))
    one_way = np.minimum(to_line, 1.5).mean(-1)
    np.testing.assert_allclose(
        propagation.chamfer_distances(curves, 1.5), (one_way + one_way.T) / 2, atol=1e-5
    )


def test_the_tree_and_its_traversal_match_scipy():
    for seed in range(4):
        points = np.random.default_rng(seed).uniform(size=(12, 2))
        distances = np.linalg.norm(points[:, None] - points, axis=-1)
        expected = csgraph.minimum_spanning_tree(distances[:9, :9]).toarray() > 0
        expected |= expected.T
        tree = propagation.spanning_tree(jnp.array(distances), jnp.arange(12) < 9)
        np.testing.assert_array_equal(tree, np.pad(expected, (0, 3)))
        parent, depth = propagation.breadth_first(tree)
        hops, before = csgraph.shortest_path(
            expected, indices=expected.sum(1).argmax(), return_predecessors=True
        )
        np.testing.assert_array_equal(depth, [*hops, -1, -1, -1])
        np.testing.assert_array_equal(parent[:9][hops > 0], before[hops > 0])


def test_order_is_kept_round_a_hairpin_where_nearest_points_mislead():
    angles = np.linspace(-np.pi / 2, np.pi / 2, 30)
    hairpin = np.concatenate([[(-8, -1.5)], 1.5 * np.stack([np.cos(angles), np.sin(angles)], 1), [(-8, 1.5)]])
    spans = [(-1, 1), (-1, 1), (-1, 0.2), (-0.3, 1), (0.3, 0.9), (-0.9, -0.7), (-0.5, 0.5), *[(-1, 1)] * 5]
    t = np.array([np.linspace(*span, 12) for span in spans])
    curves = polyline.interpolate(hairpin, (t + 1) / 2 * polyline.length(hairpin))
    curves[1, :, 1] += 1.7  # Its lower arm now lies nearer the others' upper arm than their lower one.
    valid = np.arange(12) < 7
    found = propagation.propagate(curves[None], valid[None], 2.0)[0]
    errors = np.abs(found - t).max(1)[valid] * polyline.length(hairpin) / 2
    assert errors[1] < 2.0
    assert np.delete(errors, 1).max() < 0.3


def test_the_order_rises_with_the_shape():
    x = np.linspace(-1, 1, 41)
    spines = [np.stack([10 * x, y], axis=1) for y in (3 * x, x**2, 4 * x**3 - 3 * x)]
    straight, bowed, winding = choose_orders(spines, 0.08)
    assert (straight, bowed) == (1, 2)
    assert winding >= 3
