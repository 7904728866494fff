import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyproj
import pytest
import shapely

from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.formats.georeference import Georeference, from_options
from csmap_jax.records import DEFAULT_SCHEMA, MapLine, Schema, VectorMap

TARTU = (58.38, 26.72)


@pytest.mark.parametrize("georeference", [None, Georeference.from_origin(*TARTU)])
@pytest.mark.parametrize("seed", range(5))
def test_round_trip(tmp_path, seed, georeference):
    rng = np.random.default_rng(seed)
    extra = {"next": np.arange(2), "Name": '</script>"\u00e9'}
    lines = tuple(
        MapLine(
            DEFAULT_SCHEMA.names[i % 3],
            rng.uniform(-5e3, 5e3, (rng.integers(2, 9), 2)),
            source,
            0.25,
            i,
            extra,
        )
        for i, source in enumerate(rng.choice(["observed", "generated"], seed).tolist())
    )
    known = shapely.box(0, 0, 90, 90).difference(shapely.box(10, 10, 20, 20))
    write_map(tmp_path / "m.geojson", VectorMap(lines, {"known": (known,)}, "T\u00e4"), georeference)
    back = read_map(tmp_path / "m.geojson")
    assert back.city == "T\u00e4"
    assert back.areas["known"][0].symmetric_difference(known).area < 0.1
    for old, new in zip(lines, back.lines, strict=True):
        np.testing.assert_allclose(new.points, old.points, rtol=0, atol=1e-4)
        assert (new.class_name, new.source, new.confidence, new.drives) == (
            old.class_name,
            old.source,
            0.25,
            old.drives,
        )
        assert new.properties == extra | {"next": [0, 1]}


@pytest.mark.parametrize("units", ["metres", "degrees"])
def test_a_map_of_version_1_opens_whole(units):
    found = read_map(Path(__file__).with_name("maps-1") / f"{units}.geojson")
    assert found.city == "tartu"
    assert found.areas["known"][0].bounds == pytest.approx((0, -10, 60, 10), abs=1e-3)
    points = [[[0, 1.5], [30.25, 2]], [[30, -4], [60, -5]]]
    np.testing.assert_allclose([line.points for line in found.lines], points, atol=1e-3)
    assert [(x.class_name, x.source, x.confidence, x.drives, x.properties) for x in found.lines] == [
        ("divider", "observed", 0.75, 3, {}),
        ("boundary", "generated", 0.5, 0, {"note": "T\u00e4"}),
    ]


@pytest.mark.parametrize("origin", [TARTU, (-43.53, 172.63), (42.34, -71.06)])
def test_an_origin_gives_ground_metres_east_and_north(origin):
    lon, lat = Georeference.from_origin(*origin).to_lonlat(np.array([3000.0, 4000.0]))
    azimuth, _, distance = pyproj.Geod(ellps="WGS84").inv(origin[1], origin[0], lon, lat)
    assert distance == pytest.approx(5000, abs=1e-3)
    assert azimuth == pytest.approx(np.degrees(np.arctan2(3, 4)), abs=1e-4)


@pytest.mark.skipif(not shutil.which("ogrinfo"), reason="needs GDAL's ogrinfo (Debian: gdal-bin)")
@pytest.mark.parametrize(
    ("options", "start"),
    # Estonia's grid lists the northing first, and has Tartu near these coordinates.
    [({"origin": "58.38,26.72"}, (0, 0)), ({"crs": "EPSG:3301"}, (659_000, 6_474_000))],
)
def test_gdal_finds_the_map_in_its_place(tmp_path, options, start):
    line = MapLine("divider", np.array([[0.0, 0.0], [300.0, 400.0]]) + start, confidence=0.5, drives=3)
    write_map(tmp_path / "m.geojson", VectorMap((line,)), from_options(**options))
    info = subprocess.run(
        ["ogrinfo", "-al", tmp_path / "m.geojson"], capture_output=True, text=True, check=True
    )
    assert 'ID["EPSG",4326]' in info.stdout
    assert "class (String) = divider" in info.stdout
    assert not info.stderr
    ends = shapely.get_coordinates(shapely.from_wkt(re.search(r"LINESTRING.*", info.stdout)[0]))
    np.testing.assert_allclose(ends[0], TARTU[::-1], atol=0.005 if "crs" in options else 1e-8)
    assert pyproj.Geod(ellps="WGS84").line_length(*ends.T) == pytest.approx(500, abs=0.05)


