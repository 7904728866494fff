from dataclasses import replace

import numpy as np
import pytest
import shapely

import csmap_jax
from csmap_jax.config.update import RecencySettings
from csmap_jax.geometry.poses import footprints, to_world
from csmap_jax.update.recency import current_drives, last_change, without_places
from csmap_jax.vector.sampling import sampled
from tests.update.street import DIVIDER, LEFT, RIGHT, STREET, crossing, metres_on, write_base

WIDER = ("boundary", [(0, 6.5), (120, 6.5)])
REBUILT = [DIVIDER, WIDER, RIGHT, crossing(90)]


@pytest.mark.parametrize(
    ("history", "first_current"),
    [
        ("1" * 300 + "000", 300),
        ("0" * 300 + "111", 300),
        ("1" * 100 + "0" * 50 + "1" * 5, 150),  # roadworks that ended
        ("1" * 300 + "00", None),  # too few newer drives
        ("1" * 100 + "000" + "1" * 100, None),  # a parked lorry
        ("10" * 100 + "000", None),  # a line that is often missed needs more misses
        ("10" * 100 + "0" * 20, 199),
    ],
)
def test_the_latest_change_in_a_history_of_daily_votes(history, first_current):
    votes, days = np.array(list(history), float), np.arange(len(history))
    found = last_change(days * 86_400.0, votes, RecencySettings())
    assert found == (-np.inf if first_current is None else (first_current - 0.5) * 86_400)


@pytest.mark.parametrize("older", [2, 20, 37])
def test_one_wrong_clock_does_not_date_a_change_among_passes_of_one_hour(older):
    votes, times = 1.0 * (np.arange(40) < older), 1.7e9 + 60.0 * np.arange(40)
    assert last_change(np.r_[0, times[1:]], votes, RecencySettings()) == -np.inf
    assert last_change(np.r_[times[:-1], 4e9], votes, RecencySettings()) == -np.inf
    assert last_change(times + 86_400 * (votes == 0), votes, RecencySettings()) > 0


def test_cropped_frames_neither_cover_nor_detect_the_place(passes):
    (drive,), place = sampled(passes(STREET, [0])), np.array([[30.0, 3.5]])
    cropped = without_places(drive, np.c_[place, 0], np.array([1e3]))
    world = to_world(cropped.points, cropped.poses[np.repeat(cropped.frame_of, np.diff(cropped.offsets))])
    assert np.hypot(*(world - place).T).min() > 2.9
    assert not shapely.intersects_xy(
        shapely.polygons(footprints(cropped.poses, cropped.ranges)), *place[0]
    ).any()
    assert len(cropped.times) == len(drive.times)
    assert np.array_equal(cropped.points[-20:], drive.points[-20:])
    assert without_places(drive, np.c_[place, 0], np.array([-1.0])) is drive
    above = replace(drive, heights=np.full(len(drive.times), 7.0))
    assert without_places(above, np.c_[place, 0], np.array([1e3])) is above


def test_a_state_follows_the_road_despite_many_older_drives(passes, tmp_path):
    side_street = ("divider", [(60, -8), (60, -70)])  # Only older drives go down it.
    old = passes([*STREET, side_street], range(12))
    old += passes([*STREET, side_street], [12, 13], route=((62, -2), (62, -70)))
    options = {"method": "vector", "pose_error": 0, "state": tmp_path / "state"}
    assert metres_on(csmap_jax.map(old, **options), LEFT) > 115
    found = csmap_jax.map(passes([*REBUILT, side_street], [400, 401, 402]), **options)
    assert metres_on(found, LEFT) == metres_on(found, crossing(30)) == 0
    assert min(metres_on(found, line) for line in (WIDER, DIVIDER, RIGHT)) > 115
    assert metres_on(found, crossing(90)) > 20
    assert metres_on(found, side_street) > 55


def test_a_base_map_follows_the_newer_drives(passes, tmp_path):
    drives = passes(STREET, range(10)) + passes(REBUILT, [400, 401, 402])
    base = write_base(tmp_path / "base.geojson", STREET)
    found = csmap_jax.map(drives, base_map=base, pose_error=0)
    assert metres_on(found, LEFT) == metres_on(found, crossing(30)) == 0
    assert metres_on(found, WIDER) > 115
    assert metres_on(found, crossing(90)) > 20


def test_nothing_is_set_aside_without_a_change_over_time(passes):
    steady, settings = sampled(passes(STREET, range(9))), RecencySettings()
    assert current_drives(steady, settings) is steady
    changed = sampled(passes(STREET, range(6)) + passes(REBUILT, [7, 8, 9]))
    assert current_drives(changed, settings) is not changed
    assert current_drives(changed, replace(settings, min_drives=0)) is changed
    within_an_hour = sampled([replace(d, times=d.times - d.times[0] + 60 * i) for i, d in enumerate(changed)])
    assert current_drives(within_an_hour, settings) is within_an_hour


@pytest.mark.parametrize("with_base_map", [False, True])
def test_blind_frames_erase_nothing_but_a_resurfacing_does(passes, tmp_path, with_base_map):
    def blind(drive):
        return drive.of_detections(np.abs(drive.poses[drive.frame_of, 0] - 60) > 45)

    options = {"base_map": write_base(tmp_path / "base.geojson", STREET)} if with_base_map else {}
    old, options = passes(STREET, range(6)), options | {"method": "vector", "pose_error": 0}
    found = csmap_jax.map(old + [blind(drive) for drive in passes(STREET, [9, 10, 11])], **options)
    assert min(metres_on(found, line) for line in (DIVIDER, LEFT, RIGHT)) > 115
    assert metres_on(found, crossing(30)) > 20
    found = csmap_jax.map(
        old + passes([LEFT, RIGHT, ("divider", [(100, 0), (120, 0)])], [9, 10, 11]), **options
    )
    assert metres_on(found, ("divider", [(0, 0), (90, 0)])) == 0 and metres_on(found, LEFT) > 115
