"""The stages of `csmap map` together, on a street whose lines are known exactly."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest

import csmap_jax
from csmap_jax import CsmapError, MapLine, Track, VectorMap
from csmap_jax.cli.main import main
from csmap_jax.config import Settings
from csmap_jax.formats.drives import write_drives
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.pipelines.mapping import run_mapping
from csmap_jax.scale.city import City
from csmap_jax.scale.database import FILE_NAME
from csmap_jax.scale.frames import pack_drive
from csmap_jax.scale.state import open_state

LINES = {-1.8: "boundary", 1.8: "divider", 5.4: "boundary"}
ERRORS = {"north": 1.2, "south": -1.0, "east": 0.4, "west": -0.6}  # of each drive's y, with a mean of 0
OPTIONS = {"method": "vector", "config": {"regions.size": 150}}


def along(y):
    return np.array([[-20.0, y], [140.0, y]])


def offsets(found):
    return sorted(np.median(line.points[:, 1]) for line in found.lines)


def report_data(folder):
    page = (folder / "report.html").read_text("utf-8")
    return json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])


@pytest.fixture(scope="module")
def fleet(drive_of, frames_along):
    lines = [(kind, along(y)) for y, kind in LINES.items()]
    drives = [
        drive_of(frames_along([(0, 0), (120, 0)], lines, 0.1, n), name) for n, name in enumerate(ERRORS)
    ]
    return [
        replace(
            drive, times=drive.times + 100 * number, poses=drive.poses + np.array([0, ERRORS[drive.name], 0])
        )
        for number, drive in enumerate(drives)
    ]


def oncoming(drive):
    """A vehicle in the other lane, which is recorded with the drive's own pose error."""
    xy = np.c_[np.linspace(120, 0, len(drive.times)), np.full(len(drive.times), 3.6 + ERRORS[drive.name])]
    return Track(f"{drive.name}/car", xy, drive.times, drive=drive.name)


