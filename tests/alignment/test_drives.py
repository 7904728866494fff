"""Alignment on a street whose lines and pose errors are known."""

from dataclasses import replace

import numpy as np
import pytest

from csmap_jax.alignment.drives import align_drives
from csmap_jax.alignment.keyframes import choose_keyframes
from csmap_jax.alignment.pairing import choose_pairs
from csmap_jax.alignment.segments import base_tiles, cut_segments
from csmap_jax.config.alignment import AlignmentSettings
from csmap_jax.errors import CsmapWarning
from csmap_jax.pipelines.mapping import run_mapping
from csmap_jax.records import MapLine
from csmap_jax.vector.sampling import sampled
from tests.update.street import DIVIDER, LEFT, RIGHT, crossing

PLAIN, STREET = [DIVIDER, LEFT, RIGHT], [DIVIDER, LEFT, RIGHT, crossing(30), crossing(85)]
AUTO = AlignmentSettings()


@pytest.fixture(scope="module")
def fleet(drive_of, frames_along):
    """Makes a drive for each error, which is added to its poses."""

    def make(errors, lines=STREET, route=((0, -1.75), (120, -1.75))):
        drives = [drive_of(frames_along(route, lines, 0.1, n), f"car-{n}") for n in range(len(errors))]
        return [
            replace(drive, poses=drive.poses + np.array([*error, 0]), times=drive.times + 100 * n)
            for n, (drive, error) in enumerate(zip(drives, errors, strict=True))
        ]

    return make


def shifts(alignment, drives):
    return np.array([alignment.poses_of(drive).shifts[:, :2].mean(axis=0) for drive in drives])


def test_errors_of_more_than_a_lane_are_removed_and_their_size_is_estimated(fleet):
    errors = np.array([(3, 3.5), (-2, -3.5), (2.5, 0), (-3, 1), (-0.5, -1)])
    alignment = align_drives(drives := fleet(errors), AUTO)
    np.testing.assert_allclose(shifts(alignment, drives), -errors, atol=0.3)
    assert alignment.findings.pose_error == pytest.approx(errors.std(), rel=0.35)
    assert alignment.findings.conflict < 0.1 < 0.6 < alignment.findings.conflict_given


def test_drives_that_disagree_only_along_the_road_give_one_crossing(fleet):
    drives = fleet([(x, 0) for x in (-3, -2.5, -2, 2, 2.5, 3)], [*PLAIN, crossing(60)])
    (found,) = run_mapping(drives, method="vector")[""].map.curves("ped_crossing")
    assert (found[:, 0].min(), found[:, 0].max()) == pytest.approx((58, 62), abs=0.5)


def test_straight_lines_move_nothing_along_the_road(fleet):
    errors = np.array([(2, 1), (-2, -1), (1, 0)])
    long = [(name, [(-100, y), (220, y)]) for name, ((_, y), _) in PLAIN]
    drives = fleet(errors, long)
    found = shifts(align_drives(drives, replace(AUTO, pose_error=2.0)), drives)
    np.testing.assert_allclose(found, -errors * [0, 1], atol=0.15)


def test_exact_poses_and_a_lone_drive_are_left_alone(fleet):
    assert not align_drives(fleet(np.zeros((4, 2))), AUTO).corrections
    assert not align_drives(fleet([(2, 2)]), AUTO).corrections


def test_a_drive_with_a_small_sigma_anchors_the_rest(fleet):
    errors = np.array([(0, 0), (1, 2), (2, 1), (1.5, 1.5)])
    good, *others = fleet(errors)
    drives = [replace(good, sigmas=np.full(len(good.times), 0.02)), *others]
    np.testing.assert_allclose(shifts(align_drives(drives, AUTO), drives), -errors, atol=0.25)


def test_a_partly_wrong_base_map_removes_the_common_error(fleet):
    drives = fleet([(1.5, 2.0), (2.0, 1.5)])
    base = [
        MapLine(name, np.array(points, float))
        for name, points in [*STREET[1:], ("divider", [(0, 2), (50, 2)])]
    ]
    found = shifts(align_drives(drives, AUTO, base=base), drives)
    np.testing.assert_allclose(found, [(-1.5, -2), (-2, -1.5)], atol=0.25)


