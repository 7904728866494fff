import numpy as np
import pytest
import shapely
from scipy.signal import savgol_filter

from csmap_jax.config.generative import SubmapSettings
from csmap_jax.generative.consistency import warp
from csmap_jax.generative.crossings import new_crossings
from csmap_jax.generative.graph_solver import neighbour_lists, propagation_waves
from csmap_jax.generative.guesses import on_roads
from csmap_jax.generative.mosaic import blend_tiles
from csmap_jax.generative.multistart import MIRRORS, mirror
from csmap_jax.generative.placement import place_submaps
from csmap_jax.geometry.polyline import quadratic_fit
from csmap_jax.geometry.poses import relative_pose, to_world
from csmap_jax.geometry.raster import cell_centres
from csmap_jax.records import MapLine

SIZE = (96.0, 48.0)
POSES = np.array([[3.0, -2.0, 0.4], [10.0, 3.0, -0.3]])


def field(points):
    return np.sin(points[..., :1] / 5) * np.cos(points[..., 1:] / 7)


def tile_at(pose):
    return field(to_world(cell_centres((48, 32), 0.5), pose)).astype(np.float32)


def test_a_warp_shows_the_same_ground_from_another_pose():
    warped = warp(tile_at(POSES[0]), relative_pose(POSES[1], POSES[0]), 0.5)
    first, second = (
        shapely.Polygon(to_world(np.array([[-12.0, -8], [12, -8], [12, 8], [-12, 8]]), p)) for p in POSES
    )
    assert warped.weight.mean() == pytest.approx((first & second).area / first.area, abs=0.03)
    assert np.abs((warped.target - tile_at(POSES[1])) * warped.weight).max() < 5e-3


def test_the_mosaic_has_no_seam():
    (grid,) = blend_tiles(POSES, [tile_at(pose) for pose in POSES], 0.5)
    across_both = np.linspace(POSES[0, :2] - 4, POSES[1, :2] + [6, 0], 100)
    np.testing.assert_allclose(grid.sample(across_both), field(across_both)[:, 0], atol=0.01)


def place(*paths, sd_map=()):
    paths = [np.array(path, float) for path in paths]
    return place_submaps(paths, sd_map, SIZE, SubmapSettings())


def test_more_drives_on_a_road_add_no_submaps():
    east = [(x, 0, 0) for x in range(0, 401, 4)]
    west = [(x, 3.5, np.pi) for x in range(400, -1, -5)]
    poses = place(east)
    assert np.diff(np.sort(poses[:, 0])).max() <= 42
    np.testing.assert_array_equal(place(east, west), poses)
    assert neighbour_lists(poses, SIZE)[0] == [1, 2]


@pytest.mark.parametrize("yaw", [0, np.pi])
def test_a_gap_between_two_drives_gets_a_submap_in_its_middle(yaw):
    np.testing.assert_allclose(place([(0, 0, 0)], [(90, 0, yaw)])[0], [45, 0, 0], atol=1e-6)


def test_a_jump_is_not_a_road_and_an_sd_road_is_followed_only_so_far():
    poses = place([(0, 0, 0), (1e6, 0, 0)], sd_map=[np.array([[0.0, 0], [0, 500]])])
    assert (
        np.minimum(np.abs(poses[:, 0]), np.abs(poses[:, 0] - 1e6)).max() <= SubmapSettings().overhang + 1e-6
    )
    assert 30 < poses[:, 1].max() <= 60


def test_waves_never_hold_neighbours_and_the_unobserved_wait_their_turn():
    chain = [[1], [0, 2], [1, 3], [2, 4], [3]]
    assert propagation_waves(chain, [True, True, True, False, False]) == [[0, 2], [1], [3], [4]]


def test_a_crossing_that_the_view_cut_off_is_continued_to_the_rasters_end():
    whole = shapely.box(0, 0, 3, 21).exterior

    def gain(points):
        return np.exp(-2 * shapely.distance(shapely.points(points), whole) ** 2) - 0.3

    seen_part = shapely.get_coordinates(shapely.box(0, 0, 3, 15))
    (rest,) = new_crossings(np.zeros((0, 2)), [seen_part], gain, lambda points: points[..., 1] > 15)
    assert shapely.Polygon(rest).equals(shapely.box(0, 15, 3, 21))
    assert not list(new_crossings(np.zeros((0, 2)), [seen_part], gain, lambda points: points[..., 1] > 99))


def test_a_crossing_is_not_widened_across_the_junction_to_the_opposite_one():
    junction = shapely.box(0, 3, 14, 17).exterior

    def gain(points):
        return 0.3 * np.exp(-2 * shapely.distance(shapely.points(points), junction) ** 2) - 0.1

    seen = shapely.get_coordinates(shapely.box(0, 0, 14, 3))
    found = new_crossings(np.zeros((0, 2)), [seen], gain, lambda points: points[..., 1] > 3)
    assert max((ring[:, 1].max() for ring in found), default=0) < 10


def test_a_blurred_crossing_is_drawn_as_its_rectangle_and_only_once():
    true = shapely.Polygon(
        to_world(np.array([[-7.0, -2], [7, -2], [7, 2], [-7, 2]]), np.array([40, 9, 0.63]))
    )

    def gain(points):
        return 0.3 * np.exp(-(shapely.distance(shapely.points(points), true.exterior) ** 2)) - 0.1

    (found,) = new_crossings(shapely.get_coordinates(true)[:3], [], gain, lambda points: points[..., 0] > 0)
    assert shapely.Polygon(found).hausdorff_distance(true) < 0.6


def test_a_quadratic_fit_is_scipys_filter():
    points = np.random.default_rng(0).normal(size=(30, 2)).cumsum(0)
    for window in (5, 23, 29):
        np.testing.assert_allclose(
            quadratic_fit(points, window), savgol_filter(points, window, 2, axis=0), atol=1e-9
        )


def test_a_mirror_image_is_a_flip():
    for index, axes in enumerate(MIRRORS):
        np.testing.assert_array_equal(mirror(tile_at(POSES[0]), index), np.flip(tile_at(POSES[0]), axes))


def test_a_guess_is_kept_only_if_other_lines_link_it_to_a_road():
    def line(y, source):
        return MapLine("boundary", np.array([[0.0, y], [20, y]]), source)

    lines = [line(0, "observed"), *(line(y, "generated") for y in (4, 8, 20, 50))]
    assert [kept.points[0, 1] for kept in on_roads(lines, [])] == [0, 4, 8]
    assert [kept.points[0, 1] for kept in on_roads(lines, [line(52, "base").points])] == [0, 4, 8, 50]
