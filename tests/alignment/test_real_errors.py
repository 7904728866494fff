"""Rough, jumping and late fixes, roads that look alike, and cameras that see one lane."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from csmap_jax.alignment.drives import align_drives
from csmap_jax.alignment.motion import steps_of
from csmap_jax.config.alignment import AlignmentSettings
from csmap_jax.data.own_lane import own_lane_fleet
from csmap_jax.pipelines.mapping import run_mapping
from csmap_jax.records import MapLine
from experiments.alignment import four_lines_share
from tests.update.street import DIVIDER, LEFT, RIGHT, crossing
from tests.vector.roads import drive_along, road

PLAIN = [DIVIDER, LEFT, RIGHT]
EAST, WEST = [(0, -1.75), (120, -1.75)], [(120, 1.75), (0, 1.75)]


@pytest.fixture(scope="module")
def passes(drive_of, frames_along):
    """Makes drives along a route at 10 m/s, on a copy of the street that lies `aside` metres north."""

    def make(count, route, lines=PLAIN, aside=0, name="car"):
        drives = [drive_of(frames_along(route, lines, 0.05, n), f"{name}-{n}") for n in range(count)]
        along = [np.abs(drive.poses[:, 0] - drive.poses[0, 0]) for drive in drives]
        return [
            replace(drive, poses=drive.poses + np.array([0, aside, 0]), times=100 * n + metres / 10)
            for n, (drive, metres) in enumerate(zip(drives, along, strict=True))
        ]

    return make


def corrected(drives, base=()):
    found = align_drives(drives, AlignmentSettings(), base=base)
    return [drive.poses + found.poses_of(drive).shifts for drive in drives]


def with_rough_error(drive, rng, metres=2.0):
    """A first-order Gauss-Markov error with heavy-tailed steps."""
    error = [rng.normal(0, metres, 2)]
    for seconds in np.diff(drive.times):
        error.append(error[-1] * np.exp(-seconds / 40) + 0.2 * np.sqrt(seconds) * rng.standard_t(3, 2))
    return replace(drive, poses=drive.poses + np.pad(error, ((0, 0), (0, 1))))


@pytest.mark.parametrize(("aside", "others", "route"), [(12, 4, WEST), (12, 1, EAST), (25, 4, WEST)])
def test_parallel_roads_with_exact_poses_are_not_moved(passes, aside, others, route):
    drives = passes(4, EAST) + passes(others, route, aside=aside, name="beside")
    assert not align_drives(drives, AlignmentSettings()).corrections


def test_two_passes_that_may_be_of_two_roads_are_left_alone_and_reported(passes):
    result = run_mapping(passes(1, EAST) + passes(1, EAST, aside=12, name="beside"), method="vector")[""]
    assert len(result.map.curves("boundary")) == 4
    assert "Left apart roads that look alike, near (" in result.summary[0]


def test_parallel_roads_with_pose_error_are_each_aligned(passes):
    rng, drives = np.random.default_rng(0), passes(5, EAST) + passes(5, WEST, aside=14, name="beside")
    found = corrected([with_rough_error(drive, rng, 1.5) for drive in drives])
    errors = np.reshape([(p - d.poses)[:, 1].mean() for p, d in zip(found, drives, strict=True)], (2, 5))
    assert np.ptp(errors, axis=1).max() < 0.2 and np.abs(errors).max() < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_wide_roads_14_m_apart_with_pose_error_are_not_merged(passes, seed):
    """Each one's kerb lies on the other's bare road, so their lines conflict unless they are merged."""
    rng, drives = np.random.default_rng(seed), []
    lines = [("boundary", [(0, y), (120, y)]) for y in (-10, 10)] + [DIVIDER, crossing(40), crossing(85)]
    for n in range(12):
        drives += passes(1, EAST, lines, aside=200 * (n // 2) + 14 * (n % 2), name=f"road-{n}")
    given = [with_rough_error(drive, rng) for drive in drives]
    aside = np.reshape([poses[:, 1].mean() for poses in corrected(given)], (-1, 2))
    assert np.diff(aside).min() > 7


def test_lone_passes_stay_apart_where_many_roads_have_a_twin(passes):
    """The fixes put the first two roads only 6 m apart, which would pass for an error anywhere else."""
    lines, drives = [*PLAIN, crossing(40), crossing(85)], []
    for n, gap in enumerate([6, 14, 13, 15, 14]):
        drives += passes(1, EAST, lines, 200 * n, f"road-{n}") + passes(
            1, EAST, lines, 200 * n + gap, f"twin-{n}"
        )
    for count, apart in ((2, False), (10, True)):
        found = align_drives(drives[:count], AlignmentSettings(pose_error=2.0))
        first, second = ((d.poses + found.poses_of(d).shifts)[:, 1].mean() for d in drives[:2])
        assert second - first > 5.7 if apart else abs(second - first) < 0.3


def test_a_stray_pass_joins_its_own_one_of_two_busy_roads(passes):
    errors = np.array([-4.5, 1, -1, 2, 0.5, 0, 1.5, -0.5] * 2)
    drives = passes(8, EAST) + passes(8, WEST, aside=14, name="beside")
    given = [replace(d, poses=d.poses + np.array([0, e, 0])) for d, e in zip(drives, errors, strict=True)]
    found = align_drives(given, AlignmentSettings(pose_error=2.0))
    np.testing.assert_allclose([found.poses_of(d).shifts[:, 1].mean() for d in given], -errors, atol=0.3)


def test_a_jump_is_removed_against_a_base_map_and_without_one(passes):
    (drive,) = passes(1, EAST)
    jump = np.outer(np.abs(drive.poses[:, 0] - 60) < 20, [0, 8, 0])
    base = [MapLine(name, np.array(points, float)) for name, points in PLAIN]
    for lines, tolerance in ((base, 0.15), ((), 0.6)):
        (found,) = corrected([replace(drive, poses=drive.poses + jump)], lines)
        np.testing.assert_allclose(found[:, :2], drive.poses[:, :2], atol=tolerance)


def test_a_jump_at_a_frame_without_detections_leaves_no_step(passes):
    (drive,) = passes(1, EAST)
    middle, rough = len(drive.times) // 2, with_rough_error(drive, np.random.default_rng(1))
    jumped = replace(rough, poses=rough.poses + np.outer(np.arange(len(drive.times)) >= middle, [0, 4, 0]))
    (found,) = corrected([jumped.of_detections(drive.frame_of != middle)])
    assert np.abs(np.diff(found[:, 1])).max() < 0.2


def test_a_lone_drive_is_straightened(passes):
    (drive,) = passes(1, EAST)
    rough = with_rough_error(drive, np.random.default_rng(1))
    (found,) = corrected([rough])
    bends = [np.diff(poses[:, 1], 2).std() for poses in (rough.poses, found)]
    assert bends[1] < 0.02 and bends[0] > 0.1


def test_late_fixes_on_a_straight_street_are_found_and_written(passes, tmp_path):
    street = [*PLAIN, crossing(40), crossing(85)]
    drives = passes(3, EAST, street) + passes(3, WEST, street, name="back")
    late = [replace(d, poses=d.poses - np.outer(np.cos(d.poses[:, 2]), [6, 0, 0])) for d in drives]
    result = run_mapping(late, tmp_path, method="vector")[""]
    centres = sorted(ring[:, 0].min() + 2 for ring in result.map.curves("ped_crossing"))
    np.testing.assert_allclose(centres, [40, 85], atol=0.5)
    with (tmp_path / "poses.csv").open() as file:
        offsets = [float(row["time_offset"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose(offsets, 0.6, atol=0.08)


def test_a_lone_drive_shows_its_lateness_in_a_bend(drive_of, frames_along):
    angles = np.linspace(0, np.pi / 2, 30)

    def bend(radius):
        arc = np.column_stack([40 + radius * np.sin(angles), 25 - radius * np.cos(angles)])
        return [(0, 25 - radius), *arc, (40 + radius, 70)]

    drive = drive_of(frames_along(bend(25), [("boundary", bend(21)), ("boundary", bend(29))], 0.03))
    times = np.r_[0, np.hypot(*np.diff(drive.poses[:, :2], axis=0).T).cumsum()] / 6
    lagging = np.column_stack([np.interp(times - 0.5, times, column) for column in drive.poses.T])
    drive = replace(drive, times=times, poses=lagging).of_frames(times > 0.5)
    found = align_drives([drive], AlignmentSettings()).poses_of(drive)
    assert found.time_offsets.mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("edges", ["boundary", "divider"])
def test_cameras_that_see_one_lane_give_four_lines(edges):
    rng, (truth, drives) = np.random.default_rng(2), own_lane_fleet(length=150, edges=edges)
    result = run_mapping([with_rough_error(drive, rng) for drive in drives], method="vector")[""]
    assert four_lines_share(result.map, truth) >= 0.95
    for found, true in zip(result.corrections, drives, strict=True):
        assert np.abs(found.poses + found.shifts - true.poses)[:, 1].max() < 1.75  # Each is in its own lane.


@pytest.mark.slow
@pytest.mark.parametrize(("lanes", "count"), [(1, 20), (3, 10)])
def test_the_fixes_count_the_lanes_where_all_lines_look_alike(lanes, count, recwarn):
    rng = np.random.default_rng(0)
    drives = own_lane_fleet(lanes=lanes, passes=count, length=120, edges="divider")[1]
    found = corrected([with_rough_error(replace(drive, markings=None), rng, 1.6) for drive in drives])
    assert any("number of lanes in doubt" in str(one.message) for one in recwarn) == (lanes > 1)
    aside = [
        (p - d.poses)[:, 1] + 3.5 * (n % lanes) for n, (p, d) in enumerate(zip(found, drives, strict=True))
    ]
    assert max(map(np.ptp, aside)) < 0.5  # None changes its lane.
    taken = (np.concatenate(aside) - min(map(np.mean, aside))) / 3.5
    np.testing.assert_allclose(taken, taken.round(), atol=0.1)
    assert set(taken.round()) == set(range(lanes))


@pytest.mark.filterwarnings("ignore::csmap_jax.CsmapWarning")
def test_lane_changes_show_two_lanes_where_the_fixes_suggest_one():
    drives = own_lane_fleet(lanes=2, passes=5, length=120, edges="divider", changes=3)[1]
    errors = np.outer([1.2, -1.2] * 5, [0, 1, 0])  # towards the middle of the road
    given = [replace(d, poses=d.poses + e, markings=None) for d, e in zip(drives, errors, strict=True)]
    found = align_drives(given, AlignmentSettings(pose_error=2.0))
    x, y, _ = np.concatenate([drive.poses + found.poses_of(drive).shifts for drive in given]).T
    assert np.ptp(np.hypot(x, 1500 - y)) == pytest.approx(3.5 + 0.4, abs=0.3)  # two lanes, and the weaving


@pytest.mark.parametrize("stride", [4.3, 5.5])
def test_exact_poses_in_a_sharp_turn_are_not_taken_for_a_jump(stride):
    corner = [(0, 0, 0), (61, 0, 0), (64, 3, 0), (64, 60, 0)]
    drive = replace(drive_along(corner, road(corner), "a", stride=stride), heights=None)
    assert np.abs(steps_of(drive.poses)[:, 1]).max() > 0.4  # It seems to slide sideways.
    assert not align_drives([drive], AlignmentSettings()).corrections


def test_a_deck_along_a_road_is_not_aligned_with_it(passes):
    rng, below, above = np.random.default_rng(3), passes(4, EAST), passes(4, EAST, aside=2, name="deck")
    drives = [
        replace(drive, heights=np.full(len(drive.times), level + rng.normal(0, 0.5)))
        for level, fleet in ((0, below), (8, above))
        for drive in fleet
    ]
    found = align_drives(drives, AlignmentSettings())
    assert not any(found.poses_of(drive).shifts.any() for drive in drives)
    heights = np.reshape([(d.heights + found.poses_of(d).lifts).mean() for d in drives], (2, 4))
    assert np.ptp(heights, axis=1).max() < 0.05 and np.ptp(heights) > 7


def test_oncoming_passes_are_not_put_into_one_lane(passes):
    lines = [("divider", [(0, y), (120, y)]) for y in (-3.5, 0, 3.5)]
    drives = passes(4, EAST, lines[:2]) + passes(2, WEST, lines[1:], name="back")
    errors = np.outer([1, -1, 0.5, 0, -2, -1.5], [0, 1, 0])
    given = [replace(drive, poses=drive.poses + error) for drive, error in zip(drives, errors, strict=True)]
    found = align_drives(given, AlignmentSettings(pose_error=2.0))
    lanes = [(drive.poses + found.poses_of(drive).shifts)[:, 1].mean() for drive in given]
    np.testing.assert_allclose(np.subtract(lanes, lanes[0]), [0, 0, 0, 0, 3.5, 3.5], atol=0.2)


def test_short_pieces_of_two_good_drives_are_not_taken_for_drift(passes):
    first, second = (d.of_frames(d.poses[:, 0] < 40) for d in passes(2, EAST))
    weaving = replace(first, poses=first.poses + np.outer(first.poses[:, 0] - 20, [0, 0.012, 0]))
    assert not align_drives([weaving, second], AlignmentSettings()).corrections
