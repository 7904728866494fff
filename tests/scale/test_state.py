"""`--state`: drives and tracks that arrive over time, and all that can go wrong meanwhile."""

import dataclasses
import functools
import logging
import re
import resource
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import shapely

import csmap_jax
from csmap_jax.config import Settings, load_settings
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.data.traffic_junctions import generate_junction
from csmap_jax.errors import CsmapError
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import read_map
from csmap_jax.formats.georeference import Georeference
from csmap_jax.lane_graph import mapping as lane_mapping
from csmap_jax.scale.city import City
from csmap_jax.scale.database import FILE_NAME
from csmap_jax.scale.frames import Drives, pack_drive
from csmap_jax.scale.listing import describe_state
from csmap_jax.scale.state import open_state

ALIGNED = {"method": "vector", "config": {"regions.size": 100, "regions.processes": 1}}
OPTIONS = ALIGNED | {"pose_error": 0}
FLAGS = ["--method=vector", "--pose-error=0", "--config.regions.size=100", "--config.regions.processes=1"]


@pytest.fixture(scope="module")
def expected(streets):
    return csmap_jax.map(streets, **OPTIONS)


@pytest.fixture
def redone(caplog):
    """How many regions the last run mapped, and how many there were."""
    caplog.set_level(logging.INFO, "csmap")
    return lambda: tuple(map(int, re.findall(r"mapped (\d+) of (\d+) regions", caplog.text)[-1]))


def test_drives_in_any_order_give_the_map_of_one_run(streets, assert_same, tmp_path):
    drives = [
        dataclasses.replace(one, poses=one.poses + np.array([0, n % 2, 0])) for n, one in enumerate(streets)
    ]
    drives = [drive.of_frames(drive.poses[:, 0] < 70) for drive in drives]
    for index in (3, 1, 0):
        found = csmap_jax.map(drives[index], state=tmp_path, **ALIGNED)
    assert_same(found, csmap_jax.map([drives[0], drives[1], drives[3]], **ALIGNED))


def test_only_the_regions_that_a_drive_touches_are_redone(streets, expected, assert_same, redone, tmp_path):
    csmap_jax.map([streets[0], streets[1], streets[3]], state=tmp_path, **OPTIONS)
    assert_same(csmap_jax.map(streets[2], state=tmp_path, **OPTIONS), expected)
    assert 0 < 2 * redone()[0] <= redone()[1]
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        assert database.execute("SELECT count(*) FROM results WHERE kind = 'vector'").fetchone() == (
            redone()[1],
        )


def test_an_older_drive_leaves_the_rest_of_a_large_city_alone(
    streets, assert_same, redone, tmp_path, monkeypatch
):
    monkeypatch.setattr("csmap_jax.scale.city._LARGE_CITY", 8)
    far = [
        dataclasses.replace(one, poses=one.poses + np.array([691_234.5, 5_334_321.8, 0])) for one in streets
    ]
    csmap_jax.map(far[1:], state=tmp_path, **OPTIONS)
    found = csmap_jax.map(far[0], state=tmp_path, **OPTIONS)
    assert 0 < 2 * redone()[0] <= redone()[1] + 1
    assert_same(found, csmap_jax.map(far, **OPTIONS))
    for line in found.curves("divider"):
        assert np.abs((line[:, 1] - 5_334_321.8 + 500) % 1000 - 502).max() < 0.4


def test_a_drive_sent_twice_or_in_parts_counts_once(streets, expected, assert_same, redone, tmp_path):
    frame = np.arange(len(streets[1].times))
    csmap_jax.map([streets[0], streets[1].of_frames(frame > 20), *streets[2:]], state=tmp_path, **OPTIONS)
    assert_same(csmap_jax.map(streets[1].of_frames(frame < 30), state=tmp_path, **OPTIONS), expected)
    assert_same(csmap_jax.map(streets, state=tmp_path, **OPTIONS), expected)
    assert redone()[0] == 0


def test_other_settings_are_not_answered_from_the_state(streets, tmp_path):
    assert csmap_jax.map(streets, state=tmp_path, **OPTIONS).lines
    strict = {"regions.size": 100, "vector.association.min_length": 900}
    with pytest.warns(csmap_jax.CsmapWarning):
        assert not csmap_jax.map(state=tmp_path, method="vector", config=strict).lines


@pytest.mark.slow
def test_generated_lines_match_one_run_and_cross_a_border(streets, assert_same, tmp_path):
    ends = [streets[n].of_frames(np.arange(len(streets[n].times)) == frame) for n, frame in ((0, 0), (1, 27))]
    config = {"regions.size": 80}
    csmap_jax.map(ends[0], state=tmp_path, config=config)
    found = csmap_jax.map(ends[1], state=tmp_path, config=config)
    assert_same(found, csmap_jax.map(ends, config=config))
    over = [line for line in found.lines if line.points[:, 0].min() < 33 and line.points[:, 0].max() > 47]
    assert {(line.class_name, line.source) for line in over} == {
        ("boundary", "generated"),
        ("divider", "generated"),
    }


