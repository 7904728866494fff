"""HD and SD maps as other tools write them."""

import json

import numpy as np
import pytest
import shapely

from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.hd_maps import read_hd_map, read_survey
from csmap_jax.formats.sd_map import read_sd_map
from csmap_jax.geometry.polyline import length
from tests.hd_maps.osm_text import OsmText, tags

pytestmark = pytest.mark.filterwarnings("error")

HERE = Georeference.from_origin(50, 8)
LINE = np.array([[0.0, 0.0], [200.0, 0.0]])


def street(*subtypes):
    """A two-way road with a bound in two pieces, and crossings as a closed way and as two side lines."""
    osm = OsmText(HERE)
    osm.way(1, [(0, 0), (150, 0)], type="line_thin", Colour="White")
    osm.way(2, [(0, -3.5), (70, -3.5)], type="curbstone")
    osm.way(3, [(150, -3.5), (70, -3.5)], type="curbstone")
    osm.way(4, [(0, 3.5), (150, 3.5)], type="curbstone")
    osm.way(5, [(38, -3.5), (42, -3.5), (42, 3.5), (38, 3.5), (38, -3.5)], type="zebra")
    osm.way(6, [(108, -3.5), (108, 3.5)], type="zebra_marking")
    osm.way(7, [(112, 3.5), (112, -3.5)], type="zebra_marking")
    osm.lanelet(10, 1, 2, ("right", "way", 3), subtype=subtypes[0])
    osm.lanelet(11, 1, 4, subtype=subtypes[1])
    return osm


def test_lanelet2_dialects(tmp_path):
    found = read_hd_map(street("main_road", "Road").save(tmp_path / "m.osm"), HERE)
    ends = [line[[0, -1]] for line in found.curves("centerline")]
    np.testing.assert_allclose(ends, [[(0, -1.75), (150, -1.75)], [(150, 1.75), (0, 1.75)]], atol=1e-6)
    boxes = [shapely.LineString(ring).bounds for ring in found.curves("ped_crossing")]
    np.testing.assert_allclose(boxes, [(38, -3.5, 42, 3.5), (108, -3.5, 112, 3.5)], atol=1e-6)
    assert [len(found.curves(name)) for name in ("divider", "boundary")] == [1, 2]


def test_unknown_lanelets_are_counted(tmp_path):
    with pytest.warns(CsmapWarning, match=r"m\.osm: .*1 of subtype 'track'"):
        assert len(read_hd_map(street("road", "track").save(tmp_path / "m.osm")).curves("centerline")) == 1
    with pytest.raises(CsmapError, match=r"2 of subtype 'track'.*subtype=road"):
        read_hd_map(street("track", "track").save(tmp_path / "m.osm"))


def test_lanelet2_elements_keep_their_ids_and_tags(tmp_path):
    found = read_survey(street("road", "road").save(tmp_path / "m.osm"))
    assert found.georeference.geographic
    lines = {line.id: line for line in found.lines if line.class_name != "ped_crossing"}
    assert (sorted(lines), [lane.id for lane in found.lanes.lanes]) == (list("1234567"), ["10", "11"])
    assert lines["1"].properties["osm_tags"] == {"type": "line_thin", "Colour": "White"}
    assert lines["1"].colour == "white"


def geojson(path, *features, **members):
    features = [
        {"properties": properties, "geometry": {"type": "LineString", "coordinates": points.tolist()}}
        for properties, points in features
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features} | members))
    return path


@pytest.mark.parametrize("crs", [None, "OGC:CRS84", "EPSG:32632", "EPSG:3857"])
def test_geojson_in_any_system_comes_in_ground_metres(tmp_path, crs):
    points = Georeference(crs or "EPSG:4326").from_lonlat(HERE.to_lonlat(LINE))
    named = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    path = geojson(tmp_path / "m.geojson", ({"class": "divider"}, points), **named)
    assert length(read_hd_map(path).curves("divider")[0]) == pytest.approx(200, abs=0.1)
    np.testing.assert_allclose(read_hd_map(path, HERE).curves("divider")[0], LINE, atol=1e-6)