def test_a_fleet_that_agrees_with_itself_is_moved_onto_the_base_map(fleet):
    drives = [replace(d, sigmas=np.full(len(d.times), 0.05)) for d in fleet([(1.0, -1.2)] * 4)]
    base = [MapLine(name, np.array(points, float)) for name, points in STREET]
    np.testing.assert_allclose(
        shifts(align_drives(drives, AUTO, base=base), drives), [(-1, 1.2)] * 4, atol=0.2
    )


def test_two_passes_of_one_drive_correct_each_other(fleet, drive_of, frames_along):
    there = frames_along([(0, -1.75), (120, -1.75)], STREET, 0.1)
    drive = drive_of(there + frames_along([(120, 1.75), (0, 1.75)], STREET, 0.1, 1))
    later = np.arange(len(drive.times)) >= len(there)
    drive = replace(drive, times=drive.times + 600 * later, poses=drive.poses + np.outer(later, [0, 2, 0]))
    found = align_drives([drive], replace(AUTO, pose_error=2.0)).poses_of(drive).shifts
    np.testing.assert_allclose(found[:, 1], np.where(later, -1, 1), atol=0.2)


def test_a_drive_that_fits_nowhere_is_left_out_and_named(fleet):
    elsewhere = [("boundary", [(x, -15), (x + 12, 15)]) for x in range(0, 120, 15)]
    drives = [*fleet([(0, 1), (0, -1), (1, 0)]), replace(fleet([(0, 0)], elsewhere)[0], name="lost")]
    with pytest.warns(CsmapWarning, match="left out 1 drive.*: lost"):
        result = run_mapping(drives, method="vector")[""]
    assert [one.drive for one in result.corrections if not one.used.any()] == ["lost"]
    assert len(result.map.curves("boundary")) == 2


def test_regions_leave_no_step_and_a_state_gives_the_same_map(fleet, tmp_path):
    drives = fleet([(1, 1), (-1, 0), (0, -1)])
    options = {"method": "vector", "config": {"regions.size": 80, "regions.processes": 1}}
    whole, parts = align_drives(drives, AUTO), run_mapping(drives, **options)[""]
    for one, other in zip(map(whole.poses_of, drives), parts.corrections, strict=True):
        assert np.abs(np.diff(other.shifts[:, :2], axis=0)).max() < 0.05
        np.testing.assert_allclose(one.shifts, other.shifts, atol=0.2)
    run_mapping(drives[:2], state=tmp_path, **options)
    added = run_mapping(drives[2:], state=tmp_path, **options)[""]
    np.testing.assert_array_equal(*(np.concatenate([x.points for x in r.map.lines]) for r in (parts, added)))


def test_the_pairs_on_a_busy_road_grow_linearly(fleet):
    (drive,) = fleet([(0, 0)], route=((0, -1.75), (60, -1.75)))
    copies = [replace(drive, name=str(n)) for n in range(80)]

    def pairs(drives):
        frames = choose_keyframes(sampled(drives))
        tiles = base_tiles((), drive.schema, frames)
        return len(choose_pairs(frames, cut_segments(frames, frames.given, tiles), (4, 8)))

    few, many = pairs(copies[:20]), pairs(copies)
    assert many == pytest.approx(4 * few, rel=0.1)


def test_drives_with_one_frame_no_detections_or_one_time_do_no_harm(fleet):
    first, second, third, *others = fleet([(0, 0)] * 3 + [(0, 1), (0, -1), (1, 0)])
    odd = [
        first.of_frames(np.arange(len(first.times)) == 3),
        second.of_detections(second.scores < 0),
        replace(third, times=0 * third.times),
    ]
    for drives in (odd[:1], odd[1:2], odd[2:], odd + others):
        found = shifts(align_drives(drives, replace(AUTO, pose_error=1.0)), drives)
        assert np.abs(found[:3]).max() < 0.3
    np.testing.assert_allclose(found[3:, 1], [-1, 1, 0], atol=0.15)


def test_frames_between_keyframes_are_corrected_too(fleet):
    drives = [replace(d, times=(d.times - d.times[0]) * 0.3) for d in fleet([(0, 1), (0, -1), (0, 0)])]
    found = align_drives(drives, AUTO)
    for drive in drives:
        np.testing.assert_allclose((drive.poses + found.poses_of(drive).shifts)[:, 1], -1.75, atol=0.1)
