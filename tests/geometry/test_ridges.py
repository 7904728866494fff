import numpy as np
import pytest
import shapely

from csmap_jax.geometry.quadrilaterals import fit_quadrilateral
from csmap_jax.geometry.ridges import trace_ridges

CELLS = shapely.points(np.moveaxis(np.indices((64, 80)), 0, -1))


def soft(shape, sigma=1.3):
    return np.exp(-0.5 * (shapely.distance(shape, CELLS) / sigma) ** 2)


@pytest.mark.parametrize("degrees", [0, 10, 44, 45, 46, 90, 120, 135])
def test_a_line_is_traced_to_a_fraction_of_a_cell(degrees):
    direction = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    truth = shapely.LineString(np.array([31.3, 40.4]) + np.outer([-25, 25], direction))
    (line,) = trace_ridges(soft(truth), 0.5)
    assert shapely.distance(truth, shapely.points(line[3:-3])).max() < 0.1
    assert shapely.LineString(line).length == pytest.approx(51, abs=3)


def test_a_circle_closes():
    (line,) = trace_ridges(soft(shapely.Point(30.2, 40.7).buffer(20, 64).exterior), 0.5)
    assert (line[0] == line[-1]).all()
    np.testing.assert_allclose(np.hypot(*(line - [30.2, 40.7]).T), 20, atol=0.1)


def test_a_flat_topped_line_is_traced_down_its_middle():
    image = np.zeros((20, 40))
    image[8:12] = 1
    (line,) = trace_ridges(image, 0.5, smoothing=1.3)
    np.testing.assert_allclose(line[:, 0], 9.5, atol=0.01)
    assert np.ptp(line[:, 1]) == 39


@pytest.mark.parametrize(("max_gap", "count"), [(4, 2), (12, 1)])
def test_gaps_are_bridged_up_to_the_limit(max_gap, count):
    dashes = shapely.MultiLineString([[(30, 5), (30, 35)], [(30, 45), (30, 75)]])
    assert len(trace_ridges(soft(dashes), 0.5, max_gap=max_gap)) == count


def test_faint_and_flat_images_have_no_ridges():
    assert trace_ridges(0.4 * soft(shapely.LineString([(5, 5), (50, 60)])), 0.5) == []
    assert trace_ridges(np.ones((9, 9)), 0.5) == []


def test_worn_corners_are_restored():
    truth = shapely.Polygon([(0, 0), (14, 1), (15.5, 5), (1, 4)])
    worn = truth.buffer(-0.9).buffer(0.9)
    assert shapely.hausdorff_distance(worn, truth) > 0.4
    assert shapely.hausdorff_distance(fit_quadrilateral(worn), truth) < 0.1