def test_metres_that_a_gis_labelled_as_wgs84_stay_metres(tmp_path):
    path = geojson(tmp_path / "m.geojson", ({"class": "divider"}, LINE / 4), crs="OGC:CRS84")
    np.testing.assert_array_equal(read_hd_map(path, HERE).curves("divider")[0], LINE / 4)


def test_a_base_line_is_written_as_it_was_read(tmp_path):
    properties = {"class": "divider", "source": "base", "confidence": 1.0, "drives": 0, "Colour": "yellow"}
    geometry = {"type": "LineString", "coordinates": [[0.123456789, 1], [50, 1 / 3]]}
    feature = {"type": "Feature", "id": 7, "properties": properties, "geometry": geometry}
    (tmp_path / "a.geojson").write_text(json.dumps({"features": [feature]}))
    write_map(tmp_path / "b.geojson", read_hd_map(tmp_path / "a.geojson"))
    assert json.loads((tmp_path / "b.geojson").read_text())["features"] == [feature]


def test_geopackage_layers_in_different_systems(tmp_path):
    raw = pytest.importorskip("pyogrio.raw", reason="needs the gis extra")
    for name, crs in (("divider", "EPSG:32632"), ("boundary", "EPSG:4326")):
        line = shapely.to_wkb([shapely.LineString(Georeference(crs).from_lonlat(HERE.to_lonlat(LINE)))])
        options = {"layer": name, "geometry_type": "LineString", "crs": crs}
        raw.write(str(tmp_path / "m.gpkg"), line, [np.array([name], object)], ["class"], **options)
    found = read_hd_map(tmp_path / "m.gpkg", HERE)
    np.testing.assert_allclose([found.curves("divider"), found.curves("boundary")], [[LINE]] * 2, atol=1e-6)


def test_an_sd_map_keeps_only_roads(tmp_path):
    roads = [{}, {"name": "High St"}, {"highway": "primary", "railway": "tram"}, {"waterway": None}]
    others = [
        {"waterway": "river"},
        {"tags": {"railway": "rail"}},
        {"fclass": "footway"},
        {"subtype": "rail"},
    ]
    lines = [LINE + row for row in range(8)]
    path = geojson(tmp_path / "sd.geojson", *zip(roads + others, map(HERE.to_lonlat, lines), strict=True))
    np.testing.assert_allclose(read_sd_map(path, HERE), lines[:4], atol=1e-6)
    nodes = "".join(f'<nd lon="{lon}" lat="{lat}"/>' for lon, lat in HERE.to_lonlat(LINE))  # as `out geom`
    kinds = tags(highway="residential"), tags(waterway="river")
    ways = "".join(f'<way id="{number}">{nodes}{kind}</way>' for number, kind in enumerate(kinds))
    (tmp_path / "overpass.osm").write_text(f"<osm>{ways}</osm>")
    np.testing.assert_allclose(read_sd_map(tmp_path / "overpass.osm", HERE), [LINE], atol=1e-6)


def test_sd_maps_as_osm_tools_export_them(tmp_path):
    roads = [{"highway": ["residential", "footway"]}, {"highway": "['primary_link', 'service']"}]
    others = [
        {"highway": None, "name": "Nidda"},
        {"other_tags": '"railway"=>"rail"'},
        {"fclass": "track_grade2"},
    ]
    lines = [LINE + row for row in range(5)]
    path = geojson(tmp_path / "sd.geojson", *zip(roads + others, map(HERE.to_lonlat, lines), strict=True))
    np.testing.assert_allclose(read_sd_map(path, HERE), lines[:2], atol=1e-6)

    points = [{"lon": lon, "lat": lat} for lon, lat in HERE.to_lonlat(LINE)]
    elements = [{"type": "node", "id": index, **point} for index, point in enumerate(points)]
    for kind, shape in (("highway", {"nodes": [0, 1]}), ("highway", {"geometry": points}), ("railway", {})):
        elements.append({"type": "way", "tags": {kind: "service"}, **shape})
    (tmp_path / "overpass.json").write_text(json.dumps({"elements": elements}))
    np.testing.assert_allclose(read_sd_map(tmp_path / "overpass.json", HERE), [LINE] * 2, atol=1e-6)


