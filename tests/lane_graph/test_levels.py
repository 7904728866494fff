"""Heights, paint and stop lines."""

from dataclasses import replace

import numpy as np
import pytest

from csmap_jax.config import Settings
from csmap_jax.geometry.polyline import resample
from csmap_jax.lane_graph.mapping import build_lane_graph
from csmap_jax.lane_graph.tracks_only import find_centerlines
from csmap_jax.records import VectorMap
from tests.lane_graph.roads import crossroads, drove, lanes_across, line, reachable, street


def road(start, stop, height):
    """A two-way street, with a drive in each lane whose sensor is 1.5 m up. `height` is a function of x."""
    start, stop = np.array([start, stop], float)
    left = (stop - start)[::-1] * [-1, 1] / np.hypot(*(stop - start))
    curves = {offset: resample(np.array([start, stop]) + offset * left, 2.0) for offset in (-3.5, 0, 3.5)}
    lines = [
        replace(line("boundary" if y else "divider", *xy), heights=height(xy[:, 0]))
        for y, xy in curves.items()
    ]
    drives = [drove(*(np.array([start, stop]) - 1.75 * way * left)[::way]) for way in (1, -1)]
    return lines, [replace(drive, heights=height(drive.xy[:, 0]) + 1.5) for drive in drives]


def graph_of(*roads):
    lines, drives = ([part for one in roads for part in one[column]] for column in (0, 1))
    return build_lane_graph(VectorMap(tuple(lines)), drives, [], Settings())


@pytest.mark.parametrize("deck", [[(60, -60), (60, 60)], [(0, 1), (120, 1)]], ids=["across", "along"])
def test_a_deck_and_the_road_below_keep_their_own_lanes(deck):
    graph = graph_of(road((0, 0), (120, 0), np.zeros_like), road(*deck, lambda x: 0 * x + 7))
    for z in (0, 7):
        level = [lane for lane in graph.lanes if np.allclose(lane.heights, z, atol=0.05)]
        assert sum(lane.length for lane in level) == pytest.approx(240, abs=15)
        assert all(np.allclose(lane.left.heights, z, atol=0.05) for lane in level)
    assert not any(lane.turn or np.ptp(lane.heights) > 0.1 for lane in graph.lanes)


def test_a_ramp_leads_up_and_keeps_its_slope():
    graph = graph_of(road((0, 0), (120, 0), lambda x: 0.08 * x))
    assert lanes_across(graph, 110)[0][2] in reachable(graph, lanes_across(graph, 10)[0][2])
    for lane in graph.lanes:
        np.testing.assert_allclose(lane.heights, 0.08 * lane.centerline[:, 0], atol=0.3)


@pytest.mark.parametrize(("heights", "lanes"), [([0, 0, 0, 8, 8, 8], 2), ([-6, -2, 0, 1.5, 4, 9], 1)])
def test_tracks_are_on_two_levels_only_if_their_heights_are_precise(heights, lanes):
    track = drove((0, 0), (100, 0))
    tracks = [replace(track, heights=np.full(len(track.xy), float(z))) for z in heights]
    assert len(find_centerlines(tracks, Settings()).lines) == lanes


def test_a_flat_map_has_no_heights(junction):
    assert all(lane.heights is lane.left.heights is None for lane in junction[1].lanes)


def test_a_lane_is_cut_where_its_paint_changes():
    paint = [
        replace(line("divider", (0, 0), (50, 0)), marking="dashed", colour="white"),
        replace(line("divider", (120, 0), (50, 0)), marking="solid_dashed", colour="yellow"),
    ]
    lines = VectorMap((*street([-3.5, 3.5]).lines, *paint))
    graph = build_lane_graph(lines, [drove((0, -1.75), (120, -1.75))], [], Settings())
    found = [graph.lanes[index].left for x in (48, 52) for *_, index in lanes_across(graph, x)]
    assert [(bound.marking, bound.colour) for bound in found] == [
        *[("dashed", "white")] * 2,
        ("dashed_solid", "yellow"),
        ("solid_dashed", "yellow"),
    ]


@pytest.mark.parametrize("x", [-7.3, -12.4, -40.3])
def test_a_stop_line_ends_the_lane_that_it_crosses(x):
    lines = VectorMap((*crossroads().lines, line("stop_line", (x, -3.5), (x, 0))))
    graph = build_lane_graph(lines, [drove((-70, -1.75), (70, -1.75))], [], Settings())
    lane = graph.lanes[lanes_across(graph, x - 0.5)[0][2]]
    assert lane.turn is None and lane.centerline[-1, 0] == pytest.approx(x, abs=0.05)
    assert len(lane.successors) == (3 if x > -20 else 1)
