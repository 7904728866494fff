from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import shapely

from csmap_jax.config import Settings, load_settings
from csmap_jax.lane_graph.mapping import build_lane_graph
from csmap_jax.records import Track, VectorMap
from csmap_jax.topology.refinement import max_curvature
from tests.lane_graph.roads import drove, lanes_across, line, reachable, street

AVENUE = street([-7, 7], [-3.5, 0, 3.5], marking="dashed")
EASTBOUND = drove((0, -5.25), (120, -5.25))


@pytest.mark.parametrize("model", ["nuscenes", "open"])
def test_undriven_lanes_are_found_between_their_lines_and_share_them(model):
    graph = build_lane_graph(AVENUE, [EASTBOUND], [], load_settings({"lane_graph.model": model}))
    ys, eastbound, indices = zip(*lanes_across(graph), strict=True)
    assert ys == pytest.approx([-5.25, -1.75, 1.75, 5.25], abs=0.4)
    assert eastbound == (True, True, False, False)
    outer, inner, oncoming, _ = (graph.lanes[index] for index in indices)
    assert (outer.source, outer.support, inner.source) == ("driven", 1, "inferred")
    assert outer.confidence > inner.confidence
    assert (outer.left_neighbour, inner.right_neighbour, inner.left_neighbour) == (
        indices[1],
        indices[0],
        None,
    )
    assert (outer.left.id, inner.left.id) == (inner.right.id, oncoming.left.id)
    assert (outer.right.kind, outer.left.kind) == ("boundary", "divider")
    np.testing.assert_allclose(outer.left.points[:, 1], -3.5, atol=0.05)


@pytest.mark.parametrize("side", [1, -1])
def test_an_unpainted_street_is_split_on_the_side_that_traffic_keeps_to(side):
    y = -2.0 * side
    graph = build_lane_graph(
        street([-4.2, 4.2]), [drove((0, y), (120, y))], [drove((90, -y), (70, -y))], Settings()
    )
    ys, eastbound, _ = zip(*lanes_across(graph, 30), strict=True)
    assert ys == pytest.approx([-2, 2], abs=0.6)
    assert eastbound == (side > 0, side < 0)


def test_traffic_makes_a_street_one_way():
    traffic = [drove((0, y), (120, y)) for y in (-1.75, 1.75)]
    graph = build_lane_graph(street([-3.5, 3.5], [0]), traffic, [], Settings())
    assert [east for _, east, _ in lanes_across(graph)] == [True, True]


def test_parked_and_false_vehicles_make_no_lane():
    rng = np.random.default_rng(0)
    places = [(x, -4.7) for x in range(5, 120, 7)] + [(x, 20) for x in range(5, 120, 20)]
    tracks = [Track(str(xy), xy + rng.normal(0, 0.3, (9, 2)), np.arange(9) / 2) for xy in places]
    graph = build_lane_graph(street([-5.8, 3.5], [0]), [drove((0, -1.75), (120, -1.75))], tracks, Settings())
    assert all(np.abs(lane.centerline[:, 1]).max() < 2.6 for lane in graph.lanes)
    assert len(lanes_across(graph)) == 2


def test_a_lane_that_ends_merges_into_its_neighbour():
    narrowing = line("boundary", (0, -7), (70, -7), (95, -3.5), (160, -3.5))
    lines = (narrowing, line("divider", (0, -3.5), (70, -3.5)), line("boundary", (0, 0), (160, 0)))
    traffic = [drove((0, -1.75), (160, -1.75)), drove((0, -5.25), (60, -5.25))]
    graph = build_lane_graph(VectorMap(lines), traffic, [], Settings())
    (*_, last), (dropped, _) = lanes_across(graph, 150)[0], [index for *_, index in lanes_across(graph, 10)]
    assert last in reachable(graph, dropped)


def test_a_crossroads_gets_twelve_drivable_links_on_the_road(junction):
    lines, graph = junction
    links = [lane for lane in graph.lanes if lane.turn]
    assert Counter(link.turn for link in links) == {"left": 4, "right": 4, "straight": 4}
    assert sorted(link.turn for link in links if link.source == "driven") == ["left", "straight"]
    kerbs = shapely.MultiLineString(lines.curves("boundary"))
    for link in links:
        assert kerbs.distance(shapely.LineString(link.centerline)) > 0.9
        assert max_curvature(link.centerline) < 0.3
    for lane in graph.lanes:
        for after in (graph.lanes[index] for index in lane.successors):
            np.testing.assert_array_equal(lane.centerline[-1], after.centerline[0])
            np.testing.assert_array_equal(lane.left.points[-1], after.left.points[0])
            np.testing.assert_array_equal(lane.right.points[-1], after.right.points[0])


def test_lanes_far_from_the_origin_are_the_same():
    shift = np.array([500_040.0, 5_400_000.0])
    lines = VectorMap(tuple(replace(one, points=one.points + shift) for one in AVENUE.lines))
    graph = build_lane_graph(lines, [replace(EASTBOUND, xy=EASTBOUND.xy + shift)], [], Settings())
    ys = {round((np.median(lane.centerline[:, 1]) - shift[1]) / 1.75) for lane in graph.lanes}
    assert ys == {-3, -1, 1, 3}


@pytest.mark.parametrize("lines", [(), (line("divider", (1, 1), (1, 1)),)])
def test_a_map_without_roads_has_no_lanes(lines):
    assert not build_lane_graph(VectorMap(lines), [], [], Settings()).lanes
