import json

import numpy as np
import pytest
import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.hd_maps import find_hd_maps, read_hd_map
from csmap_jax.formats.sd_map import read_sd_map
from csmap_jax.geometry.polyline import length
from tests.hd_maps.osm_text import OsmText

HERE = Georeference.from_origin(58.4, 26.7)


def total(hd_map, name):
    return sum(map(length, hd_map.curves(name)))


def expansion():
    """Two 50 m road pieces, 8 m wide, with crossings and a quarter turn of radius 10."""
    document = {"version": "1.3", "canvas_edge": [200, 100], "node": [], "polygon": []}

    def nodes(points):
        first = len(document["node"])
        document["node"] += [{"token": f"n{first + i}", "x": x, "y": y} for i, (x, y) in enumerate(points)]
        return [f"n{first + i}" for i in range(len(points))]

    def box(*bounds):
        token, corners = f"p{len(document['polygon'])}", shapely.box(*bounds).exterior.coords[:-1]
        document["polygon"].append(
            {"token": token, "exterior_node_tokens": nodes(corners), "holes": [{"node_tokens": []}]}
        )
        return {"polygon_token": token}

    arc = {"start_pose": [10, 12, 0], "shape": "SLS", "radius": 10, "segment_length": [20, 5 * np.pi, 0]}
    return document | {
        "line": [
            {"token": "l", "node_tokens": nodes([(10, 14), (110, 14)])},
            {"token": "e", "node_tokens": []},
        ],
        "road_divider": [{"line_token": "l"}],
        "lane_divider": [{"line_token": "e"}],
        "road_segment": [box(10, 10, 60, 18), {"polygon_token": None}],
        "lane": [box(60, 10, 110, 18)],
        "ped_crossing": [box(20, 10, 22, 14), box(20, 14, 22, 18), box(22, 16, 30, 18)],
        "arcline_path_3": {"a": [arc]},
    }


def test_the_nuscenes_expansion(tmp_path):
    (tmp_path / "boston-seaport.json").write_text(json.dumps(expansion()))
    hd_map = read_hd_map(tmp_path / "boston-seaport.json")
    assert hd_map.city == "boston-seaport"
    assert total(hd_map, "boundary") == pytest.approx(216)
    assert total(hd_map, "divider") == pytest.approx(100)
    assert sorted(map(length, hd_map.curves("ped_crossing"))) == pytest.approx([20, 20])
    np.testing.assert_allclose(hd_map.curves("centerline")[0][-1], [40, 22], atol=1e-9)


def test_a_nuscenes_lane_has_its_polygons_sides_and_its_links(tmp_path):
    document = expansion()
    document["lane"][0]["token"] = "b"
    straight = {"shape": "SSS", "radius": 999, "segment_length": [50, 0, 0]}
    document["arcline_path_3"] = {
        "b": [straight | {"start_pose": [60, 14, 0]}],
        "c": [straight | {"start_pose": [110, 14, 0]}],
    }
    document["connectivity"] = {"b": {"outgoing": ["c", "beyond"]}}
    (tmp_path / "singapore-onenorth.json").write_text(json.dumps(document))
    graph = read_hd_map(tmp_path / "singapore-onenorth.json").lanes
    lane, connector = graph.lanes
    assert (lane.id, lane.successors, connector.turn, graph.left_hand_traffic) == (
        "b",
        (1,),
        "straight",
        True,
    )
    np.testing.assert_allclose([lane.left.points[0], lane.right.points[0]], [[60, 18], [60, 10]])
    np.testing.assert_array_equal(lane.left.points[-1], connector.left.points[0])


def test_a_missing_layer_is_named(tmp_path):
    (tmp_path / "city.json").write_text(json.dumps({k: v for k, v in expansion().items() if k != "lane"}))
    with pytest.raises(CsmapError, match=r"city\.json.*lacks 'lane'"):
        read_hd_map(tmp_path / "city.json")


@pytest.mark.parametrize("shape", [None, "SL", "SXS"])
def test_a_damaged_path_is_named(tmp_path, shape):
    document = expansion()
    document["arcline_path_3"]["a"][0]["shape"] = shape
    (tmp_path / "city.json").write_text(json.dumps(document))
    with pytest.raises(CsmapError, match="not an L, S or R for each segment"):
        read_hd_map(tmp_path / "city.json")


@pytest.mark.parametrize("value", [float("nan"), float("inf"), 1e300, None])
def test_an_impossible_coordinate_is_refused(tmp_path, value):
    document = expansion()
    document["node"][0]["x"] = value
    (tmp_path / "city.json").write_text(json.dumps(document))
    with pytest.raises(CsmapError, match=r"city\.json"):
        read_hd_map(tmp_path / "city.json")


