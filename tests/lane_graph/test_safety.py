"""What a car may be routed over: directions, guesses, driven movements and lane changes."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from csmap_jax.config import Settings, load_settings
from csmap_jax.lane_graph.directions import beliefs
from csmap_jax.lane_graph.mapping import build_lane_graph
from csmap_jax.records import VectorMap
from tests.lane_graph.roads import crossroads, drove, lanes_across, line, reachable, street

TWO_LANES = street([-3.5, 3.5], [0])
RIGHT_LANE, LEFT_LANE = drove((0, -1.75), (120, -1.75)), drove((0, 1.75), (120, 1.75))


def across(lines, own, others=(), x=60):
    graph = build_lane_graph(lines, own, others, load_settings({"lane_graph.driving_side": "right"}))
    return [(east, graph.lanes[index]) for _, east, index in lanes_across(graph, x)]


def test_beliefs_on_a_tree_are_the_exact_marginals():
    rng = np.random.default_rng(0)
    evidence, factors = (
        rng.normal(size=5),
        [(a, b, rng.normal(size=(2, 2))) for a, b in ((0, 1), (2, 1), (1, 3), (4, 3))],
    )
    states = np.array(list(itertools.product((0, 1), repeat=5)))
    weights = np.exp(states @ evidence + sum(table[states[:, a], states[:, b]] for a, b, table in factors))
    np.testing.assert_allclose(
        beliefs(evidence, factors), np.log(weights @ states / (weights @ (1 - states))), atol=1e-6
    )


def test_a_street_that_may_be_one_way_gets_no_routable_oncoming_lane():
    assert [(east, lane.routable) for east, lane in across(TWO_LANES, [RIGHT_LANE])] == [
        (True, True),
        (False, False),
    ]


def test_one_oncoming_vehicle_opens_its_lane_beyond_its_track():
    (_, _), (east, lane) = across(TWO_LANES, [RIGHT_LANE], [drove((30, 1.75), (0, 1.75))], x=60)
    assert not east and lane.routable


def test_a_lane_on_the_kerb_side_of_a_driven_one_runs_its_way():
    assert [(east, lane.routable) for east, lane in across(TWO_LANES, [LEFT_LANE])] == [(True, True)] * 2


def test_a_short_drive_in_the_left_lane_makes_the_whole_street_one_way():
    lines = VectorMap(tuple(replace(x, points=x.points * [3, 1]) for x in TWO_LANES.lines))
    own = [drove((0, -1.75), (360, -1.75)), drove((0, 1.75), (40, 1.75))]
    assert [east for east, _ in across(lines, own, x=300)] == [True, True]


def test_the_driven_part_of_a_lane_is_routable_however_faint_its_lines():
    faint = VectorMap(tuple(replace(x, confidence=0.1) for x in TWO_LANES.lines))
    _, lane = across(faint, [drove((0, -1.75), (40, -1.75))], x=20)[0]
    assert lane.routable and (lane.source, lane.support) == ("driven", 1)


def test_generated_lines_change_nothing():
    guessed = [replace(line("boundary", (120, y), (200, 3 * y)), source="generated") for y in (-3.5, 3.5)]
    with_guesses, without = (
        build_lane_graph(VectorMap((*TWO_LANES.lines, *more)), [RIGHT_LANE], [], Settings())
        for more in (guessed, ())
    )
    for one, other in zip(with_guesses.lanes, without.lanes, strict=True):
        np.testing.assert_array_equal(one.centerline, other.centerline)


def test_a_distant_drive_moves_no_lane():
    far = [replace(x, points=x.points + 700) for x in TWO_LANES.lines]
    alone = build_lane_graph(TWO_LANES, [RIGHT_LANE], [], Settings())
    own = [replace(RIGHT_LANE, xy=RIGHT_LANE.xy + 700), RIGHT_LANE]
    both = build_lane_graph(VectorMap((*far, *TWO_LANES.lines)), own, [], Settings())
    near = sorted((x.centerline for x in both.lanes if x.centerline.max() < 300), key=lambda xy: xy[0, 1])
    for xy, same in zip(
        near, sorted((x.centerline for x in alone.lanes), key=lambda xy: xy[0, 1]), strict=True
    ):
        np.testing.assert_allclose(xy, same, atol=1e-6)


def test_only_the_driven_turns_are_routable(junction):
    assert sorted(lane.turn for lane in junction[1].lanes if lane.turn and lane.routable) == [
        "left",
        "straight",
    ]


@pytest.mark.parametrize(
    "way",
    [
        [(-4, -1.75), (0, -1), (1.75, 4), (1.75, 9)],
        [(-3, -1.75), (1, -2.5), (2, 0), (1, 2.5), (-3, 1.75), (-40, 1.75)],
        [(-45, -1.75), (-41, -4), (-40, -8), (-40, -30)],
    ],
    ids=["ends in the junction", "u-turn", "unmapped driveway"],
)
def test_every_movement_of_a_mapping_vehicle_is_routable(way):
    graph = build_lane_graph(crossroads(), [drove((-70, -1.75), *way)], [], Settings())
    graph = graph.subset([n for n, lane in enumerate(graph.lanes) if lane.routable])
    start = lanes_across(graph, -65)[0][2]
    driven = np.concatenate([graph.lanes[n].centerline for n in reachable(graph, start)])
    assert np.hypot(*(driven - way[-1]).T).min() < 2


@pytest.mark.parametrize(
    ("marking", "changer", "allowed"),
    [
        (None, False, (False, False)),
        (None, True, (True, False)),
        ("dashed", False, (True, True)),
        ("solid", True, (False, False)),
        ("solid_dashed", False, (True, False)),
    ],
)
def test_a_lane_change_needs_dashes_or_a_vehicle_that_made_it(marking, changer, allowed):
    others = [drove((0, -1.75), (45, -1.75), (75, 1.75), (120, 1.75))] * changer
    (_, right), (_, left) = across(street([-3.5, 3.5], [0], marking), [RIGHT_LANE, LEFT_LANE], others)
    assert (right.left_neighbour is not None, left.right_neighbour is not None) == allowed
    assert right.left.marking == left.right.marking == marking
