"""What a survey keeps through `csmap convert`, as the Lanelet2 library reads it before and after."""

import json
import re
import shutil
import subprocess
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyproj
import pytest
import shapely
from scipy.spatial import KDTree

import csmap_jax
from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.hd_maps import read_hd_map, read_survey
from csmap_jax.geometry.vectors import unit
from csmap_jax.records.georeference import Georeference
from tests.hd_maps.loading import ORIGIN, Loaded, tags, xyz
from tests.hd_maps.osm_text import OsmText

pytestmark = pytest.mark.filterwarnings("ignore::csmap_jax.CsmapWarning")
ROUTES = pytest.mark.parametrize("via", ["osm", "geojson", "xodr"])
HERE = Georeference.from_origin(*ORIGIN)


def survey(path, local=None):
    """A rising street: two lanes and a bus lane that end at a light, then a two-way lane on a bend."""
    osm = OsmText(HERE)
    osm.way(1, [(0, 0), (60, 0)], type="curbstone", subtype="high")
    osm.way(2, [(60, -3), (0, -3)], type="line_thick", subtype="solid_dashed", color="yellow")
    osm.way(3, [(0, -6.8), (60, -6.8)], type="line_thin", subtype="solid")
    osm.way(4, [(0, -10), (60, -10)], type="wall")
    osm.way(5, [(60, 0), (75, 1), (90, 5)], type="virtual")
    osm.way(6, [(60, -3), (75.5, -2), (91, 2)], type="virtual")
    osm.way(7, [(58, 0), (58, -6.8)], type="stop_line")
    osm.way(8, [(64, -11), (64, -12)], type="traffic_light", subtype="red_yellow_green", height=0.5)
    light = "regulatory_element", "relation", 30
    osm.lanelet(21, 1, 2, light, subtype="road", speed_limit=30, name="Main &amp; 1st")
    osm.lanelet(22, 2, 3, light, subtype="road", speed_limit="25 mph")
    osm.lanelet(23, 3, 4, subtype="bus_lane")
    osm.lanelet(24, 5, 6, subtype="road", one_way="no", location="nonurban")
    osm.relation(
        30, [("refers", "way", 8), ("ref_line", "way", 7)], type="regulatory_element", subtype="traffic_light"
    )

    def node_tags(x, y):
        position = local(HERE.to_lonlat(np.array([x, y]))) if local else ()
        return {"ele": 110 + x / 20} | dict(zip(("local_x", "local_y"), position, strict=False))

    return osm.save(path, node_tags)


def converted(source, folder, via):
    csmap_jax.convert(source, folder / "between" / f"map.{via}")
    if via == "osm":
        return folder / "between/map.osm"
    csmap_jax.convert(folder / "between" / f"map.{via}", folder / "back/map.osm")
    return folder / "back/map.osm"


def samples(loaded):
    """For each metre that a car may drive: x, y and heading, then height, width, speed and lane changes."""
    rows = []
    for lane in loaded.lanes:
        centre, left, right = (
            shapely.LineString(xyz(x)) for x in (lane.centerline, lane.leftBound, lane.rightBound)
        )
        stations = np.arange(0.5, centre.length, 1.0)
        points, ahead = (shapely.line_interpolate_point(centre, stations + step) for step in (0, 0.3))
        x, y, z = shapely.get_coordinates(points, include_z=True).T
        headings = unit(shapely.get_coordinates(ahead) - np.c_[x, y])
        facts = np.tile([loaded.rules.speedLimit(lane).speedLimit, *loaded.changes(lane)], (len(x), 1))
        rows.append(np.c_[x, y, headings, z, left.distance(points) + right.distance(points), facts])
    return np.concatenate(rows)


def share_kept(ours, theirs):
    """The share of samples that the other map has nearby, and of those the share that it states alike."""
    near = KDTree(theirs[:, :4]).query_ball_point(ours[:, :4], 0.75)
    alike = [
        (np.abs(theirs[n, 4:] - row[4:]) < 0.2).all(axis=1).any()
        for row, n in zip(ours, near, strict=True)
        if n
    ]
    return len(alike) / len(ours), np.mean(alike)


def dead_ends(loaded):
    return sum(not loaded.graph.following(lane) for lane in loaded.lanes)


