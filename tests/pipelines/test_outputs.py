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
from matplotlib.figure import Figure

from csmap_jax.config import Settings, resolve_config
from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.georeference import Georeference
from csmap_jax.pictures.style import frame_axes
from csmap_jax.pipelines.outputs import write_results, write_run
from csmap_jax.pipelines.result import Result
from csmap_jax.records import MapLine, PoseCorrections, VectorMap

HELSINKI = Georeference.from_origin(60.17, 24.94)
KERB = VectorMap((MapLine("boundary", np.array([[0.0, 0.0], [300.0, 0.0]])),))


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
    write_results(tmp_path, KERB, resolve_config(), georeference=replace(HELSINKI, geographic=geographic))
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
        write_results(
            tmp_path,
            result,
            resolve_config(),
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
    write_results(tmp_path, lane(5000), resolve_config(), stem="centerlines")
    with pytest.warns(CsmapWarning, match="another place"):
        write_results(tmp_path, KERB, resolve_config())
    assert layer_sizes(tmp_path) == {"observed": 1}


def test_files_that_a_run_leaves_out_of_date_are_named(tmp_path):
    write_results(tmp_path, KERB, resolve_config(), georeference=HELSINKI)
    with pytest.warns(CsmapWarning, match=r"map\.wgs84\.geojson, map\.tif, lanelet2\.osm"):
        write_results(tmp_path, KERB, resolve_config({"outputs.raster": False}))


def test_a_failed_run_leaves_earlier_results_whole(tmp_path):
    write_results(tmp_path, KERB, resolve_config())
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(CsmapError, match="raster_cell"):
        write_results(tmp_path, VectorMap(), resolve_config({"outputs.raster_cell": 0}))
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_prior_file_that_cannot_be_made_does_not_cost_the_map(tmp_path):
    with pytest.raises(CsmapError, match="HRMapNet"):
        write_results(tmp_path, KERB, resolve_config({"outputs.hrmapnet": tmp_path / "prior.pt"}))
    assert (tmp_path / "map.geojson").exists()


def corrected(name):
    poses, shifts = np.array([[100.0, 0.0, 3.1]]), np.array([[1.5, -2.0, 0.1]])
    return Result(
        KERB, corrections=[PoseCorrections(name, np.array([1.7e9 + 0.25]), poses, shifts, np.array([True]))]
    )


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def test_poses_csv_has_the_corrected_poses_and_no_formulas(tmp_path):
    write_results(tmp_path, corrected('=1+1,"é"'), Settings())
    (row,) = rows_of(tmp_path / "poses.csv")
    assert row.pop("drive") == '\'=1+1,"é"'
    expected = [1.7e9 + 0.25, 101.5, -2, 3.2 - 2 * np.pi, 1.5, -2, 0.1, 1]
    np.testing.assert_allclose(np.array(list(row.values()), float), expected, atol=1e-6, rtol=0)

    write_results(tmp_path, corrected("a"), Settings(), georeference=replace(HELSINKI, geographic=True))
    (row,) = rows_of(tmp_path / "poses.csv")
    metres = pyproj.Geod(ellps="WGS84").inv(24.94, 60.17, float(row["lon"]), float(row["lat"]))[2]
    assert metres == pytest.approx(np.hypot(101.5, 2), abs=1e-3)


def test_a_users_own_poses_csv_is_not_replaced(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "poses.csv").write_text("token,x,y,yaw\n")
    with pytest.warns(CsmapWarning, match="poses.corrected.csv"):
        write_run(tmp_path, {"a": corrected("a")}, Settings(), None)
    assert (tmp_path / "a" / "poses.csv").read_text() == "token,x,y,yaw\n"
    assert len(rows_of(tmp_path / "a" / "poses.corrected.csv")) == 1


@pytest.mark.parametrize("size", [(12, 3000), (60, 900), (200, 600), (3000, 12), (300, 300)])
def test_axis_labels_do_not_overlap(size):
    figure, low = Figure(figsize=(7, 7)), np.array([690_000.0, 5_335_000.0])
    frame_axes(axes := figure.subplots(), low, low + size)
    figure.draw_without_rendering()
    for index, axis in enumerate((axes.xaxis, axes.yaxis)):
        labels = [
            label
            for label in axis.get_ticklabels()
            if 0 <= float(label.get_text()) - low[index] <= size[index]
        ]
        boxes = [label.get_window_extent() for label in labels]
        assert boxes
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
