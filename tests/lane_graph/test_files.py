"""The lane graph's files, checked by the programs that load them."""

import json
import shutil
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely
from scipy.spatial import KDTree

import csmap_jax
from csmap_jax.cli.main import main
from csmap_jax.config import Settings
from csmap_jax.data.town import generate_town
from csmap_jax.formats.export.lanelet2 import write_lanelet2
from csmap_jax.formats.export.opendrive import write_opendrive
from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.hd_maps import read_hd_map
from csmap_jax.lane_graph.mapping import build_lane_graph
from csmap_jax.records import VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.topology.refinement import max_curvature
from tests.lane_graph.roads import drove, street

ORIGIN = (42.3, -71.0)


def write(folder, lines, graph, with_guesses):
    whole = replace(lines, lanes=graph, georeference=Georeference.from_origin(*ORIGIN))
    write_map(folder / "lanes.geojson", VectorMap(lanes=graph))
    write_lanelet2(folder / "lanelet2.osm", whole, with_guesses=with_guesses)
    write_opendrive(folder / "map.xodr", whole, with_guesses=with_guesses)


def needs(program, package):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}: pip install {package}")


@pytest.fixture(scope="module")
def written(junction, tmp_path_factory):
    folder = tmp_path_factory.mktemp("junction")
    write(folder, *junction, with_guesses=True)
    return folder


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A varied town's survey, converted to the other formats."""
    folder = tmp_path_factory.mktemp("town")
    write_map(folder / "truth.geojson", generate_town(3, 210.0, varied=True))
    for name in ("map.xodr", "lanelet2.osm"):
        csmap_jax.convert(folder / "truth.geojson", folder / name, origin=ORIGIN)
    return folder


def xy(line):
    return np.array([(point.x, point.y) for point in line])


def validated(path):
    """Loads a Lanelet2 map, and applies the rules of `lanelet2_validation`, which its wheel leaves out."""
    lanelet2 = pytest.importorskip("lanelet2", reason="lanelet2 has wheels for x86-64 Linux only")
    projector = lanelet2.projection.LocalCartesianProjector(lanelet2.io.Origin(*ORIGIN))
    loaded, errors = lanelet2.io.loadRobust(str(path), projector)
    rules = lanelet2.traffic_rules
    graph = lanelet2.routing.RoutingGraph(
        loaded, rules.create(rules.Locations.Germany, rules.Participants.Vehicle)
    )
    assert not errors and not graph.checkValidity()
    assert not KDTree(xy(loaded.pointLayer)).query_pairs(0.05)
    for way in loaded.lineStringLayer:
        assert "type" in way.attributes and np.diff([point.id for point in way]).all()
    for lane in loaded.laneletLayer:
        assert {"type", "subtype", "location"} <= set(dict(lane.attributes))
        assert max(max_curvature(xy(bound)) for bound in (lane.leftBound, lane.rightBound)) <= 0.5
    return loaded, graph


def test_lanelet2_has_autowares_tags_and_the_graphs_links(junction, written):
    loaded, graph = validated(written / "lanelet2.osm")
    roads = {
        int(x.attributes["lane_id"]): x for x in loaded.laneletLayer if x.attributes["subtype"] == "road"
    }
    for index, lane in enumerate(junction[1].lanes):
        assert sorted(int(x.attributes["lane_id"]) for x in graph.following(roads[index])) == [
            *lane.successors
        ]
        assert dict(roads[index].attributes).get("turn_direction") == lane.turn
    assert Counter(x.attributes["subtype"] for x in loaded.laneletLayer)["crosswalk"] == 1
    assert set(ElementTree.parse(written / "lanelet2.osm").find("MetaInfo").attrib) == {
        "format_version",
        "map_version",
    }
    assert "latitude: 42.3000000000" in (written / "map_projector_info.yaml").read_text()


def test_lanelet2_changes_lanes_only_between_neighbours_that_run_one_way(tmp_path):
    lines = street([-7, 7], [-3.5, 0, 3.5], marking="dashed")
    lanes = build_lane_graph(lines, [drove((0, -5.25), (120, -5.25))], [], Settings())
    write(tmp_path, lines, lanes, with_guesses=True)
    loaded, graph = validated(tmp_path / "lanelet2.osm")
    changes = {
        tuple(round(xy(one.centerline)[:, 1].mean() / 1.75) for one in (lane, other))
        for lane in loaded.laneletLayer
        for other in (graph.left(lane), graph.right(lane))
        if other
    }
    assert changes == {(-3, -1), (-1, -3), (1, 3), (3, 1)}


def test_geojson_gives_the_graph_back(junction, written):
    for ours, read in zip(junction[1].lanes, read_hd_map(written / "lanes.geojson").lanes.lanes, strict=True):
        for name in ("successors", "left_neighbour", "right_neighbour", "turn", "source", "support"):
            assert getattr(ours, name) == getattr(read, name)
        assert (ours.left.id, ours.left.kind) == (read.left.id, read.left.kind)
        np.testing.assert_allclose(ours.left.points, read.left.points, atol=2e-3)


