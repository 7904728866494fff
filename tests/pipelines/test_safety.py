"""A run replaces only its own results, fails without a trace, and forgets a drive everywhere."""

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import csmap_jax
from csmap_jax import CsmapError, CsmapWarning, MapLine, VectorMap
from csmap_jax.config import Settings
from csmap_jax.formats.destination import Destination
from csmap_jax.formats.drives import write_drives
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.pipelines import aligning, result_files
from csmap_jax.pipelines.outputs import Writer
from csmap_jax.pipelines.result import Result
from csmap_jax.scale.state import State, open_state
from experiments.benchmarks.processes import checked_out

VIN, START = "VIN123", 1_700_000_000
KERBS = [("boundary", [(-20, y), (80, y)]) for y in (-3.5, 3.5)]
QUICK = {"method": "grid", "pose_error": 0, "config": {"regions.processes": 1}}


@pytest.fixture(scope="module")
def fleet(drive_of, frames_along):
    drives = [
        drive_of(frames_along([(0, 0), (60, 0)], KERBS, 0.05, n), x) for n, x in enumerate((VIN, "b", "c"))
    ]
    return [replace(drive, times=drive.times + START + 100 * n) for n, drive in enumerate(drives)]


@pytest.fixture
def here(fleet, tmp_path, monkeypatch):
    """A current folder with drives.jsonl and base.geojson. Pictures, which take longest, are left empty."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(result_files, "start_picture", lambda path, *_: path.touch)
    write_drives("drives.jsonl", fleet)
    write_map("base.geojson", VectorMap(tuple(MapLine(kind, np.array(xy, float)) for kind, xy in KERBS)))
    return tmp_path


def contents(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def holding(text, *folders):
    found = {path: data or b"" for folder in folders for path, data in contents(folder).items()}
    return {path.name for path, data in found.items() if text.encode() in data or text in path.name}


def in_cities(fleet):
    return [replace(drive, city=city) for drive, city in zip(fleet, ("lyon", "bonn", "ulm"), strict=True)]


@pytest.mark.parametrize("name", ["config.json", "lanelet2.osm", "map.geojson", "report.html"])
def test_a_users_file_stops_the_run_before_the_work(name, here, monkeypatch):
    (here / name).write_text('{"mine": 1}\n')
    before = contents()
    monkeypatch.setattr(aligning, "align", None)
    with pytest.raises(CsmapError, match=f"{name} was not written by csmap"):
        csmap_jax.map("drives.jsonl", ".", origin="50,8", state="state", **QUICK)
    assert contents() == before


def test_own_results_are_replaced_unless_they_were_edited_or_are_an_input(here):
    csmap_jax.map("drives.jsonl", "out", **QUICK)
    viewed = '<PAMDataset><PAMRasterBand><Metadata><MDI key="STATISTICS_MAXIMUM">255</MDI>'  # as by QGIS
    Path("out/map.tif.aux.xml").write_text(viewed + "</Metadata></PAMRasterBand></PAMDataset>")
    csmap_jax.map("drives.jsonl", "out", **QUICK)
    with pytest.raises(CsmapError, match=r"map\.geojson is an input"):
        csmap_jax.map("drives.jsonl", "out", base_map="out/map.geojson", **QUICK)
    path = Path("out/map.geojson")
    path.write_text(path.read_text().replace("boundary", "divider", 1))
    with pytest.raises(CsmapError, match=r"map\.geojson .* edited since"):
        csmap_jax.map("drives.jsonl", "out", **QUICK)


def test_an_updated_map_is_not_replaced_by_one_without_its_base_which_a_state_remembers(here, fleet):
    csmap_jax.map(fleet[:2], "out", base_map="base.geojson", state="state", **QUICK)
    Path("base.geojson").unlink()
    for options in ({}, {"state": "state", "base_map": "none"}):
        with pytest.raises(CsmapError, match=r"map\.geojson was made from a base map"):
            csmap_jax.map("drives.jsonl", "out", **options, **QUICK)
    assert {line.source for line in csmap_jax.map(fleet[2], "out", state="state", **QUICK).lines} == {"base"}
    assert {line.source for line in csmap_jax.map(state="state", base_map="none", **QUICK).lines} == {
        "observed"
    }


def test_outdated_results_go_from_every_folder_and_other_files_stay(here, fleet):
    csmap_jax.map(in_cities(fleet), "out", origin="50,8", **QUICK)
    csmap_jax.map(fleet, "out/another-run", **QUICK)
    Path("out/lyon/notes.txt").write_text("mine")
    csmap_jax.map(in_cities(fleet)[1:], "out", **QUICK)
    assert list(contents("out/lyon").values()) == [b"mine"] and not Path("out/ulm/lanelet2.osm").exists()
    Path("out/ulm/map.geojson").write_text("edited")
    with pytest.warns(CsmapWarning, match=r"ulm.map\.geojson is from an earlier run, and is kept"):
        csmap_jax.map(fleet, "out", **QUICK)
    maps = {path.parent.name for path in Path("out").rglob("map.*")}
    assert maps == {"out", "ulm", "another-run"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"inputs": "drives.jsonl"}, "would add it again"),
        ({"inputs": "faulty.jsonl"}, "line 1"),
        ({"base_map": "typo.geojson"}, "typo.geojson"),
        ({"config": {"outputs.hrmapnet": "prior.pt"}}, "HRMapNet"),
    ],
)
def test_a_failed_run_changes_nothing(options, cause, here):
    csmap_jax.map("drives.jsonl", "out", state="state", **QUICK)
    Path("faulty.jsonl").write_text('{"drive": "d", "detections": [}\n')
    before = contents()
    with pytest.raises(CsmapError, match=cause):
        csmap_jax.map(out="out", state="state", forget=VIN, **QUICK | options)
    assert contents() == before


def test_forgetting_may_be_killed_at_any_moment_and_is_then_finished_by_the_same_command(
    here, fleet, monkeypatch
):
    """What the disk holds before each move or removal is what a kill at that moment would leave."""
    options = QUICK | {"pose_error": "auto", "config": {"regions.processes": 1, "outputs.raster": False}}
    csmap_jax.map(in_cities(fleet)[:2], "first/out", state="first/state", **options)
    assert holding(VIN, "first") >= {"state.sqlite", "poses.csv", "report.html"}
    moments = []

    def remembering(function):
        def call(path, *arguments, **keywords):
            if ".csmap-" not in str((path, *arguments)[-1]):
                moments.append(contents("first"))
            return function(path, *arguments, **keywords)

        return call

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(Path, name, remembering(getattr(Path, name)))
        patch.setattr(Destination, "_checked", remembering(Destination._checked))
        patch.setattr(State, "commit", remembering(State.commit))
        csmap_jax.map(out="first/out", state="first/state", forget=VIN, **options)
    assert any(Path("first/state/state.sqlite-journal") in moment for moment in moments) and len(moments) > 10
    for number, moment in enumerate([*moments, contents("first")]):
        for path, data in moment.items():
            copy = Path(str(number), *path.parts[1:])
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.mkdir(exist_ok=True) if data is False else copy.write_bytes(data)
        csmap_jax.map(out=f"{number}/out", state=f"{number}/state", forget=VIN, **options)
        assert not holding(VIN, str(number)) and not Path(f"{number}/out/lyon").exists()
        assert read_map(f"{number}/out/map.geojson").city == "bonn"
    with closing(sqlite3.connect("first/state/state.sqlite")) as database:
        assert database.execute("SELECT city FROM editions").fetchall() == [("bonn",)]


@pytest.mark.parametrize("owner", [VIN, "b"])
def test_centerlines_go_only_if_the_forgotten_drive_had_tracks(owner, here):
    csmap_jax.map("drives.jsonl", state="state", **QUICK)
    with open_state("state") as state:
        state.add_tracks(None, [csmap_jax.Track("car", route := np.array([[0.0, 0], [50, 0]]), drive=owner)])
    routes = Result(VectorMap((MapLine("centerline", route),)))
    Writer("out", Settings(), stem="centerlines").write({"": routes})
    csmap_jax.map(out="out", state="state", forget=VIN, **QUICK)
    assert Path("out/centerlines.png").exists() == (owner != VIN)


@pytest.mark.parametrize("base_map", [pytest.param(None, marks=pytest.mark.slow), "base.geojson"])
def test_published_files_hold_no_drive_or_time_and_no_result_holds_a_path(base_map, fleet, tmp_path):
    drives = tmp_path / "private folder" / "drives"
    write_drives(drives / "all.jsonl", fleet)
    (drives / "notes.json").write_text("[]")
    write_map(
        base := drives.parent / "base.geojson",
        VectorMap((MapLine("boundary", np.array(KERBS[0][1], float)),)),
    )
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "centerlines.geojson").write_text("not a map")
    options = {
        "origin": "50,8",
        "lanes": True,
        "base_map": base_map and base,
        "config": {"regions.processes": 1},
    }
    with pytest.warns(CsmapWarning, match=str(tmp_path)):
        csmap_jax.map(drives, tmp_path / "out", method="vector", **options)
    assert len(list((tmp_path / "out").iterdir())) > 12
    for text in (VIN, str(START)[:7], "2023-11"):
        assert holding(text, tmp_path / "out") <= {
            "poses.csv",
            "report.html",
            "changes.geojson",
            "quality.json",
        }
    assert not holding(tmp_path.name, tmp_path / "out") | holding("private folder", tmp_path / "out")
    assert json.loads((tmp_path / "out" / "config.json").read_text())["run"]["method"] == "vector"


@pytest.mark.slow
def test_only_the_command_line_changes_the_settings_of_jax_and_its_cache_is_bounded(here):
    program = """
