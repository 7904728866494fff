"""The figures of quality.json, on scenes whose answers are known."""

import json
from dataclasses import replace

import numpy as np
import pytest

import csmap_jax
from csmap_jax.evaluation.quality import graph_faults, support_of
from csmap_jax.geometry.lattice import Lattice
from csmap_jax.pipelines.quality import _pieces
from csmap_jax.records import MapLine, Track
from csmap_jax.records.lanes import Bound, Lane, LaneGraph

DAY = 86_400


def line(start, end, y):
    return np.array([[start, y], [end, y]], float)


@pytest.fixture(scope="module")
def passing(drive_of, frames_along):
    def drive(name, end, y=0.0, day=0):
        lines = [("divider", line(0, end, y)), ("boundary", line(0, end, y + 4))]
        made = drive_of(frames_along([(0, -2), (end, -2)], lines, noise=0), name)
        return replace(made, times=made.times + day * DAY)

    return drive


def test_drives_are_counted_for_each_stretch_and_their_spread_is_the_standard_deviation(passing):
    offsets = (0.0, 0.3, -0.6)
    drives = [
        passing(str(i), end, y, i) for i, (end, y) in enumerate(zip((80, 60, 20), offsets, strict=True))
    ]
    stretches = [MapLine("divider", line(x, x + 20, 0)) for x in range(0, 100, 20)]
    found = support_of([*stretches, MapLine("ped_crossing", line(0, 20, 0))], drives)
    counts, disagreement, last_seen = np.array(found, float).T
    np.testing.assert_array_equal(counts, [3, 2, 2, 1, 0, 0])
    spreads = [np.std(offsets[:count], ddof=1) for count in (3, 2, 2)]
    np.testing.assert_allclose(disagreement, [*spreads, np.nan, np.nan, np.nan], atol=1e-3)
    np.testing.assert_array_equal(last_seen[:4] // DAY, [2, 1, 1, 0])


@pytest.mark.parametrize(("source", "datum"), [("observed", 0), ("base", 0), ("base", 45)])
def test_a_drive_counts_only_for_its_own_level_whatever_a_base_maps_datum(passing, source, datum):
    drive = passing("below", 60)
    drive = replace(drive, heights=np.full(len(drive.times), 2.0), point_heights=np.zeros(len(drive.points)))
    decks = [
        MapLine("divider", line(0, end, 0), source, heights=np.full(2, datum + z))
        for end, z in ((20, 8.0), (60, 0.0))
    ]
    assert [count for count, *_ in support_of(decks, [drive])] == [0, 1]


def test_faults_are_among_the_routable_lanes():
    def lane(name, points, **fields):
        return Lane(points, Bound(0, points, "virtual"), Bound(1, points, "virtual"), id=name, **fields)

    lanes = (
        lane("in", line(0, 100, 0), successors=(1,)),
        lane("east", line(100, 200, 0), successors=(4,)),
        lane("west", line(300, 200.5, 0)),
        lane("merging", line(0, 100, 3), right_neighbour=0),
        lane("guess", line(200, 250, 0), routable=False),
        lane("apart", line(0, 100, 90)),
    )
    faults, networks = graph_faults(LaneGraph(lanes), [Track("a", line(0, 300, 0))])
    assert networks == 3
    assert {(one.kind, one.lane, one.at_edge) for one in faults} == {
        *(("head_on", name, False) for name in ("east", "west")),
        *(("no_entry", name, True) for name in ("in", "west", "merging")),
        *((kind, "apart", False) for kind in ("dead_end", "no_entry")),
    }


def test_a_run_names_the_place_that_lacks_drives_wherever_regions_fall(passing, tmp_path):
    drives = [passing("long", 200), *(passing(f"short {day}", 100, day=day) for day in (9, 10))]
    options = {"method": "vector", "pose_error": 0, "origin": (50, 8), "config": {"regions.size": 100.0}}
    csmap_jax.map(drives, tmp_path, **options)
    quality = json.loads((tmp_path / "quality.json").read_text())
    assert quality["csmap_version"] == 1
    assert quality["coverage"] == pytest.approx({"0": 0, "1": 0.5, "2": 0, "3+": 0.5}, abs=0.06)
    assert sum(one["to"] - one["from"] for one in quality["stretches"]) == pytest.approx(
        quality["metres"], abs=0.2
    )
    assert quality["age_days"]["most"] == pytest.approx(10, abs=0.01)
    assert quality["disagreement"]["most"] < 0.05
    assert {(one["reason"], one["x"] > 100) for one in quality["places"]} == {
        ("lines were seen by one drive", True)
    }
    assert quality["places"][0]["lat"] == pytest.approx(50, abs=1e-4)


def test_a_change_at_a_lines_far_end_does_not_redo_a_region():
    lines = (
        MapLine("divider", np.array([[x, 3], [-300, 0], [0, 0], [47, 1], [90, 0]])) for x in (-400.0, -437.7)
    )
    first, second = ([xyz for _, xyz in _pieces(one, Lattice((0, 0), 100.0))[0, 0]] for one in lines)
    assert len(first) in (5, 6)
    np.testing.assert_array_equal(np.concatenate(first), np.concatenate(second))
