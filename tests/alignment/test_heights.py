from dataclasses import replace

import numpy as np
import pytest

from csmap_jax.alignment.drives import align_drives
from csmap_jax.config.alignment import AlignmentSettings
from tests.vector.roads import drive_along, road

HILL = [(-60, 0, -6), (60, 0, 6)]


def height_offsets(drives):
    found = align_drives(drives, AlignmentSettings(pose_error=0.0))
    return [found.poses_of(drive).lifts for drive in drives]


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


@pytest.mark.parametrize("error", [lambda x: 7.0 * (np.abs(x - 150) < 40), lambda x: (x - 150) / 40])
def test_a_jump_or_a_drift_in_height_is_followed(error):
    route = [(0, 0, 0), (300, 0, 9)]
    drives = [drive_along(route, road(route), str(n), stride=8) for n in range(4)]
    drives[0] = replace(drives[0], heights=drives[0].heights + error(drives[0].poses[:, 0]))
    solved = [drive.heights + own for drive, own in zip(drives, height_offsets(drives), strict=True)]
    assert np.ptp(solved, axis=0).max() < 1


def test_a_ramp_beside_the_road_is_not_taken_for_drift():
    ground, ramp = [(0, 0, 0), (300, 0, 0)], [(0, 0, 0), (40, -7, 0), (160, -7, 7), (220, 0, 7), (300, 0, 7)]
    left = errors_left([ground, ground, ramp, ramp], road(ground) + road(ramp), [1, -2, 2, -1], stride=8)
    np.testing.assert_allclose(left, 0, atol=0.3)


def test_heights_that_only_some_frames_have_are_solved_too():
    drives = [drive_along(HILL, road(HILL), str(n), lift, stride=2) for n, lift in enumerate([1, -1])]
    known = np.arange(len(drives[0].times)) % 4 == 1
    drives = [replace(d, times=d.times * 0.4, heights=np.where(known, d.heights, np.nan)) for d in drives]
    np.testing.assert_allclose([own[known][1:-1].mean() for own in height_offsets(drives)], [-1, 1], atol=0.1)


def test_drives_with_no_height_get_no_offset():
    drive = drive_along(HILL, road(HILL), "a")
    flat, blank = (
        replace(drive, name="b", heights=None),
        replace(drive, name="c", heights=drive.heights * np.nan),
    )
    assert not any(offsets.any() for offsets in height_offsets([flat]) + height_offsets([flat, blank, drive]))