def test_layer_names_stand_in_for_classes(tmp_path):
    raw = pytest.importorskip("pyogrio.raw", reason="needs the gis extra")

    def write(name, layer, y):
        line = shapely.to_wkb([shapely.LineString(HERE.to_lonlat(np.add(LINE, [0, y])))])
        raw.write(
            str(tmp_path / name), line, [], [], layer=layer, geometry_type="LineString", crs="EPSG:4326"
        )
        return tmp_path / name

    write("sd.gpkg", "rivers", 9)
    np.testing.assert_allclose(read_sd_map(write("sd.gpkg", "roads", 0), HERE), [LINE], atol=1e-6)
    for name in ("hd.gpkg", "Lane_Dividers.shp"):
        found = read_hd_map(write(name, "Lane_Dividers", 0), HERE)
        np.testing.assert_allclose(found.curves("divider"), [LINE], atol=1e-6)


def test_coordinates_that_cannot_be_metres_are_refused(tmp_path):
    swapped = Georeference.from_origin(35.7, 139.7).to_lonlat(LINE)[:, ::-1]
    with pytest.raises(CsmapError, match="look like latitude, longitude"):
        read_hd_map(geojson(tmp_path / "m.geojson", ({"class": "divider"}, swapped)))
    with pytest.raises(CsmapError, match="units are feet"):
        read_hd_map(geojson(tmp_path / "m.geojson", ({"class": "divider"}, LINE), units="feet"))


@pytest.mark.parametrize("kind", [None, "", "LineStrng"])
def test_a_geometry_of_no_known_type_is_refused(tmp_path, kind):
    path = geojson(tmp_path / "m.geojson", ({"class": "divider"}, LINE), ({"class": "divider"}, LINE))
    path.write_text(path.read_text().replace('"LineString"', json.dumps(kind), 1))
    with pytest.raises(CsmapError, match="feature 1: its geometry has the type"):
        read_hd_map(path)


def test_a_broken_lanelet_is_named_and_an_open_polygon_is_closed(tmp_path):
    osm = street("road", "Main Road")
    osm.way(8, [(8, -3.5), (12, -3.5), (12, 3.5), (8, 3.5)], type="crosswalk_polygon", area="yes")
    osm.relation(99, [("left", "way", 1)], type="lanelet")
    path = osm.save(tmp_path / "m.osm")
    with pytest.warns(CsmapWarning, match="1 lanelet.* lack a bound: 99"):
        found = read_hd_map(path, HERE)
    assert [shapely.Polygon(ring).area for ring in found.curves("ped_crossing")] == pytest.approx([28] * 3)
    assert len(found.curves("centerline")) == 2


def test_a_lanelet2_map_at_zero_is_in_the_metres_of_its_tracks(tmp_path):
    """As the INTERACTION data set's tools project it: UTM, less the position of latitude 0, longitude 0."""
    utm = Georeference("EPSG:32631")
    zero = utm.from_lonlat(np.zeros(2))
    osm = OsmText(utm)
    osm.way(1, [(zero[0] + x, zero[1] + 1004) for x in (1000, 1100)])
    osm.way(2, [(zero[0] + x, zero[1] + 1000) for x in (1000, 1100)])
    osm.lanelet(3, 1, 2)
    osm.save(tmp_path / "m.osm")
    (lane,) = read_hd_map(tmp_path / "m.osm").curves("centerline")
    np.testing.assert_allclose(lane[[0, -1]], [[1000, 1002], [1100, 1002]], atol=1e-3)
