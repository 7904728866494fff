from dataclasses import replace

import numpy as np
import pytest

from csmap_jax.alignment.heights import height_offsets
from tests.vector.roads import drive_along, road

HILL = [(-60, 0, -6), (60, 0, 6)]


def errors_left(routes, lines, lifts, **options):
    drives = [
        drive_along(route, lines, str(n), lift, mount=n % 3, **options)
        for n, (route, lift) in enumerate(zip(routes, lifts, strict=True))
    ]
    return lifts + np.array([offsets.mean() for offsets in height_offsets(drives)])


@pytest.mark.parametrize("lifts", [[1, -2, 0.5, 2.5], [6, -5, 0, 3], [4, -3]])
def test_passes_of_one_hill_agree_whatever_their_error_direction_and_sensor_height(lifts):
    left = errors_left([HILL, HILL[::-1], HILL, HILL[::-1]][: len(lifts)], road(HILL), lifts)
    np.testing.assert_allclose(left, np.mean(lifts), atol=0.1)


def test_a_drive_in_another_datum_joins_the_rest_and_does_not_move_them():
    np.testing.assert_allclose(errors_left([HILL] * 4, road(HILL), [1, -1, 0, 47]), 0, atol=0.1)


@pytest.mark.parametrize(("rise", "left"), [(0, [0, 0, 0, 0]), (7, [1, 1, -1, -1])])
def test_a_junction_ties_two_streets_and_a_bridge_does_not(rise, left):
    across = [(0, -60, rise), (0, 60, rise)]
    found = errors_left([HILL, HILL, across, across], road(HILL) + road(across), [2, 0, -2, 0])
    np.testing.assert_allclose(found, left, atol=0.15)


def test_a_deck_with_the_lines_of_the_road_below_stays_above_it():
    below, above = [(0, 0, 0), (90, 0, 0)], [(0, 0, 8), (90, 0, 8)]
    lifts = [1, -1, 2, -2, 0.5, -0.5] * 2
    np.testing.assert_allclose(
        errors_left([below] * 6 + [above] * 6, road(below) + road(above), lifts), 0, atol=0.1
    )


def test_passes_that_only_see_the_same_lines_agree():
    lines = road([(-60, 0, -6), (90, 0, 9)])
    left = errors_left([[(-60, 0, -6), (0, 0, 0)], [(40, 0, 4), (90, 0, 9)]], lines, [1, -1], z_noise=0.01)
    np.testing.assert_allclose(left, 0, atol=0.15)


def test_drives_with_no_height_get_no_offset():
    drive = drive_along(HILL, road(HILL), "a")
    flat, blank = replace(drive, heights=None), replace(drive, heights=drive.heights * np.nan)
    assert not any(offsets.any() for offsets in height_offsets([flat]) + height_offsets([flat, blank, drive]))