def test_a_faulty_file_adds_nothing(streets, tmp_path, monkeypatch):
    monkeypatch.setattr("csmap_jax.formats.drives.batches.BATCH_BYTES", 4000)
    csmap_jax.map(streets[0], state=tmp_path / "state", **OPTIONS)
    write_drives(tmp_path / "in" / "a.jsonl", streets[1:])
    (tmp_path / "in" / "b.jsonl").write_text('{"drive": "b", "detections": [}\n')
    with pytest.raises(CsmapError, match="line 1"):
        csmap_jax.map(tmp_path / "in", state=tmp_path / "state", **OPTIONS)
    with open_state(tmp_path / "state") as state:
        assert state.drive_names(None) == ["drive-0"]


def run_apart(tmp_path, prelude="", **options):
    program = f"import os, sys\n{prelude}\nfrom csmap_jax.cli.main import main\nsys.exit(main())"
    words = ["map", "drives.jsonl", "--state=state", "--out=out", *FLAGS]
    return subprocess.run(
        [sys.executable, "-c", program, *words], cwd=tmp_path, capture_output=True, text=True, **options
    )


KILL = """
from {module} import {owner} as owner
def dying(*arguments, calls=[], method=owner.{method}, **options):
    calls.append(method(*arguments, **options))
    return calls[-1] if len(calls) < 3 else os.kill(os.getpid(), 9)
owner.{method} = dying
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "owner", "method", "kept"),
    [
        ("csmap_jax.scale.state", "State", "add_drive", 0),
        ("csmap_jax.pipelines.region_mapping", "Mapper", "__call__", 2),
    ],
)
def test_a_killed_run_resumes(module, owner, method, kept, streets, expected, assert_same, redone, tmp_path):
    csmap_jax.map(streets[0], state=tmp_path / "state", method="grid", pose_error=0)
    write_drives(tmp_path / "drives.jsonl", streets[1:])
    assert (
        run_apart(tmp_path, KILL.format(module=module, owner=owner, method=method)).returncode
        == -signal.SIGKILL
    )
    assert_same(csmap_jax.map(tmp_path / "drives.jsonl", state=tmp_path / "state", **OPTIONS), expected)
    assert redone()[1] - redone()[0] == kept


@pytest.mark.slow
def test_a_full_disk_loses_nothing(streets, expected, assert_same, tmp_path):
    before = csmap_jax.map(streets[0], tmp_path / "out", state=tmp_path / "state", **OPTIONS)
    write_drives(tmp_path / "drives.jsonl", streets[1:])
    room = (tmp_path / "state" / FILE_NAME).stat().st_size + 4096
    done = run_apart(
        tmp_path, f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, ({room}, {room}))"
    )
    assert done.returncode == 1
    assert "is the disk full" in done.stderr and "Traceback" not in done.stderr
    assert_same(read_map(tmp_path / "out" / "map.geojson"), before, 1e-4)
    assert_same(csmap_jax.map(tmp_path / "drives.jsonl", state=tmp_path / "state", **OPTIONS), expected)


def test_a_second_writer_is_turned_away(streets, expected, assert_same, tmp_path, monkeypatch):
    monkeypatch.setattr("csmap_jax.scale.database._LOCK_TIMEOUT", 0.01)
    with open_state(tmp_path) as state:
        with pytest.raises(CsmapError, match="in use by another run"):
            csmap_jax.map(dataclasses.replace(streets[0], name="late"), state=tmp_path, **OPTIONS)
        for drive in streets:
            state.add_drive(pack_drive(drive))
    assert_same(csmap_jax.map(state=tmp_path, **OPTIONS), expected)


def test_a_busy_city_gets_smaller_regions(streets):
    with open_state() as state:
        sizes = []
        for number in range(20):
            state.add_drive(pack_drive(dataclasses.replace(streets[0], name=str(number))))
            sizes.append(City(state, None, Settings()).lattice().size)
        assert sizes == [400] * 18 + [200] * 2  # of 55 frames each
        assert City(state, None, load_settings({"regions.size": 400})).lattice().size == 400


def test_a_busy_city_has_the_same_lines_and_a_drive_beside_a_region_does_not_redo_it(
    streets, redone, tmp_path, monkeypatch
):
    options = {"method": "vector", "pose_error": 0, "config": {"regions.processes": 1}}
    whole = csmap_jax.map(streets[:3], **options)
    monkeypatch.setattr("csmap_jax.scale.city._BUSY", 100)
    found = csmap_jax.map(streets[:3], state=tmp_path, **options)
    assert redone() == (3, 3)
    for ours, theirs in zip(found.lines, whole.lines, strict=True):
        assert shapely.LineString(ours.points).hausdorff_distance(shapely.LineString(theirs.points)) < 0.1
    near = streets[0].of_frames(streets[0].poses[:, 0] < 20)  # It sees to 16 m short of the border at 64.
    csmap_jax.map(dataclasses.replace(near, name="near", times=near.times + 900), state=tmp_path, **options)
    assert redone() == (1, 3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [("user_version = 4", "version 4"), ("application_id = 7", "not a csmap"), (None, "damaged")],
)
def test_a_state_that_cannot_be_read_is_refused_and_left_alone(change, cause, streets, tmp_path):
    csmap_jax.map(streets[0], state=tmp_path, method="grid", pose_error=0)
    if change is None:
        (tmp_path / FILE_NAME).write_bytes(b"x" * 5000)
    else:
        with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
            database.execute(f"PRAGMA {change}")
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(CsmapError, match=cause):
        csmap_jax.map(streets[1], state=tmp_path, method="grid", pose_error=0)
    assert (tmp_path / FILE_NAME).read_bytes() == before


@pytest.mark.parametrize(("version", "sigmas"), [(1, None), (2, [0.5, np.nan, 0.25])])
def test_a_state_of_an_earlier_format_opens_whole(version, sigmas, tmp_path):
    """It holds one drive past a divider at y = 2, and three tracks, in the city "Old Town" at 48.1, 11.5."""
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.executescript((Path(__file__).parent / f"state-{version}.sql").read_text())
    before, content = describe_state(tmp_path), (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(CsmapError, match="missing"):
        csmap_jax.map(tmp_path / "missing.jsonl", state=tmp_path, method="vector")
    assert (tmp_path / FILE_NAME).read_bytes() == content
    found = csmap_jax.map(state=tmp_path, method="vector")
    after = describe_state(tmp_path)
    assert (before["format_version"], after["format_version"]) == (version, 3)
    assert before["cities"] == after["cities"] and after["cities"][0]["drives"][0]["detections"] == 3
    assert (found.city, [line.class_name for line in found.lines]) == ("Old Town", ["divider"])
    np.testing.assert_allclose(found.lines[0].points[:, 1], 2, atol=0.05)
    with open_state(tmp_path) as state:
        (drive,) = Drives(state.frames("Old Town"), state.detections)
        np.testing.assert_equal((drive.sigmas, drive.poses[:, 0]), (sigmas, [0, 3, 6]))
        assert state.add_drive(pack_drive(drive)) == 0
        assert state.place.georeference.origin == (48.1, 11.5)
        assert sorted((track.name, track.xy[-1].tolist()) for track in state.tracks("Old Town")) == [
            (str(n), [30, n / 4]) for n in range(3)
        ]


def test_degrees_stay_in_the_first_runs_metres(streets, assert_same, tmp_path):
    for drive in streets[:2]:
        write_drives(tmp_path / "in" / f"{drive.name}.jsonl", [drive], Georeference.from_origin(48.12, 11.53))
        found = csmap_jax.map(tmp_path / "in" / f"{drive.name}.jsonl", state=tmp_path / "state", **OPTIONS)
    assert_same(found, csmap_jax.map(tmp_path / "in", **OPTIONS))
    with pytest.raises(CsmapError, match="some in degrees"):
        csmap_jax.map(streets[2], state=tmp_path / "state", **OPTIONS)
    with pytest.raises(CsmapError, match="leave out --origin"):
        csmap_jax.map(state=tmp_path / "state", origin="40,10", **OPTIONS)


@pytest.mark.slow
def test_new_tracks_redo_their_square_alone(assert_same, tmp_path, monkeypatch):
    def traffic(seed, count, east):
        tracks = simulate_tracks(generate_junction(102, "tee"), seed, count)
        return [
            dataclasses.replace(t, xy=t.xy + np.array([east, 0]), times=t.times + 1e4 * seed) for t in tracks
        ]

    first, later, traced = traffic(0, 50, 0) + traffic(1, 50, -5000), traffic(2, 20, -5000), []

    @functools.wraps(lane_mapping.traffic_crests)
    def spy(flow, width, crests=lane_mapping.traffic_crests):
        traced.append(width)
        return crests(flow, width)

    monkeypatch.setattr(lane_mapping, "traffic_crests", spy)
    expected, whole = csmap_jax.lanes(later + first), len(traced)
    csmap_jax.lanes(first, state=tmp_path)
    traced.clear()
    assert_same(csmap_jax.lanes(later + first[:9], state=tmp_path), expected)
    assert 0 < len(traced) < whole
