"""Drives that are sent again, copied or forgotten, and the listing of a state."""

import logging
from dataclasses import replace

import numpy as np
import pytest

import csmap_jax
from csmap_jax import CsmapError, CsmapWarning, Track
from csmap_jax.cli.main import main
from csmap_jax.formats.geojson import read_map
from csmap_jax.scale.database import FILE_NAME
from csmap_jax.scale.frames import Drives
from csmap_jax.scale.listing import describe_state, is_state, state_lines
from csmap_jax.scale.revisions import store_tracks
from csmap_jax.scale.state import open_state

OPTIONS = {"method": "grid", "pose_error": 0, "config": {"regions.size": 100, "regions.processes": 1}}
pytestmark = pytest.mark.filterwarnings("error::csmap_jax.CsmapWarning")


def moved(drive, y):
    return replace(drive, poses=drive.poses + np.array([0, y, 0]))


def frame_counts(folder):
    return {
        drive["name"]: drive["frames"]
        for city in describe_state(folder)["cities"]
        for drive in city["drives"]
    }


@pytest.mark.parametrize(("error", "other_detections"), [(1.5, False), (900, False), (1.5, True), (0, True)])
def test_a_drive_sent_again_replaces_its_old_frames(error, other_detections, streets, assert_same, tmp_path):
    old = replace(streets[1], name="drive-0", times=streets[0].times) if other_detections else streets[0]
    csmap_jax.map(moved(old, error), state=tmp_path, **OPTIONS)
    with pytest.warns(CsmapWarning, match=rf"replaced .* drive-0 \({len(old.times)} frames\)"):
        found = csmap_jax.map(streets[0], state=tmp_path, **OPTIONS)
    assert_same(found, csmap_jax.map(streets[0], **OPTIONS))
    assert frame_counts(tmp_path) == {"drive-0": len(old.times)}


def test_a_part_sent_again_replaces_only_that_part(streets, tmp_path):
    drive = streets[0]
    csmap_jax.map(drive, state=tmp_path, **OPTIONS)
    part = replace(moved(drive, 0.25), sigmas=np.full(len(drive.times), 0.05)).of_frames(drive.times < 5)
    with pytest.warns(CsmapWarning, match="10 frames"):
        csmap_jax.map(part, state=tmp_path, **OPTIONS)
    with open_state(tmp_path) as state:
        (stored,) = Drives(state.frames(None))
    np.testing.assert_array_equal(stored.poses[:, 1], np.where(drive.times < 5, 0.25, 0))
    np.testing.assert_array_equal(stored.sigmas, np.where(drive.times < 5, 0.05, np.nan))


@pytest.mark.parametrize(("other", "step"), [(3, 0.5), (1, 1.0)], ids=["elsewhere", "times are line numbers"])
def test_another_recording_with_the_same_name_and_times_is_kept(other, step, streets, tmp_path):
    times = step * np.arange(len(streets[0].times))
    csmap_jax.map(replace(streets[0], times=times), state=tmp_path, **OPTIONS)
    with pytest.warns(CsmapWarning, match="drive-0: another recording"):
        csmap_jax.map(replace(streets[other], name="drive-0", times=times), state=tmp_path, **OPTIONS)
    assert frame_counts(tmp_path) == {"drive-0": 2 * len(times)}


def test_frames_that_count_twice_get_a_warning(streets, tmp_path):
    csmap_jax.map(streets[:2], state=tmp_path, **OPTIONS)
    with pytest.warns(CsmapWarning, match="under two names, and count twice: copy and drive-1$"):
        csmap_jax.map(replace(streets[1], name="copy"), state=tmp_path, **OPTIONS)
    with pytest.warns(CsmapWarning, match="drive-0: frames occur twice with different poses"):
        csmap_jax.map([streets[0], moved(streets[0], 0.2)], **OPTIONS)


def test_a_track_sent_again_with_other_positions_replaces_the_old_one(tmp_path):
    old = Track("monday/a/7", np.array([[0.0, 0], [9, 0]]), np.arange(2.0), drive="a")
    others = [replace(old, name="monday/a/8", xy=old.xy + 4), replace(old, drive="b", xy=old.xy + 8)]
    with open_state(tmp_path) as state:
        store_tracks(state, {None: [old, *others]})
        store_tracks(state, {None: [old]})
        with pytest.warns(CsmapWarning, match=r"replaced 1 stored track\(s\) of a,"):
            store_tracks(state, {None: [replace(old, name="corrected/a/7", xy=old.xy + 1)]})
        assert sorted(track.xy[0, 0] for track in state.tracks(None)) == [1, 4, 8]


@pytest.mark.parametrize("gone", [0, 3], ids=["the earliest", "alone on its street"])
def test_a_forgotten_drive_leaves_no_trace(gone, streets, assert_same, tmp_path, caplog):
    drive, others = streets[gone], streets[:gone] + streets[gone + 1 :]
    track = Track("seen", np.array([[1.2345, 6.789], [9.8765, 4.321]]), drive=drive.name)
    with open_state(tmp_path) as state:
        state.add_tracks(None, [track, replace(track, xy=track.xy + 1, drive="drive-1")])
    csmap_jax.map(streets, state=tmp_path, **OPTIONS | {"method": "vector"})
    csmap_jax.map(state=tmp_path, **OPTIONS)
    # A detection may straddle two of the file's pages, so several are looked for.
    traces = [drive.name.encode(), track.xy.tobytes(), *(drive.curve(n).tobytes() for n in range(9))]
    content = (tmp_path / FILE_NAME).read_bytes()
    assert sum(trace in content for trace in traces) > 8

    caplog.set_level(logging.INFO, "csmap")
    assert_same(csmap_jax.map(state=tmp_path, forget=drive.name, **OPTIONS), csmap_jax.map(others, **OPTIONS))
    content = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert not any(trace in content for trace in traces)
    assert gone == 0 or "mapped 0 of" in caplog.text
    with open_state(tmp_path) as state:
        assert [track.drive for track in state.tracks(None)] == ["drive-1"]
        assert not state.sql("SELECT * FROM results WHERE kind = 'vector'").fetchall()


def test_an_unknown_name_removes_nothing_and_the_last_drive_leaves_an_empty_map(streets, tmp_path, capsys):
    csmap_jax.map(replace(streets[0], city="Ulm"), state=tmp_path / "s", **OPTIONS)
    with pytest.raises(CsmapError, match=r"no drive named drive-9.*did you mean drive-0"):
        csmap_jax.map(state=tmp_path / "s", forget=["drive-0", "drive-9"], **OPTIONS)
    with pytest.raises(CsmapError, match="needs --state"):
        csmap_jax.map(streets[0], forget=["drive-0"])
    assert state_lines(describe_state(tmp_path / "s"))[1:] == [
        "Ulm: 1 drives, 55 frames, 0 tracks",
        "  drive-0: 55 frames, 110 detections, 0.0 s to 27.0 s",
    ]
    assert is_state(tmp_path / "s") and not is_state(tmp_path)
    words = ["map", f"--state={tmp_path}/s", f"--out={tmp_path}/out", "--method=grid", "--forget", "drive-0"]
    assert main(words) == 0
    assert "forgot drive-0: 55 frames" in capsys.readouterr().out
    assert not read_map(tmp_path / "out" / "map.geojson").lines
    assert describe_state(tmp_path / "s")["cities"] == []