@ROUTES
def test_a_street_keeps_its_lanes_and_its_light(tmp_path, via):
    before, after = Loaded(source := survey(tmp_path / "map.osm")), Loaded(converted(source, tmp_path, via))
    assert not after.errors and not after.graph.checkValidity()
    assert (
        min(*share_kept(samples(before), samples(after)), *share_kept(samples(after), samples(before))) > 0.99
    )
    assert dead_ends(after) == dead_ends(before)
    assert after.changes(after.map.laneletLayer[21]) == (False, True)
    assert after.changes(after.map.laneletLayer[22]) == (False, False)
    assert tags(after.map.laneletLayer[23])["subtype"] == "bus_lane"
    assert tags(after.map.laneletLayer[21].rightBound)["color"] == "yellow"
    (light,) = after.map.laneletLayer[22].trafficLights()
    np.testing.assert_allclose(xyz(light.stopLine), xyz(before.map.lineStringLayer[7]), atol=0.02)
    np.testing.assert_allclose(xyz(light.trafficLights[0]), xyz(before.map.lineStringLayer[8]), atol=0.02)


@pytest.mark.parametrize("via", ["osm", "geojson"])
def test_every_element_keeps_its_id_parts_and_tags(tmp_path, via):
    def elements(path):
        found = (
            element for element in ElementTree.parse(path).getroot() if element.tag in ("way", "relation")
        )
        return {(one.tag, one.get("id")): [sorted(part.items()) for part in one] for one in found}

    source = survey(tmp_path / "map.osm")
    assert elements(converted(source, tmp_path, via)) == elements(source)


def test_an_edit_to_the_geojson_overrides_the_surveys_tags(tmp_path):
    csmap_jax.convert(survey(tmp_path / "map.osm"), tmp_path / "map.geojson")
    document = json.loads((tmp_path / "map.geojson").read_text())
    (lane,) = (f["properties"] for f in document["features"] if f["properties"].get("id") == "21")
    assert (lane["class"], lane["successors"]) == ("centerline", ["24"])
    lane |= {"speed_limit_kmh": 20, "right_neighbour": None}
    (tmp_path / "edited.geojson").write_text(json.dumps(document))
    after = Loaded(converted(tmp_path / "edited.geojson", tmp_path, "osm"))
    lanelet = after.map.laneletLayer[21]
    assert (tags(lanelet)["speed_limit"], tags(lanelet)["name"]) == ("20", "Main & 1st")
    assert after.changes(lanelet) == (False, False)


def test_a_bound_that_gains_a_point_in_geojson_keeps_its_links(tmp_path):
    csmap_jax.convert(survey(tmp_path / "map.osm"), tmp_path / "map.geojson")
    document = json.loads((tmp_path / "map.geojson").read_text())
    for feature in document["features"]:
        if feature["properties"].get("osm_way") == "1":
            points = feature["geometry"]["coordinates"]
            points.insert(1, (np.mean(points, axis=0) + np.array([0, 2e-6, 0])).tolist())
    (tmp_path / "edited.geojson").write_text(json.dumps(document))
    after = Loaded(converted(tmp_path / "edited.geojson", tmp_path, "osm"))
    assert len(after.map.lineStringLayer[1]) == 3
    assert [lane.id for lane in after.graph.following(after.map.laneletLayer[21])] == [24]


def mgrs(lonlat):
    return np.array(pyproj.Proj("EPSG:32632")(*lonlat)) % 100_000


def turned(lonlat):
    return HERE.from_lonlat(lonlat) @ [[0.6, 0.8], [-0.8, 0.6]] + [700, -50]


@ROUTES
@pytest.mark.parametrize(("local", "projector"), [(mgrs, "mgrs_grid: 32UMV"), (turned, "type: Local\n")])
def test_a_map_keeps_both_its_local_coordinates_and_its_place(tmp_path, via, local, projector):
    result = converted(survey(tmp_path / "map.osm", local), tmp_path, via)
    for node in ElementTree.parse(result).iter("node"):
        own = {tag.get("k"): float(tag.get("v")) for tag in node}
        lonlat = np.array([float(node.get("lon")), float(node.get("lat"))])
        np.testing.assert_allclose([own["local_x"], own["local_y"]], local(lonlat), atol=0.02)
    assert projector in result.with_name("map_projector_info.yaml").read_text()


def test_one_warning_counts_what_opendrive_cannot_hold(tmp_path):
    with pytest.warns(CsmapWarning, match=r"leaves out: 1 wall line\(s\)$") as caught:
        csmap_jax.convert(survey(tmp_path / "map.osm"), tmp_path / "map.xodr")
    assert len(caught) == 1


def test_a_users_files_keep_their_bytes(tmp_path):
    source, projector = survey(tmp_path / "map.osm", mgrs), tmp_path / "map_projector_info.yaml"
    projector.write_text("# ours\nprojector_type: MGRS\nmgrs_grid: 32UMV\n")
    (tmp_path / "notes.geojson").write_text("{}")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    csmap_jax.convert(source, tmp_path / "copy.osm")
    csmap_jax.convert(source, tmp_path / "elsewhere/copy.osm")
    assert (tmp_path / "elsewhere" / projector.name).read_bytes() == before[projector]
    with pytest.warns(CsmapWarning, match="Autoware needs another"):
        csmap_jax.convert(source, tmp_path / "copy.osm", origin=ORIGIN)
    for name, why in (("map.osm", "is an input"), ("notes.geojson", "not written by csmap")):
        with pytest.raises(CsmapError, match=why):
            csmap_jax.convert(source, tmp_path / name)
    assert before == {path: path.read_bytes() for path in before}