import jax, csmap_jax
from csmap_jax.cli.main import main
before = dict(jax.config.values)
csmap_jax.map("drives.jsonl", method="grid"), main(["map", "drives.jsonl", "--out=out", "--method=grid"])
assert jax.config.values == before
"""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {
        "XDG_CACHE_HOME": str(here)
    }
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    assert not (here / "csmap").exists()
    (cache := here / "csmap" / "xla").mkdir(parents=True)
    for age in range(3):
        with (cache / str(age)).open("wb") as file:
            file.truncate(400 * 2**20)
        os.utime(cache / str(age), (START - age, START - age))
    subprocess.run([sys.executable, "-m", "csmap_jax", "--version"], env=environment, check=True)
    assert sorted(path.name for path in cache.iterdir()) == ["0", "1"]


@pytest.mark.slow
@pytest.mark.parametrize("release", ["791dcd9", "171c958"])
def test_a_run_goes_on_from_the_results_and_state_of_a_release(release, here, fleet):
    try:
        code = checked_out(release, here / "release")
    except SystemExit:
        pytest.skip("needs the repository's history")
    write_drives("cities.jsonl", in_cities(fleet))
    Path("cities.jsonl").write_text(Path("cities.jsonl").read_text().replace('"csmap_version":2,', ""))
    words = [
        "-P",
        "-m",
        "csmap_jax",
        "map",
        "cities.jsonl",
        "--out=out",
        "--state=state",
        "--method=grid",
        "--origin=50,8",
    ]
    subprocess.run([sys.executable, *words], env=os.environ | {"PYTHONPATH": str(code)}, check=True)
    found = csmap_jax.map(out="out", state="state", forget=VIN, **QUICK)
    assert list(found) == ["bonn", "ulm"] and all(len(one.lines) == 2 for one in found.values())
    assert not holding(VIN, "out", "state") and not Path("out/lyon").exists()
