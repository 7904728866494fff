"""`csmap map` and `csmap_jax.map`, from files to result folders."""

import json
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

import csmap_jax
from csmap_jax.cli.main import main
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import read_map
from csmap_jax.pictures.maps import save_map_picture
from csmap_jax.pictures.style import Scene
from csmap_jax.records import MapLine, VectorMap


@pytest.fixture
def street(drive_of, frames_along):
    def drive(name, y, city=None):
        return drive_of(frames_along([(0, 0), (20, 0)], [("divider", [(-10, y), (30, y)])], 0.05), name, city)

    return drive


def offsets(folder):
    return sorted(round(line.points[:, 1].mean()) for line in read_map(folder / "map.geojson").lines)


def run(tmp_path, drives, *flags):
    write_drives(tmp_path / "drives.jsonl", drives)
    return main(
        ["map", str(tmp_path / "drives.jsonl"), "--out", str(tmp_path / "out"), "--method=vector", *flags]
    )


@pytest.mark.parametrize("flags", [["--progress"], ["--method", "grid"], ["--config", "paper"]])
def test_the_command_writes_a_map_its_picture_and_its_config(flags, street, tmp_path, capsys):
    assert run(tmp_path, [street("a", 2), street("b", 2)], "--config.grid.cell=0.4", *flags) == 0
    (line,) = read_map(tmp_path / "out" / "map.geojson").lines
    assert (line.class_name, line.source, line.drives) == ("divider", "observed", 2)
    np.testing.assert_allclose(line.points[:, 1], 2, atol=0.15)
    assert (tmp_path / "out" / "map.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((tmp_path / "out" / "config.json").read_text())["grid"]["cell"] == 0.4
    assert ("association" in capsys.readouterr().err) == ("--progress" in flags)


def test_cities_get_a_folder_each(street, tmp_path):
    assert run(tmp_path, [street("a", 2, "north"), street("b", -4, "south")]) == 0
    assert (offsets(tmp_path / "out" / "north"), offsets(tmp_path / "out" / "south")) == ([2], [-4])
    assert read_map(tmp_path / "out" / "south" / "map.geojson").city == "south"


def test_each_drive_is_mapped_alone_and_inside_the_folder(street, tmp_path):
    assert run(tmp_path, [street("a", 2), street("../b", -4)], "--per-drive") == 0
    assert sorted(offsets(folder) for folder in (tmp_path / "out").glob("*/")) == [[-4], [2]]
    assert offsets(tmp_path / "out" / "a") == [2]


def test_namesakes_in_two_cities_stay_apart(street):
    maps = csmap_jax.map(
        [street("a", 2, "x"), street("a", -4, "y"), street("b", 6, "y")], method="vector", per_drive=True
    )
    assert {name: round(found.lines[0].points[0, 1]) for name, found in maps.items()} == {
        "x/a": 2,
        "y/a": -4,
        "b": 6,
    }


def test_the_origin_reaches_the_results(street, tmp_path):
    assert run(tmp_path, [street("a", 2)], "--origin=48.1,11.5") == 0
    (feature,) = json.loads((tmp_path / "out" / "map.wgs84.geojson").read_text())["features"]
    np.testing.assert_allclose(feature["geometry"]["coordinates"][0], [11.5, 48.1], atol=1e-3)


def test_an_empty_map_says_which_and_why(street, drive_of, tmp_path):
    with pytest.warns(csmap_jax.CsmapWarning, match="blind: the map is empty: there are no detections"):
        csmap_jax.map([drive_of([((0, 0, 0), [])], "blind")], tmp_path, method="vector", per_drive=True)
    assert offsets(tmp_path / "blind") == []


def test_a_picture_ignores_a_distant_line(tmp_path):
    near = [MapLine("boundary", np.array([[0.0, y], [50, y + 9]])) for y in (0, 9)]
    far = MapLine("divider", near[0].points + 1e6)
    save_map_picture(tmp_path / "map.png", Scene(VectorMap((*near, far))))
    red, _, blue = np.moveaxis(imread(tmp_path / "map.png")[..., :3], -1, 0)
    assert (blue - red > 0.3).any(0).mean() > 0.6


def test_real_detections_beat_the_baselines(shared, tmp_path):
    split = shared / "data" / "nuscenes" / "val"
    for area in split.iterdir():
        csmap_jax.map(area / "drives", tmp_path / area.name, method="vector")
    scorer = [sys.executable, shared / "tools" / "score_map.py", "crowd", split, tmp_path]
    printed = subprocess.run(scorer, capture_output=True, text=True, check=True).stdout
    assert json.loads(printed.splitlines()[-1])["visible"] >= 54
