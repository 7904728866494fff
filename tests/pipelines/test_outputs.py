import csv
import json
import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pyproj
import pytest

from csmap_jax.config import load_settings
from csmap_jax.errors import CsmapWarning
from csmap_jax.formats.destination import LEDGER
from csmap_jax.formats.geojson import read_map
from csmap_jax.formats.georeference import Georeference
from csmap_jax.pipelines import result_files
from csmap_jax.pipelines.outputs import Writer
from csmap_jax.pipelines.result import Result
from csmap_jax.records import MapLine, PoseCorrections, VectorMap

HELSINKI = Georeference.from_origin(60.17, 24.94)
KERB = VectorMap((MapLine("boundary", np.array([[0.0, 0.0], [300.0, 0.0]])),))


def write(out, result, config=None, folder="", **options):
    result = result if isinstance(result, Result) else Result(result)
    Writer(out, load_settings(config), folders=[folder], **options).write({folder: result})


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("csmap_jax.pipelines.result_files.start_picture", lambda path, *_: path.touch)


def lane(y):
    return VectorMap((MapLine("centerline", np.linspace([0.0, y], [60.0, y], 31)),))


def layer_sizes(folder):
    data = re.search(r'type="application/json">(.*?)</script>', (folder / "report.html").read_text("utf-8"))[
        1
    ]
    return {name: len(lines) for name, lines in json.loads(data)["layers"].items() if lines}


@pytest.mark.parametrize(("geographic", "name"), [(False, "map.wgs84.geojson"), (True, "map.geojson")])
def test_gdal_puts_the_geojson_in_the_right_place(tmp_path, geographic, name):
    if not shutil.which("ogrinfo"):
        pytest.skip("needs GDAL's tools on PATH (Debian: gdal-bin)")
    write(tmp_path, KERB, georeference=replace(HELSINKI, geographic=geographic))
    text = subprocess.run(
        ["ogrinfo", "-al", tmp_path / name], check=True, capture_output=True, text=True
    ).stdout
    assert "WGS 84" in text
    ends = [float(word) for word in re.findall(r"[\d.]+", re.search(r"LINESTRING \((.*)\)", text)[1])]
    east = pyproj.Geod(ellps="WGS84").fwd(24.94, 60.17, 90, 300)[:2]
    np.testing.assert_allclose(ends, [24.94, 60.17, *east], atol=1e-7, rtol=0)


@pytest.mark.parametrize("order", [1, -1])
def test_a_map_and_its_lanes_share_the_report_and_lanelet2_file(tmp_path, order):
    for stem, result in [("map", KERB), ("centerlines", lane(3))][::order]:
        write(
            tmp_path,
            result,
            stem=stem,
            georeference=replace(HELSINKI, geographic=stem == "map"),
        )
    assert layer_sizes(tmp_path) == {"observed": 1, "centerlines": 1}
    types = {
        tag.get("v") for tag in ElementTree.parse(tmp_path / "lanelet2.osm").iterfind(".//tag[@k='type']")
    }
    assert "lanelet" in types
    assert types & {"curbstone", "road_border"}


def test_results_for_different_places_are_kept_apart(tmp_path):
    write(tmp_path, lane(5000), stem="centerlines")
    with pytest.warns(CsmapWarning, match="another place"):
        write(tmp_path, KERB)
    assert layer_sizes(tmp_path) == {"observed": 1}


def corrected(name):
    poses, shifts = np.array([[100.0, 0.0, 3.1]]), np.array([[1.5, -2.0, 0.1]])
    return Result(
        KERB, corrections=[PoseCorrections(name, np.array([1.7e9 + 0.25]), poses, shifts, np.array([True]))]
    )


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def test_poses_csv_has_the_corrected_poses_and_no_formulas(tmp_path):
    write(tmp_path, corrected('=1+1,"é"'))
    (row,) = rows_of(tmp_path / "poses.csv")
    assert row.pop("drive") == '\'=1+1,"é"'
    expected = [1.7e9 + 0.25, 101.5, -2, 3.2 - 2 * np.pi, 1.5, -2, 0.1, 1, 0, 0]
    np.testing.assert_allclose(np.array(list(row.values()), float), expected, atol=1e-6, rtol=0)

    write(tmp_path, corrected("a"), georeference=replace(HELSINKI, geographic=True))
    (row,) = rows_of(tmp_path / "poses.csv")
    metres = pyproj.Geod(ellps="WGS84").inv(24.94, 60.17, float(row["lon"]), float(row["lat"]))[2]
    assert metres == pytest.approx(np.hypot(101.5, 2), abs=1e-3)


def test_a_users_own_poses_csv_is_not_replaced(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "poses.csv").write_text("token,x,y,yaw\n")
    with pytest.warns(CsmapWarning, match="poses.corrected.csv"):
        write(tmp_path, corrected("a"), folder="a")
    assert (tmp_path / "a" / "poses.csv").read_text() == "token,x,y,yaw\n"
    assert len(rows_of(tmp_path / "a" / "poses.corrected.csv")) == 1


def test_results_that_no_ledger_lists_are_replaced_however_many_tiles_the_raster_has(tmp_path, monkeypatch):
    picture = b"Software\0Matplotlib"  # as in the pictures of version 0.1
    monkeypatch.setattr(result_files, "start_picture", lambda path, *_: lambda: path.write_bytes(picture))
    write(tmp_path, VectorMap((*KERB.lines, replace(KERB.lines[0], points=KERB.lines[0].points + 3000))))
    (tmp_path / LEDGER).unlink()
    write(tmp_path, KERB)
    assert len(read_map(tmp_path / "map.geojson").lines) == 1
