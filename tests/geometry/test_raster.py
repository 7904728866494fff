import numpy as np
import pytest
import shapely

from csmap_jax.geometry.raster import cell_centres, draw_lines, fill_rings, segments_of

SHAPE, CELL = (40, 24), 0.5


@pytest.mark.parametrize("seed", range(4))
def test_lines_are_a_gaussian_of_shapelys_distance(seed):
    curve = np.random.default_rng(seed).uniform(-14, 14, (6, 2)).repeat([1, 2, 1, 1, 1, 1], axis=0)
    distance = shapely.distance(shapely.points(cell_centres(SHAPE, CELL)), shapely.LineString(curve))
    image = draw_lines(segments_of([curve]), SHAPE, CELL, 0.6)
    expected = np.exp(-0.5 * (distance / 0.6) ** 2)
    np.testing.assert_allclose(image, expected, atol=0.025)
    np.testing.assert_allclose(image[expected > 0.05], expected[expected > 0.05], atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_rings_fill_like_shapely_with_holes_and_beyond_the_edge(seed):
    area = shapely.MultiPoint(np.random.default_rng(seed).uniform(-12, 12, (9, 2))).buffer(5)
    area -= shapely.Point(1, 1).buffer(2.1)
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(area))]
    expected = shapely.contains_xy(area, *np.moveaxis(cell_centres(SHAPE, CELL), -1, 0))
    np.testing.assert_array_equal(fill_rings(segments_of(rings), SHAPE, CELL), expected)


def test_nothing_draws_nothing():
    assert not draw_lines(segments_of([]), SHAPE, CELL, 0.5).any()
    assert not fill_rings(segments_of([]), SHAPE, CELL).any()
