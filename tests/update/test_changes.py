"""Updates of a GeoJSON base map, on a street whose changes are known."""

import itertools
import json
from dataclasses import replace

import jax
import numpy as np
import pytest

from csmap_jax.errors import CsmapError
from csmap_jax.formats.changes import read_changes
from csmap_jax.formats.georeference import Georeference
from csmap_jax.pipelines.mapping import run_mapping
from csmap_jax.update.likelihood import best_stretches
from tests.update.conftest import DAY
from tests.update.street import DIVIDER, LEFT, RIGHT, STREET, crossing, metres_on, write_base

UNSEEN = ("divider", [(0.123456789, 40), (120, 40.987654321)])


def features(path):
    return {feature.get("id"): feature for feature in json.loads(path.read_text())["features"]}


def test_each_kind_of_change_is_found_and_the_rest_is_kept_exactly(passes, tmp_path):
    moved = ("boundary", [(0, 5.7), (120, 5.7)])
    base = write_base(tmp_path / "base.geojson", [DIVIDER, RIGHT, UNSEEN, LEFT, crossing(30)])
    drives = passes([DIVIDER, RIGHT, moved, crossing(90)], range(3))
    drives = [replace(drive, poses=drive.poses + np.array([0, 1.2, 0])) for drive in drives]
    result = run_mapping(drives, tmp_path / "out", base_map=base)[""]
    changes = read_changes(tmp_path / "out/changes.geojson")
    assert {(c.kind, c.class_name, c.base_id) for c in changes} == {
        ("moved", "boundary", "line-3"),
        ("removed", "ped_crossing", "line-4"),
        ("added", "ped_crossing", None),
    }
    assert [c.confidence for c in changes] == sorted((c.confidence for c in changes), reverse=True)
    for change in changes:
        assert change.drives == ("day-0", "day-1", "day-2")
        assert 0 <= change.first_seen < 20 and 2 * DAY <= change.last_seen < 2 * DAY + 21
    assert metres_on(result.map, moved) > 115 and metres_on(result.map, LEFT) == 0
    before, after = features(base), features(tmp_path / "out/map.geojson")
    for name in ("line-0", "line-1", "line-2"):
        assert after[name]["geometry"] == before[name]["geometry"]
        assert after[name]["properties"].items() >= (before[name]["properties"] | {"source": "base"}).items()
    assert result.update.metres["unseen"] == pytest.approx(120, abs=3)


def test_an_update_of_its_own_result_in_degrees_changes_nothing(passes, tmp_path):
    place, drives = Georeference.from_origin(50, 8), passes([*STREET, crossing(90)], range(2))
    base = write_base(tmp_path / "base.geojson", STREET, place.to_lonlat, units="degrees")
    first = run_mapping(drives, tmp_path / "a", base_map=base, origin=(50, 8))[""]
    second = run_mapping(drives, tmp_path / "b", base_map=tmp_path / "a/map.geojson", origin=(50, 8))[""]
    assert (len(first.update.changes), len(second.update.changes)) == (1, 0)
    assert metres_on(second.map, crossing(90)) > 20


def test_a_detector_that_reports_no_crossings_removes_none(passes, tmp_path):
    base = write_base(tmp_path / "base.geojson", STREET)
    assert not run_mapping(passes(STREET[:3], range(4)), base_map=base)[""].update.changes


def test_a_long_stop_counts_as_one_frame(drive_of, frames_along, tmp_path):
    frames = frames_along([(0, -1.75), (120, -1.75)], STREET)
    pose, seen = frames[20]
    blocked = (pose, [(name, points) for name, points in seen if name != "divider"])
    drive = drive_of([*frames[:20], *[blocked] * 300, *frames[20:]])
    assert not run_mapping([drive], base_map=write_base(tmp_path / "base.geojson", STREET))[""].update.changes


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        (lambda xy: xy + 5000, "does not overlap the drives"),
        (lambda xy: xy / 0.3048, "in feet"),
        (lambda xy: xy[:, ::-1], "x and y seem to be swapped"),
        (lambda xy: xy * [1, -1], "y axis seems to be reversed"),
    ],
)
def test_a_base_map_in_another_place_unit_or_frame_is_refused(passes, tmp_path, place, cause):
    offset = np.array([700.0, 300.0])
    base = write_base(tmp_path / "base.geojson", STREET, lambda xy: place(xy + offset))
    drives = [replace(drive, poses=drive.poses + np.r_[offset, 0]) for drive in passes(STREET, [0])]
    with pytest.raises(CsmapError, match=cause):
        run_mapping(drives, tmp_path / "out", base_map=base)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("seed", range(4))
def test_the_changed_stretches_are_the_best_of_all_labellings(seed):
    rng, first = np.random.default_rng(seed), np.arange(10) % 6 == 0
    gain, opening, closing = (
        x.astype(np.float32) for x in (rng.normal(0.3, 2, 10), *rng.uniform(0, 2, (2, 10)))
    )

    def score(inside):
        starts, stops = inside & (first | ~np.roll(inside, 1)), inside & np.roll(first | ~inside, -1)
        return gain @ inside - opening @ starts - closing @ stops

    best = max(map(np.array, itertools.product([False, True], repeat=10)), key=score)
    np.testing.assert_array_equal(jax.jit(best_stretches)(gain, opening, closing, first), best)