@pytest.mark.parametrize(
    "options",
    [{"origin": "103.8,1.3"}, {"origin": "49"}, {"origin": "nan,0"}, {"origin": "1,2", "crs": "EPSG:32632"}]
    + [{"crs": text} for text in ("EPSG:4326", "EPSG:2263", "nowhere")],
)
def test_a_bad_origin_or_crs_is_refused(options):
    with pytest.raises(CsmapError, match=r"origin|CRS"):
        from_options(**options)


def test_other_tools_geometry(tmp_path):
    lines = {"type": "MultiLineString", "coordinates": [[[0, 0, 5], [1, 1, 5]], [["2", "2"], ["3.5", "3"]]]}
    features = [
        {"properties": {"Class": " Ped Crossing"}, "geometry": lines},
        {"properties": {"class": "sign"}, "geometry": {"type": "Point", "coordinates": [0, 0]}},
        {"properties": None, "geometry": None},
    ]
    (tmp_path / "m.json").write_text(json.dumps({"features": features}), "utf-16")
    with pytest.warns(CsmapWarning, match="skipped 2"):
        curves = read_map(tmp_path / "m.json").curves("ped_crossing")
    assert [curve.tolist() for curve in curves] == [[[0, 0], [1, 1]], [[2, 2], [3.5, 3]]]


@pytest.mark.parametrize("degrees", [None, Georeference.from_origin(*TARTU)])
def test_heights_paint_ids_and_the_schema_come_back_and_drive_names_do_not(tmp_path, degrees):
    schema = Schema(("divider", "island"), ("line", "area"))
    points, heights = np.array([[0.0, 0], [5, 0], [10, 0]]), np.array([1, np.nan, 3])
    line = MapLine(
        "divider",
        points,
        heights=heights,
        marking="solid_dashed",
        colour="yellow",
        id="a7",
        seen_by=("VIN1",),
    )
    write_map(tmp_path / "m.geojson", VectorMap((line,), schema=schema), degrees)
    back = read_map(tmp_path / "m.geojson")
    (read,) = back.lines
    assert (back.schema, back.georeference and back.georeference.crs) == (schema, degrees and degrees.crs)
    assert (read.marking, read.colour, read.id, read.properties) == ("solid_dashed", "yellow", "a7", {})
    assert read.heights.tolist() == [1, 2, 3]
    assert "VIN1" not in (tmp_path / "m.geojson").read_text()


@pytest.mark.parametrize("options", [{"origin": TARTU}, {"crs": "EPSG:3301"}])
def test_a_map_in_metres_names_its_system(tmp_path, options):
    place = from_options(**options)
    points = place.from_lonlat(np.array([TARTU[::-1], [26.73, 58.39]]))
    write_map(tmp_path / "m.geojson", VectorMap((MapLine("divider", points),), georeference=place))
    assert read_map(tmp_path / "m.geojson").georeference == place
    if shutil.which("ogr2ogr"):
        command = ["ogr2ogr", "-t_srs", "EPSG:4326", "-f", "GeoJSON", "/vsistdout/", tmp_path / "m.geojson"]
        (feature,) = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["features"]
        np.testing.assert_allclose(feature["geometry"]["coordinates"][0], TARTU[::-1], rtol=0, atol=1e-7)


def test_shapes_are_cut_at_the_antimeridian(tmp_path):
    line = MapLine("divider", np.array([[-50.0, 0], [50, 10], [-50, 20]]), heights=np.array([0.0, 2, 4]))
    found = VectorMap((line,), {"road": (shapely.box(-50, 0, 50, 20),)})
    write_map(tmp_path / "m.geojson", found, Georeference.from_origin(-16.8, 180))
    for feature in json.loads((tmp_path / "m.geojson").read_text())["features"]:
        bounds = shapely.bounds(shapely.get_parts(shapely.geometry.shape(feature["geometry"])))
        assert len(bounds) > 1 and (bounds[:, 2] - bounds[:, 0] < 0.001).all()
    back = read_map(tmp_path / "m.geojson")
    np.testing.assert_allclose(back.lines[0].points, line.points, atol=1e-3)
    assert sum(part.area for part in back.areas["road"]) == pytest.approx(2000, abs=0.1)