@pytest.mark.parametrize(
    ("pattern", "value", "message"),
    [
        (r'lon="[^"]*" lat="[^"]*"', 'lon="0" lat="0"', "node 5000 lies too far"),
        (r'"local_x" v="[^"]*"', '"local_x" v="300000"', "node 5000 lies too far"),
        (r'lat="[^"]*"', 'lat="95"', "node 5000: longitude 8.4, latitude 95 is not a position"),
    ],
)
def test_a_stray_node_is_named(tmp_path, pattern, value, message):
    path = survey(tmp_path / "map.osm", mgrs)
    path.write_text(re.sub(pattern, value, path.read_text(), count=1))
    with pytest.raises(CsmapError, match=message):
        read_survey(path)


@pytest.mark.parametrize("name", ["lanes.geojson", "lanelet2.osm", "map.xodr"])
def test_files_of_version_1_open_whole(name):
    found = read_survey(Path(__file__).parent / "version-1" / name, HERE)
    lanes = [lane for lane in found.all_lanes if lane.for_vehicles]
    assert sum(lane.length for lane in lanes) == pytest.approx(24, abs=0.01)
    assert sum(not lane.successors for lane in lanes) == 2
    assert all(lane.left_neighbour is not None or lane.right_neighbour is not None for lane in lanes)
    assert len(found.curves("ped_crossing")) == (name != "lanes.geojson")
    if name != "map.xodr":
        assert [(lane.source, lane.support) for lane in lanes[:2]] == [("driven", 4), ("inferred", 0)]


@ROUTES
@pytest.mark.parametrize(
    "name",
    [
        "kashiwanoha",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("karlsruhe", "roosi", "tartu_demo_l")),
    ],
)
def test_real_surveys_come_back(shared, tmp_path, name, via):
    source = shared / f"data/lanelet2/{name}.osm"
    node = next(ElementTree.parse(source).iter("node"))
    origin = float(node.get("lat")), float(node.get("lon"))
    before, after = Loaded(source, origin), Loaded(converted(source, tmp_path, via), origin)
    ours, theirs = samples(before), samples(after)
    (kept, alike), (real, _) = share_kept(ours, theirs), share_kept(theirs, ours)
    assert min(kept, real) > (0.97 if via == "xodr" else 0.999) and alike > (0.93 if via == "xodr" else 0.999)
    assert (dead_ends(after), len(after.ways("stop_line"))) == (
        dead_ends(before),
        len(before.ways("stop_line")),
    )
    assert via == "xodr" or len(after.map.regulatoryElementLayer) == len(before.map.regulatoryElementLayer)


def test_a_survey_as_geojson_gives_training_the_same_layers(tmp_path):
    source = survey(tmp_path / "map.osm")
    frames = [
        {"drive": "a", "time": x, "pose": {"x": x, "y": -2, "yaw": 0}, "detections": []} for x in (9, 50)
    ]
    (tmp_path / "drive.jsonl").write_text("\n".join(map(json.dumps, frames)))
    csmap_jax.convert(source, tmp_path / "whole.geojson")
    csmap_jax.convert(source, tmp_path / "near.geojson", near=tmp_path / "drive.jsonl", origin=ORIGIN)
    for path in (source, tmp_path / "whole.geojson", tmp_path / "near.geojson"):
        found = read_hd_map(path)
        counts = Counter(line.class_name for line in found.lines)
        assert [counts[name] for name in ("divider", "boundary", "centerline", "wall")] == [2, 1, 5, 0]
        assert sum(area.area for area in found.areas["road"]) == pytest.approx(694, abs=2)


@pytest.mark.skipif(not shutil.which("ogr2ogr"), reason="needs GDAL's tools on PATH (Debian: gdal-bin)")
def test_lanes_survive_a_geopackage(tmp_path):
    pytest.importorskip("pyogrio", reason="needs the gis extra")
    csmap_jax.convert(source := survey(tmp_path / "map.osm"), tmp_path / "map.geojson")
    subprocess.run(["ogr2ogr", tmp_path / "map.gpkg", tmp_path / "map.geojson"], check=True)
    before, after = Loaded(source), Loaded(converted(tmp_path / "map.gpkg", tmp_path, "osm"))
    assert share_kept(samples(before), samples(after)) == (1, 1) and dead_ends(after) == dead_ends(before)