def test_one_command_aligns_updates_and_finds_the_lanes(fleet, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_drives("drives.jsonl", fleet)
    gone, far = MapLine("divider", np.array([[30, 3.6], [90, 3.6]])), MapLine("divider", along(3000))
    write_map("old.geojson", VectorMap((*(MapLine(kind, along(y)) for y, kind in LINES.items()), gone, far)))
    rows = [
        f"{t.drive},1,{s},{x},{y}"
        for t in map(oncoming, fleet)
        for s, (x, y) in zip(t.times, t.xy, strict=True)
    ]
    (tmp_path / "tracks.csv").write_text("\n".join(["drive,track_id,time,x,y", *rows]))
    flags = ["--pose-error=1", "--base-map=old.geojson", "--lanes", "--tracks", "tracks.csv"]
    assert main(["map", "drives.jsonl", "--out=out", *flags]) == 0
    out, printed = tmp_path / "out", capsys.readouterr().out

    assert offsets(read_map(out / "map.geojson")) == [*LINES, 3000]
    changes = json.loads((out / "changes.geojson").read_text())["features"]
    assert [change["properties"]["kind"] for change in changes] == ["removed"]
    for row in csv.DictReader((out / "poses.csv").read_text().splitlines()):
        assert float(row["dy"]) == pytest.approx(-ERRORS[row["drive"]], abs=0.2)
    lanes = read_map(out / "lanes.geojson").curves("centerline")
    directions = {(round(np.median(lane[:, 1]) / 3.6), bool(lane[-1, 0] > lane[0, 0])) for lane in lanes}
    assert directions == {(0, True), (1, False)}  # A lone divider with no traffic gets none.
    assert {"lanelet2.osm", "map.xodr", "map.png"} <= {path.name for path in out.iterdir()}

    report = report_data(out)
    assert re.search("Aligned 4 drives.*base map.*lanes", " ".join(report["summary"]))
    assert all(line in printed for line in report["summary"][2:])
    assert len(report["layers"]["base"]) == 3 and len(report["changes"]) == 1
    first_y = [[item[2][1] / 100 for item in report[part]["paths"]] for part in ("given", "layers")]
    assert sorted(first_y[0]) == sorted(ERRORS.values()) and np.abs(first_y[1]).max() < 0.2
    np.testing.assert_allclose([item[2][1] / 100 for item in report["layers"]["tracks"]], 3.6, atol=0.3)


def test_alignment_is_on_by_default_and_0_turns_it_off(fleet, tmp_path):
    np.testing.assert_allclose(offsets(csmap_jax.map(fleet, **OPTIONS)), list(LINES), atol=0.2)
    as_given = run_mapping(fleet[:2], tmp_path, pose_error=0, **OPTIONS)[""]
    assert max(offsets(as_given.map)) == pytest.approx(5.4 + ERRORS["north"], abs=0.1)
    assert not (tmp_path / "poses.csv").exists() and not report_data(tmp_path)["given"]


def test_forgetting_a_drive_undoes_its_part_in_every_stage(fleet, tmp_path):
    options, tracks = OPTIONS | {"lanes": True}, list(map(oncoming, fleet))
    run_mapping(fleet, state=tmp_path, tracks=tracks, **options)
    assert b"north" in (tmp_path / FILE_NAME).read_bytes()
    found = run_mapping(state=tmp_path, forget="north", **options)[""]
    expected = run_mapping(fleet[1:], tracks=tracks[1:], **options)[""]
    assert b"north" not in (tmp_path / FILE_NAME).read_bytes()
    for curves in (
        lambda result: [line.points for line in result.map.lines],
        lambda result: [one.shifts for one in result.corrections],
        lambda result: [lane.centerline for lane in result.lanes.lanes],
    ):
        np.testing.assert_array_equal(*(np.concatenate(curves(result)) for result in (found, expected)))


@pytest.mark.slow
def test_workers_align_and_update_as_one_process_does(fleet, tmp_path):
    pytest.importorskip("apache_beam", reason="needs the beam extra")
    write_drives(drives := tmp_path / "drives.jsonl", fleet)
    write_map(
        base := tmp_path / "old.geojson", VectorMap(tuple(MapLine("boundary", along(y)) for y in (-1.8, 5.4)))
    )
    for out, beam in (("one", None), ("workers", [])):
        found = csmap_jax.map(drives, tmp_path / out, base_map=base, beam=beam, **OPTIONS)
        np.testing.assert_allclose(offsets(found), list(LINES), atol=0.1)
    for name in ("map.geojson", "poses.csv", "changes.geojson"):
        assert (tmp_path / "one" / name).read_text() == (tmp_path / "workers" / name).read_text()


def test_each_city_gets_its_own_tracks(fleet):
    north, south = oncoming(fleet[0]), oncoming(fleet[1])
    with open_state() as state:
        state.add_drive(pack_drive(replace(fleet[0], city="Ulm")))
        state.add_tracks("Bonn", [replace(south, name="of Bonn", xy=south.xy + 1)])
        with pytest.warns(csmap_jax.CsmapWarning, match="belong to Bonn, and the drives to Ulm"):
            assert not City(state, "Ulm", Settings()).tracks()
        state.add_tracks(None, [north, south])
        assert len(City(state, "Ulm", Settings()).tracks()) == 2
        state.add_drive(pack_drive(replace(fleet[1], city="Bonn")))
        names = [[t.name for t in City(state, city, Settings()).tracks()] for city in ("Ulm", "Bonn")]
    assert names == [["north/car"], ["of Bonn", "south/car"]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pose_error": "lots"}, "--pose-error takes auto"),
        ({"tracks": "tracks.csv"}, "need --lanes"),
        ({"base_map": "old.geojson", "per_drive": True}, "--base-map cannot go with"),
        ({"base_map": "missing.geojson"}, "missing.geojson"),
    ],
)
def test_wrong_options_are_refused_and_nothing_is_written(options, cause, fleet, tmp_path):
    with pytest.raises(CsmapError, match=cause):
        csmap_jax.map(fleet, tmp_path / "out", method="vector", **options)
    assert not (tmp_path / "out").exists()
