import json
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pyproj
import pytest

from csmap_jax.config import resolve_config
from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.georeference import Georeference
from csmap_jax.pipelines.outputs import write_results
from csmap_jax.records import MapLine, VectorMap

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
    write_results(tmp_path, KERB, resolve_config(), georeference=HELSINKI, geographic=geographic)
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
            tmp_path, result, resolve_config(), stem=stem, georeference=HELSINKI, geographic=stem == "map"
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