def test_lanelets_take_their_direction_from_their_left_bound(tmp_path):
    osm = OsmText(HERE)
    osm.way(10, [(0, 0), (60, 0)], type="curbstone")
    osm.way(11, [(60, 4), (0, 4)], type="line_thin")
    osm.way(12, [(0, 8), (60, 8)], type="curbstone")
    osm.lanelet(20, 11, 10)
    osm.lanelet(21, 11, 12)
    hd_map = read_hd_map(osm.save(tmp_path / "map.osm"))
    south, north = hd_map.curves("centerline")
    np.testing.assert_allclose([south[-1] - south[0], north[-1] - north[0]], [[60, 0], [-60, 0]], atol=0.05)
    assert [total(hd_map, "divider"), total(hd_map, "boundary")] == pytest.approx([60, 120], abs=0.05)


@pytest.mark.parametrize("z", [None, float("nan")])
def test_an_argoverse_map_may_lack_heights(tmp_path, z):
    left, right = ([{"x": x, "y": y, "z": z} for x in (0, 50)] for y in (4, 0))
    lane = {"id": 1, "lane_type": "VEHICLE", "is_intersection": False, "successors": [], "predecessors": []}
    lane |= {"left_lane_boundary": left, "left_neighbor_id": None}
    lane |= {"right_lane_boundary": right, "right_neighbor_id": None}
    document = {"lane_segments": {"1": lane}, "drivable_areas": {"2": {"area_boundary": left + right[::-1]}}}
    (tmp_path / "log.json").write_text(json.dumps(document))
    found = read_hd_map(tmp_path / "log.json")
    assert [total(found, "centerline"), total(found, "boundary")] == pytest.approx([50, 108])
    assert all(line.heights is None for line in found.lines)


def test_real_argoverse_centerlines_match_the_published_ones(shared):
    path = min(shared.glob("data/av2/motion_forecasting/*/log_map_archive_*.json"))
    lanes = [
        lane for lane in json.loads(path.read_text())["lane_segments"].values() if lane["lane_type"] != "BIKE"
    ]
    hd_map = read_hd_map(path)
    for lane, ours in zip(lanes, hd_map.curves("centerline"), strict=True):
        published = shapely.LineString([(point["x"], point["y"]) for point in lane["centerline"]])
        assert published.hausdorff_distance(shapely.LineString(ours)) < 0.6
    numbers = {str(lane["id"]): lane for lane in lanes}
    for ours in hd_map.lanes.lanes:
        linked = {str(after) for after in numbers[ours.id]["successors"]} & numbers.keys()
        assert {hd_map.lanes.lanes[after].id for after in ours.successors} == linked
        assert ours.heights[0] == pytest.approx(numbers[ours.id]["left_lane_boundary"][0]["z"], abs=0.3)
    assert len(find_hd_maps(shared / "data/av2")) == 18


def test_real_lanelet2_lanes_are_as_long_as_the_librarys(shared):
    lanelet2 = pytest.importorskip("lanelet2")
    path = shared / "data/lanelet2/karlsruhe.osm"
    peer = lanelet2.io.load(str(path), lanelet2.projection.UtmProjector(lanelet2.io.Origin(49.0, 8.42)))
    roads = [lane for lane in peer.laneletLayer if lane.attributes["subtype"] in ("road", "highway")]
    ways = [1 + (dict(lane.attributes).get("one_way") in ("no", "false")) for lane in roads]
    expected = np.dot(ways, [lanelet2.geometry.length2d(lane) for lane in roads])
    assert total(read_hd_map(path), "centerline") == pytest.approx(expected, rel=0.02)


@pytest.fixture
def extract(tmp_path):
    osm = OsmText(HERE)
    osm.way(10, [(0, 0), (100, 0), None, (100, 50), (100, 80)], highway="primary_link")
    osm.way(11, [(0, 0), (100, 50)], highway="footway")
    return osm.save(tmp_path / "map.osm")


EXTRACT_ROADS = [[(0, 0), (100, 0)], [(100, 50), (100, 80)]]


def test_an_extract_gives_its_car_roads_cut_at_missing_nodes(extract):
    np.testing.assert_allclose(read_sd_map(extract, HERE), EXTRACT_ROADS, atol=1e-3)
    with pytest.raises(CsmapError, match="--origin"):
        read_sd_map(extract)


def test_pbf_reads_like_xml(extract, tmp_path):
    osmium = pytest.importorskip("osmium")
    with osmium.SimpleWriter(str(tmp_path / "map.osm.pbf")) as writer:
        for item in osmium.FileProcessor(str(extract)):
            writer.add(item)
    np.testing.assert_allclose(read_sd_map(tmp_path / "map.osm.pbf", HERE), EXTRACT_ROADS, atol=0.02)


@pytest.mark.parametrize("degrees", [False, True])
def test_geojson_roads_in_metres_or_degrees(tmp_path, degrees):
    roads = np.array(EXTRACT_ROADS, float)
    lines = {"type": "MultiLineString", "coordinates": (HERE.to_lonlat(roads) if degrees else roads).tolist()}
    features = [{"type": "Feature", "properties": p, "geometry": lines} for p in (None, {"highway": "steps"})]
    (tmp_path / "sd.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    np.testing.assert_allclose(read_sd_map(tmp_path / "sd.geojson", HERE), roads, atol=1e-3)
