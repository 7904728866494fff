import functools
import itertools
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest
import shapely

from csmap_jax.data.town import generate_town
from csmap_jax.data.traffic_junctions import generate_junction
from csmap_jax.formats.export.lanelet2 import write_lanelet2
from csmap_jax.formats.georeference import Georeference
from csmap_jax.geometry.polyline import length
from csmap_jax.lane_graph.centerlines import from_centerlines
from csmap_jax.records import MapLine, VectorMap

lanelet2 = pytest.importorskip("lanelet2", reason="lanelet2 has wheels for x86-64 Linux only")
ORIGIN = (49.0, 8.4)


def load(tmp_path, vector_map):
    place, lanes = Georeference.from_origin(*ORIGIN), from_centerlines(vector_map)
    write_lanelet2(tmp_path / "lanelet2.osm", replace(vector_map, georeference=place, lanes=lanes))
    projector = lanelet2.projection.LocalCartesianProjector(lanelet2.io.Origin(*ORIGIN))
    loaded, errors = lanelet2.io.loadRobust(str(tmp_path / "lanelet2.osm"), projector)
    assert not errors
    rules = lanelet2.traffic_rules
    graph = lanelet2.routing.RoutingGraph(
        loaded, rules.create(rules.Locations.Germany, rules.Participants.Vehicle)
    )
    assert not graph.checkValidity()
    return loaded, graph


def xy(line):
    return np.array([[point.x, point.y] for point in line])


@functools.cache
def tips(loaded):
    """Each lanelet's first and last point."""
    return np.array([xy(lane.centerline)[[0, -1]] for lane in loaded.laneletLayer])


def at(loaded, point, end):
    return list(itertools.compress(loaded.laneletLayer, np.hypot(*(tips(loaded)[:, end] - point).T) < 1.0))


def driven(loaded, graph, start, stop):
    """The paths from one point to another that change no lane."""
    paths = [graph.shortestPath(a, b, 0, False) for a in at(loaded, start, 0) for b in at(loaded, stop, -1)]
    return [shapely.LineString(np.concatenate([xy(lane.centerline) for lane in p])) for p in paths if p]


@pytest.mark.parametrize("kind", ["crossroads", "roundabout"])
def test_every_route_can_be_driven_over_shared_lanelets(tmp_path, kind):
    junction = generate_junction(0, kind)
    loaded, graph = load(tmp_path, junction)
    routes = junction.curves("centerline")
    for route in routes:
        assert len(at(loaded, route[0], 0)) == len(at(loaded, route[-1], -1)) == 1
        (path,) = driven(loaded, graph, route[0], route[-1])
        assert path.hausdorff_distance(shapely.LineString(route)) < 1.0
    assert sum(length(xy(lane.centerline)) for lane in loaded.laneletLayer) < 0.8 * sum(map(length, routes))


def test_routes_that_only_cross_stay_apart(tmp_path):
    junction = generate_junction(0, "crossroads")
    loaded, graph = load(tmp_path, junction)
    exits = defaultdict(set)
    for route in junction.curves("centerline"):
        exits[tuple(route[0])].add(tuple(route[-1]))
    for start, ends in exits.items():
        assert {end for end in set().union(*exits.values()) if driven(loaded, graph, start, end)} == ends


def lines_by_class(loaded):
    names = {"divider": "line_thin", "boundary": "road_border", "ped_crossing": "pedestrian_marking"}
    ways = [(line.attributes["type"], xy(line)) for line in loaded.lineStringLayer]
    return {name: shapely.MultiLineString([w for k, w in ways if k == kind]) for name, kind in names.items()}


@pytest.fixture(scope="module")
def town():
    return generate_town(0, 240.0)


def test_lines_keep_their_types_and_places(tmp_path, town):
    town = VectorMap(tuple(line for line in town.lines if line.class_name != "centerline"))
    for name, written in lines_by_class(load(tmp_path, town)[0]).items():
        assert shapely.MultiLineString(town.curves(name)).hausdorff_distance(written) < 0.06


def test_a_towns_lanes_are_bounded_by_its_lines_and_stay_connected(tmp_path, town):
    loaded, graph = load(tmp_path, town)
    for name, written in lines_by_class(loaded).items():
        surveyed = shapely.MultiLineString(town.curves(name))
        assert (written & surveyed.buffer(0.1)).length > 0.94 * written.length
        assert (surveyed - written.buffer(0.31)).length < 0.002 * surveyed.length
    bounds = {way.id for lane in loaded.laneletLayer for way in (lane.leftBound, lane.rightBound)}
    paint = [way for way in loaded.lineStringLayer if way.attributes["type"] == "line_thin"]
    bounding, others = (
        shapely.MultiLineString([xy(way) for way in paint if (way.id in bounds) == side])
        for side in (True, False)
    )
    assert (others & bounding.buffer(0.1)).length < 0.02 * bounding.length
    subtypes = Counter(lane.attributes["subtype"] for lane in loaded.laneletLayer)
    assert 0 < subtypes["crosswalk"] <= len(town.curves("ped_crossing"))
    for lane in town.curves("centerline"):
        assert length(lane) < 3 or driven(loaded, graph, lane[0], lane[-1])


def test_a_ring_can_be_driven_round(tmp_path):
    angles = np.linspace(0, 2 * np.pi, 100) % (2 * np.pi)
    ring = MapLine("centerline", 15 * np.stack([np.cos(angles), np.sin(angles)], -1))
    loaded, graph = load(tmp_path, VectorMap((ring,)))
    assert [len(graph.following(lane)) for lane in loaded.laneletLayer] == [1, 1]


def test_lines_of_no_length_are_left_out(tmp_path):
    lines = tuple(MapLine(name, np.ones((3, 2))) for name in ("centerline", "divider", "ped_crossing"))
    assert not len(load(tmp_path, VectorMap(lines))[0].pointLayer)
