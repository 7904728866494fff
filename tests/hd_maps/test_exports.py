"""A mapped result in Lanelet2 and OpenDRIVE: safe by default, and as Autoware and CARLA need it."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely

import csmap_jax
from csmap_jax.formats.export.geotiff import write_geotiff
from csmap_jax.formats.export.lanelet2 import write_lanelet2
from csmap_jax.formats.export.opendrive import write_opendrive
from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.hd_maps import read_survey
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import Bound, Lane, LaneGraph
from tests.hd_maps.loading import ORIGIN, Loaded, tags, xyz

WRITERS = {"osm": write_lanelet2, "xodr": write_opendrive}
HEIGHT = 52.0


def along(y, start, stop):
    return np.array([[start, y], [stop, y]], float)


def mapped():
    """Lane 11 forks into a link ahead and a left turn. Beside it are lane 12 and then a guess, 13."""
    bounds = {}

    def bound(points, kind="virtual", **paint):
        made = Bound(len(bounds), points, kind, np.full(len(points), HEIGHT), **paint)
        return bounds.setdefault(points.tobytes(), made)

    def lane(name, left, right, *successors, **fields):
        # A traced centerline may end short of its bounds.
        centre = (left.points + right.points) / 2 - [0.3, 0]
        fields = {"source": "driven", "support": 3, "heights": left.heights} | fields
        return Lane(centre, left, right, successors, id=name, **fields)

    def bend(radius):
        return [40, 8] + radius * np.stack(
            [np.sin(angles := np.linspace(0, np.pi / 2, 12)), -np.cos(angles)], -1
        )

    kerb = bound(along(0, 0, 40), "boundary")
    solid = bound(along(-3.5, 0, 40), "divider", marking="solid", colour="yellow")
    unknown, edge = bound(along(-7, 0, 40), "divider"), bound(along(-10.5, 0, 40))
    lanes = (
        lane("11", kerb, solid, 3, 4, right_neighbour=1),
        lane("12", solid, unknown, right_neighbour=2),
        lane("13", unknown, edge, left_neighbour=1, source="inferred", support=0, routable=False),
        lane("14", bound(along(0, 40, 55)), bound(along(-3.5, 40, 55)), 5, turn="straight"),
        lane("15", bound(bend(8)), bound(bend(11.5)), 6, turn="left"),
        lane("16", bound(along(0, 55, 90)), bound(along(-3.5, 55, 90))),
        lane("north", bound(along(48, 8, 40)[:, ::-1]), bound(along(51.5, 8, 40)[:, ::-1])),
    )
    walk = np.array([[70, 1], [74, 1], [74, -5], [70, -5], [70, 1.0]])
    seen = {"drives": 2, "seen_by": ("VIN123", "VIN456")}
    lines = (
        MapLine(
            "divider", along(-3.5, -20, 40), heights=np.full(2, HEIGHT), marking="solid", id="21", **seen
        ),
        MapLine("divider", along(-3.5, 0, 40), heights=np.full(2, HEIGHT + 7), id="22", **seen),
        MapLine("stop_line", along(40, 0, -7)[:, ::-1], id="23", **seen),
        MapLine("ped_crossing", walk, id="24", **seen),
        MapLine("ped_crossing", walk + np.array([10, 0]), "generated", id="25"),
        MapLine("speed_bump", along(20, 0, -7)[:, ::-1], id="26", properties={"note": '<"&\x01>'}, **seen),
    )
    place = Georeference.from_origin(*ORIGIN)
    return VectorMap(lines, lanes=LaneGraph(lanes, left_hand_traffic=False), georeference=place, version=4)


def exported(folder, kind, vector_map=None, **options):
    WRITERS[kind](folder / f"map.{kind}", vector_map or mapped(), **options)
    return folder / f"map.{kind}"


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("with_guesses", [False, True])
def test_guesses_are_written_only_on_request(tmp_path, kind, with_guesses):
    found = read_survey(exported(tmp_path, kind, with_guesses=with_guesses))
    lanes = {lane.id: lane for lane in found.all_lanes}
    assert {"11", "12", "14", "15", "16", "north"} <= lanes.keys() and found.version == 4
    assert ("13" in lanes) == with_guesses == (lanes["12"].right_neighbour is not None)
    assert not with_guesses or (lanes["13"].source, lanes["13"].routable) == ("inferred", True)
    sources = sorted(line.source for line in found.lines if line.class_name == "ped_crossing")
    assert sources == ["generated"] * with_guesses + ["observed"]


@pytest.mark.parametrize("kind", WRITERS)
def test_converting_keeps_a_guess_closed_to_cars(tmp_path, kind):
    write_map(tmp_path / "lanes.geojson", replace(mapped(), lines=()))
    csmap_jax.convert(tmp_path / "lanes.geojson", tmp_path / f"map.{kind}")
    csmap_jax.convert(tmp_path / f"map.{kind}", tmp_path / "back/map.osm")
    loaded = Loaded(tmp_path / "back/map.osm")
    guess = loaded.map.laneletLayer[13]
    assert tags(guess)["source"] == "inferred" and not loaded.rules.canPass(guess)


@pytest.mark.parametrize("kind", WRITERS)
def test_paint_heights_and_lane_changes_are_as_the_graph_has_them(tmp_path, kind):
    found = read_survey(exported(tmp_path, kind, with_guesses=True))
    lanes = {lane.id: lane for lane in found.all_lanes}
    assert (lanes["11"].right.marking, lanes["11"].right.colour) == ("solid", "yellow")
    assert (lanes["12"].right.kind, lanes["12"].right.marking, lanes["12"].right.colour) == (
        "divider",
        None,
        None,
    )
    assert lanes["11"].right_neighbour is not None and lanes["12"].left_neighbour is None
    (stop,) = (line for line in found.lines if line.class_name == "stop_line")
    assert stop.id == "23"
    np.testing.assert_allclose(
        np.concatenate([stop.heights, *(x.heights for x in lanes.values())]), HEIGHT, atol=0.01
    )


def test_lanelet2_has_each_line_once_under_its_id(tmp_path):
    loaded = Loaded(exported(tmp_path, "osm"))
    assert not loaded.errors and not loaded.graph.checkValidity()
    ways = loaded.map.lineStringLayer
    assert tags(loaded.map.laneletLayer[11].rightBound)["line_id"] == "21"
    lengths = [shapely.LineString(xyz(ways[number])).length for number in (21, 22)]
    assert lengths == pytest.approx([20, 40], abs=0.05)  # The second is on a bridge above the bound.
    assert (tags(ways[26])["type"], tags(ways[26])["note"]) == ("speed_bump", '<"&>')
    assert loaded.changes(loaded.map.laneletLayer[11]) == (False, True)


def test_the_rules_of_autowares_validator(tmp_path):
    loaded = Loaded(exported(tmp_path, "osm"))
    for lane in loaded.lanes:
        left, right, centre = (
            xyz(line)[:, :2] for line in (lane.leftBound, lane.rightBound, lane.centerline)
        )
        area = shapely.Polygon([*left, *right[::-1]])
        assert all(
            shapely.LineString([left[n], right[n]]).distance(shapely.Point(centre[n])) < 0.01 for n in (0, -1)
        )
        assert shapely.intersects_xy(area, *centre[1:-1].T).all()
        assert (
            ("turn_direction" in tags(lane)) == ("intersection_area" in tags(lane)) == (lane.id in (14, 15))
        )
        if "intersection_area" in tags(lane):
            junction = shapely.Polygon(xyz(loaded.map.polygonLayer[int(tags(lane)["intersection_area"])]))
            assert (area & junction).area > 0.99 * area.area
    obeyed = {x.id: [tags(rule)["autoware_subtype"] for rule in x.regulatoryElements] for x in loaded.lanes}
    assert {key: rules for key, rules in obeyed.items() if rules} == {
        11: ["road_marking"],
        12: ["road_marking"],
        16: ["crosswalk"],
    }
    assert (
        "TransverseMercator\nvertical_datum: WGS84\nscale_factor: 1.0"
        in next(tmp_path.glob("*.yaml")).read_text()
    )
    root = ElementTree.parse(exported(tmp_path, "osm", autoware=True))
    (rule,) = (x for x in root.iter("relation") if x.find("member[@role='crosswalk_polygon']") is not None)
    assert rule.find("tag[@k='subtype']").get("v") == "crosswalk"
    assert rule.find("member[@role='refers']").get("type") == "relation"


def test_no_published_file_names_a_drive(tmp_path):
    write_map(tmp_path / "map.geojson", mapped())
    write_geotiff(tmp_path / "map.tif", mapped(), 0.3)
    for kind in WRITERS:
        exported(tmp_path, kind)
    assert [path.name for path in tmp_path.iterdir() if b"VIN" in path.read_bytes()] == []


def in_utm(left_hand):
    vector_map = mapped()
    graph = replace(vector_map.lanes, left_hand_traffic=left_hand)
    moved = replace(vector_map, lanes=graph).transformed(
        lambda points: points + np.array([456_100, 5_428_200])
    )
    return replace(moved, georeference=Georeference.from_crs("EPSG:32632"))


@pytest.mark.parametrize("left_hand", [False, True])
def test_opendrive_has_small_coordinates_and_the_side_of_the_road(tmp_path, left_hand):
    root = ElementTree.parse(path := exported(tmp_path, "xodr", in_utm(left_hand))).getroot()
    assert max(abs(float(piece.get("y"))) for piece in root.iter("geometry")) < 1000
    assert {road.get("rule") for road in root.iter("road")} == {"LHT" if left_hand else "RHT"}
    assert root.find("road[@id='14']").get("junction") == root.find("junction").get("id")
    lanes = {lane.id: lane for lane in read_survey(path).all_lanes}
    np.testing.assert_allclose(lanes["12"].left.points[0], [456_100, 5_428_196.5], atol=0.01, rtol=0)
    assert lanes["11"].right_neighbour is not None and lanes["12"].left_neighbour is None


def test_the_side_of_the_road_is_taken_from_the_oncoming_lanes(tmp_path):
    middle, north, south = (Bound(n, along(y, 0, 50), "virtual") for n, y in enumerate((0, 3.5, -3.5)))
    lanes = (
        Lane(along(1.75, 0, 50), north, middle),
        Lane(along(-1.75, 50, 0), south.reversed(), middle.reversed()),
    )
    assert b'rule="LHT"' in exported(tmp_path, "xodr", VectorMap(lanes=LaneGraph(lanes))).read_bytes()


@pytest.mark.parametrize("left_hand", [False, True])
def test_carla_drives_through_the_junction_and_finds_the_crosswalk(tmp_path, left_hand):
    carla = pytest.importorskip("carla")
    world = carla.Map("test", exported(tmp_path, "xodr", in_utm(left_hand)).read_text())
    start = world.get_waypoint(carla.Location(105, -198.25, HEIGHT))  # CARLA's y points south.
    ends = sorted((w.transform.location.x - 100, -w.transform.location.y - 200) for w in start.next(60))
    np.testing.assert_allclose(ends, [(49.75, 17.7), (65, -1.75)], atol=0.2)
    assert start.transform.location.z == pytest.approx(HEIGHT) and start.right_lane_marking.width > 0.1
    corners = [(corner.x - 100, -corner.y - 200) for corner in world.get_crosswalks()]
    np.testing.assert_allclose(np.mean(corners[:4], axis=0), [72, -2], atol=0.1)
