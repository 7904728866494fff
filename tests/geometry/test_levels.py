import numpy as np
import pytest
from scipy.spatial import KDTree

from csmap_jax.geometry import polyline
from csmap_jax.geometry.levels import apart, datum_offset, find_levels, grades


def path(*corners):
    return polyline.resample(np.array(corners, float), 4.0)


GROUND = path((-300, 0, 0), (300, 0, 0))
BRIDGE = path((0, -200, 0), (0, -40, 7), (0, 40, 7), (0, 200, 0))
DECK = path((-300, 0, 0), (-200, -8, 0), (-60, -8, 8), (0, 0, 8), (300, 0, 8))
TURNS = np.linspace(0, 5 * np.pi, 200)
HELIX = np.stack([40 * np.cos(TURNS), 40 * np.sin(TURNS), TURNS], axis=1)


@pytest.mark.parametrize(
    "paths",
    [
        [],
        [GROUND * [1, 1, np.nan]],
        [GROUND, BRIDGE * [1, 1, 0.1]],
        [path((-99, 0, -25), (99, 0, 25)), path((0, -99, 0), (0, 99, 0))],
    ],
)
def test_flat_and_steep_streets_are_one_level(paths):
    levels = find_levels(paths)
    assert levels.number == 1 and levels.holds(GROUND).all() and not levels.owner(GROUND).any()


@pytest.mark.parametrize(
    "paths", [[GROUND, BRIDGE], [GROUND, DECK], [GROUND, DECK, BRIDGE * [1, 1, 2.2] + [99, 0, 0]], [HELIX]]
)
def test_no_level_passes_over_itself_and_each_point_is_in_its_owner(paths):
    levels, points = find_levels(paths), np.concatenate(paths)
    held = levels.holds(points)
    assert held[levels.owner(points), np.arange(len(points))].all()
    for own in held:
        a, b = KDTree(points[own, :2]).query_pairs(8, output_type="ndarray").T
        assert np.abs(points[own][a, 2] - points[own][b, 2]).max() < 4


def test_a_position_with_no_height_counts_only_away_from_the_bridge():
    held = find_levels([GROUND, BRIDGE]).holds(np.array([[0, 0, np.nan], [200, 0, np.nan]]))
    assert held.tolist() == [[False, True], [False, False]]


def test_grades_follow_the_path_and_not_its_gaps():
    climb = path((0, 0, 0), (100, 0, 5))
    np.testing.assert_allclose(
        grades(np.r_[climb, climb[::-1] + np.array([300, 0, 40])])[[0, 25, 26]], [0.05, 0.05, -0.05]
    )
    assert apart(np.array([2.0, -5, np.nan])).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("rises", "offset"),
    [
        ([0.4, 0.5, 0.6, 7.5, 7.5, 7.5, 7.5], 0.5),  # mostly under a bridge
        ([47.0, 48.0, np.nan, 49.0], 48.0),  # geoid and ellipsoid
        ([np.nan], 0.0),
        ([], 0.0),
    ],
)
def test_the_offset_between_two_datums(rises, offset):
    assert datum_offset(np.array(rises)) == offset