@pytest.mark.parametrize("name", ["map.xodr", "lanelet2.osm"])
def test_a_converted_town_keeps_its_lanes(town, name):
    validated(town / "lanelet2.osm")
    csmap_jax.convert(town / name, town / f"{name}.geojson", origin=ORIGIN)
    true, back = (
        shapely.union_all([shapely.LineString(c) for c in read_hd_map(town / file).curves("centerline")])
        for file in ("truth.geojson", f"{name}.geojson")
    )
    for one, other in ((true, back), (back, true)):
        assert (
            shapely.distance(shapely.points(shapely.get_coordinates(one.segmentize(2))), other) < 1
        ).mean() > 0.97


@needs("qc_opendrive", "asam-qc-opendrive")
def test_asams_checker_finds_no_error(written, town, tmp_path):
    for folder in (written, town):
        (tmp_path / "config.xml").write_text(
            f'<Config><Param name="InputFile" value="{folder / "map.xodr"}"/>'
            '<CheckerBundle application="xodrBundle"><Param name="resultFile" value="result.xml"/>'
            "</CheckerBundle></Config>"
        )
        subprocess.run(["qc_opendrive", "-c", "config.xml"], cwd=tmp_path, check=True, capture_output=True)
        result = ElementTree.parse(tmp_path / "result.xml")
        assert [issue.get("ruleUID") for issue in result.iter("Issue") if issue.get("level") == "1"] == []
        assert sum(checker.get("status") == "completed" for checker in result.iter("Checker")) > 10


@needs("netconvert", "eclipse-sumo")
def test_a_sumo_vehicle_turns_left_at_the_junction(written, tmp_path):
    def run(*command):
        subprocess.run([*command, "--xml-validation=never"], cwd=tmp_path, check=True, capture_output=True)

    run("netconvert", "--opendrive", written / "map.xodr", "--offset.disable-normalization", "-o", "net.xml")
    edges = {
        edge.get("id"): np.array([p.split(",")[:2] for p in edge.find("lane").get("shape").split()], float)
        for edge in ElementTree.parse(tmp_path / "net.xml").iter("edge")
        if not edge.get("function")
    }
    first = min(edges, key=lambda name: edges[name][0, 0])
    last = max(edges, key=lambda name: edges[name][-1, 1])
    (tmp_path / "trip.xml").write_text(
        f'<routes><trip id="car" depart="0" from="{first}" to="{last}"/></routes>'
    )
    run("sumo", "-n", "net.xml", "-r", "trip.xml", "--fcd-output", "fcd.xml", "--end", "100")
    path = np.array(
        [(v.get("x"), v.get("y")) for v in ElementTree.parse(tmp_path / "fcd.xml").iter("vehicle")], float
    )
    expected = shapely.LineString([(-75, -1.75), (-4, -1.75), (1.75, 4), (1.75, 75)])
    assert path[0, 0] < -55 and path[-1, 1] > 50
    assert shapely.distance(shapely.points(path), expected).max() < 2


def test_eval_scores_a_lane_graph(junction, written, capsys):
    lanes = str(written / "lanes.geojson")
    assert main(["eval", lanes, "--truth", lanes]) == 0
    assert ["routes", *["100.0"] * 3] in map(str.split, capsys.readouterr().out.splitlines())
    document = json.loads((written / "lanes.geojson").read_text())
    for feature in document["features"]:
        feature["properties"]["successors"] = []
    (written / "cut.geojson").write_text(json.dumps(document))
    scores = csmap_jax.eval(written / "cut.geojson", truth=lanes)["lane_graph"]
    assert scores["lanes_f1"] == scores["routes_precision"] == 100 and scores["routes_recall"] < 60


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::csmap_jax.CsmapWarning")
def test_real_lanes_are_valid_and_eval_agrees_with_the_independent_scorer(shared, tmp_path):
    split, out = tmp_path / "split", tmp_path / "out" / "area"
    split.mkdir()
    (area := split / "area").symlink_to(shared / "data/nuscenes/val/queenstown-west")
    csmap_jax.map(
        area / "drives", out, method="vector", lanes=True, tracks=area / "tracks.csv", origin=ORIGIN
    )
    validated(out / "lanelet2.osm")
    command = [sys.executable, shared / "tools/score_lane_graph.py", split, out.parent]
    routable, theirs = (
        json.loads(subprocess.run(command + more, capture_output=True, check=True).stdout.splitlines()[-1])
        for more in ([], ["all"])
    )
    ours = csmap_jax.eval(out, truth=area, chamfer=False)["lane_graph"]
    assert [ours["lanes_f1"], ours["routes_f1"]] == pytest.approx([theirs["lanes"], theirs["routes"]], abs=1)
    assert theirs["lanes"] > 68 and routable["recall"] > 37 and routable["wrong"] <= 0.7
