"""Updates of a GeoJSON base map, on a street whose changes are known."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from csmap_jax.config.update import UpdateSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats.base_map import read_base_map
from csmap_jax.formats.changes import read_changes
from csmap_jax.formats.geojson import read_map
from csmap_jax.formats.georeference import Georeference
from csmap_jax.pipelines.mapping import run_mapping
from csmap_jax.records import MARKINGS, Change, MapLine, Schema
from csmap_jax.update.applying import without_steps
from csmap_jax.update.confidence import Finding, judged
from csmap_jax.update.strands import best_stretches
from tests.update.conftest import DAY
from tests.update.street import DIVIDER, LEFT, NO_PICTURES, RIGHT, STREET, crossing, metres_on, write_base

UNSEEN = ("divider", [(0.123456789, 40), (120, 40.987654321)])


def features(path):
    return {feature.get("id"): feature for feature in json.loads(path.read_text())["features"]}


def test_each_kind_of_change_is_found_and_the_rest_is_kept_exactly(passes, tmp_path):
    moved = ("boundary", [(0, 5.7), (120, 5.7)])
    base = write_base(tmp_path / "base.geojson", [DIVIDER, RIGHT, UNSEEN, LEFT, crossing(30)])
    drives = passes([DIVIDER, RIGHT, moved, crossing(90)], range(3))
    drives = [replace(drive, poses=drive.poses + np.array([0, 1.2, 0])) for drive in drives]
    result = run_mapping(drives, tmp_path / "out", base_map=base, config=NO_PICTURES)[""]
    changes = [change.properties for change in read_changes(tmp_path / "out/changes.geojson")]
    assert {(c["kind"], c["class"], c["base_id"]) for c in changes} == {
        ("moved", "boundary", "line-3"),
        ("removed", "ped_crossing", "line-4"),
        ("added", "ped_crossing", None),
    }
    assert [c["confidence"] for c in changes] == sorted((c["confidence"] for c in changes), reverse=True)
    for change in changes:
        assert change["drive_names"] == ["day-0", "day-1", "day-2"]
        assert 0 <= change["first_seen"] < 20 and 2 * DAY <= change["last_seen"] < 2 * DAY + 21
    assert metres_on(result.map, moved) > 115 and metres_on(result.map, LEFT) == 0
    before, after = features(base), features(tmp_path / "out/map.geojson")
    for name in ("line-0", "line-1", "line-2"):
        assert after[name]["geometry"] == before[name]["geometry"]
        assert after[name]["properties"].items() >= (before[name]["properties"] | {"source": "base"}).items()
    assert result.update.metres["unseen"] == pytest.approx(120, abs=3)


def test_an_update_of_its_own_result_in_degrees_changes_nothing(passes, tmp_path):
    place, drives = Georeference.from_origin(50, 8), passes([*STREET, crossing(90)], range(3))
    base = write_base(tmp_path / "base.geojson", STREET, place.to_lonlat, units="degrees")
    first = run_mapping(drives, tmp_path / "a", base_map=base, origin=(50, 8), config=NO_PICTURES)[""]
    second = run_mapping(
        drives, tmp_path / "b", base_map=tmp_path / "a/map.geojson", origin=(50, 8), config=NO_PICTURES
    )[""]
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
    rng = np.random.default_rng(seed)
    gain, ends = rng.normal(0.3, 2, (7, 2)), rng.uniform(0, 2, (2, 7, 2))

    def best(start, closing=0.0):
        runs = (
            gain[start:stop, k].sum() - ends[0, start, k] + best(stop, ends[1, stop - 1, k])
            for stop, k in itertools.product(range(start + 1, 8), range(2))
        )
        return max(best(start + 1) - closing, *runs) if start < 7 else -closing

    found = best_stretches(gain, ends)
    assert all(a.run.stop <= b.run.start for a, b in itertools.pairwise(found))
    assert sum(one.gain.sum() - one.cost for one in found) == pytest.approx(best(0))


def updated(drives, path, lines, **options):
    return run_mapping(drives, base_map=write_base(path / "base.geojson", lines), pose_error=0, **options)[""]


def test_only_three_independent_drives_apply_a_change(passes, tmp_path):
    first, second, third = passes([*STREET, crossing(90)], range(3))
    clips = [replace(first.of_frames(np.arange(41) // 2 % 30 == i), name=f"clip-{i}") for i in range(21)]
    for drives, status in (
        ([first, second], "proposed"),
        ([first, second, replace(second, name="copy")], "proposed"),
        ([*clips, second], "proposed"),
        ([first, second, third], "applied"),
    ):
        result = updated(drives, tmp_path, STREET)
        assert [change.status for change in result.update.changes] == [status]
        assert (metres_on(result.map, crossing(90)) > 20) == (status == "applied")


def test_paint_that_is_gone_beside_paint_that_moved(passes, tmp_path):
    def paint(start, stop, y=0):
        return "divider", [(start, y), (stop, y)]

    base = [LEFT, RIGHT, paint(0, 20), paint(20, 60), paint(60, 100), paint(100, 120)]
    result = updated(
        passes([LEFT, RIGHT, paint(0, 20), paint(60, 100, -2), paint(100, 120)], range(4)), tmp_path, base
    )
    gone, moved = sorted(result.update.changes, key=lambda change: change.base_id)
    assert (gone.kind, gone.span, moved.kind, moved.span) == ("removed", (0, 40), "moved", (0, 40))
    assert moved.distance == pytest.approx(2, abs=0.1)
    assert gone.old_votes[2:] == moved.old_votes[2:] == (0, 4) and moved.new_votes[2:] == (4, 0)
    assert 60 < moved.new_votes.frames_saw + moved.new_votes.frames_missed <= 80  # 20 frames of each drive
    assert (
        moved.new[-1].tolist() == [100, 0] and moved.new[0, 1] < -1.9
    )  # It meets only the line that is left.
    kerb = result.map.lines[0]
    assert (kerb.drives, kerb.seen_by) == (4, ("day-0", "day-1", "day-2", "day-3"))


@pytest.mark.parametrize(("glimpses", "status"), [(0, "applied"), (1, "proposed")])
def test_a_line_that_every_pass_still_glimpses_is_not_removed_unasked(passes, tmp_path, glimpses, status):
    """The detector finds the paint in the middle of the street in one frame of eight, or in none."""
    paint = [("divider", [(start, 0), (stop, 0)]) for start, stop in ((0, 10), (40, 80), (110, 120))]
    drives = []
    for drive in passes([LEFT, RIGHT, *paint], range(12)):
        x = drive.points[drive.offsets[:-1], 0] + drive.poses[drive.frame_of, 0]
        missed = (drive.classes == 1) & (np.abs(x - 60) < 25) & (drive.frame_of % 8 >= glimpses)
        drives.append(drive.of_detections(~missed))
    (change,) = updated(drives, tmp_path, [LEFT, RIGHT, *paint]).update.changes
    assert (change.kind, change.base_id, change.status) == ("removed", "line-3", status)


def test_moves_that_meet_are_bent_towards_each_other():
    line = MapLine("divider", np.array([[0.0, 0], [60, 0]]), "base")
    moves = [
        Change("moved", "divider", old, old + np.array([[0, y]]), 1.0, (), 0.0, 1.0, 0, tuple(old[:, 0]))
        for old, y in ((np.array([[20.0, 0], [40, 0]]), 2), (np.array([[40.0, 0], [60, 0]]), 3))
    ]
    first, second = (move.new.tolist() for move in without_steps({0: line}, moves))
    assert first == [[20, 0], [23, 2], *first[2:-1], [40, 2.5]] and second == [[40, 2.5], [43, 3], [60, 3]]


def test_a_line_that_moved_by_a_metre(passes, tmp_path):
    moved = ("divider", [(0, 1), (120, 1)])
    result = updated(passes([moved, LEFT, RIGHT], range(6)), tmp_path, STREET[:3])
    assert [change.kind for change in result.update.changes] == ["moved"]
    assert metres_on(result.map, moved, within=0.1) > 115


@pytest.mark.parametrize("z", [None, 0.0, 112.0])
def test_drives_below_a_deck_leave_it_alone_whatever_their_datum(passes, tmp_path, z):
    deck = [("boundary", [(x, -40, 7), (x, 40, 7)]) for x in (56.5, 63.5)] + [
        ("divider", [(0, 7, 7), (120, 7, 7)])
    ]
    ground = [(name, np.c_[points, [0, 0]]) for name, points in STREET[:3]]
    drives = [replace(d, heights=None if z is None else np.full(41, z)) for d in passes(STREET[:3], range(4))]
    update = updated(drives, tmp_path, ground + deck).update
    assert not update.changes and update.metres["unseen"] == pytest.approx(280, abs=3)


def test_new_and_moved_lines_keep_their_paint_and_follow_the_slope(passes, tmp_path):
    def on_slope(xy):
        return np.c_[xy, 50 + 0.08 * xy[:, 0] + 0.03 * xy[:, 1]]

    base = write_base(
        tmp_path / "base.geojson", [LEFT, RIGHT, crossing(30), ("divider", [(0, -1), (20, -1)])], on_slope
    )
    drives = passes(
        [("boundary", [(0, 5.5), (120, 5.5)]), RIGHT, crossing(30), ("divider", [(40, 0), (120, 0)])],
        range(4),
    )
    drives = [replace(d, markings=(d.classes == 1) * MARKINGS.index("dashed")) for d in drives]
    run_mapping(drives, tmp_path / "out", base_map=base, pose_error=0, config=NO_PICTURES)
    new = {
        line.class_name: line
        for line in read_map(tmp_path / "out/map.geojson").lines
        if line.source != "base"
    }
    assert new.keys() == {"boundary", "divider"} and new["divider"].marking == "dashed"
    for line in new.values():
        np.testing.assert_allclose(line.heights, on_slope(line.points)[:, 2], atol=0.05)


def test_a_class_of_the_drives_own_is_updated(passes, tmp_path):
    schema, rail = Schema.of(("ped_crossing", "rail", "boundary")), ("rail", DIVIDER[1])
    drives = [replace(drive, schema=schema) for drive in passes(STREET[:3], range(3))]
    result = updated(drives, tmp_path, [LEFT, RIGHT, ("divider", [(0, 2), (120, 2)])])
    assert [(change.kind, change.class_name) for change in result.update.changes] == [("added", "rail")]
    assert metres_on(result.map, rail) > 115


def test_confidence_falls_where_most_apparent_changes_are_weak():
    def finding(evidence):
        change = Change("removed", "divider", np.eye(2), None, 1.0, ("a",), 0.0, 1.0)
        return Finding(change, 1, evidence, stations=20, cost=2.0, scatter=0.07)

    alone, among_many = (
        judged([finding(0.4)] + [finding(0.02)] * count, UpdateSettings())[0] for count in (0, 40)
    )
    assert (
        alone.confidence == pytest.approx(expit(finding(0.4).log_odds), abs=0.02)
        and among_many.confidence < 0.5 < alone.confidence
    )


def test_only_the_polygons_of_a_compared_class_become_outlines(tmp_path):
    ring = {"type": "Polygon", "coordinates": [crossing(30)[1]]}
    parts = [
        {"type": "Feature", "properties": p, "geometry": ring}
        for p in ({"class": "road"}, {"type": "crosswalk"})
    ]
    (path := tmp_path / "base.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": parts})
    )
    base = read_base_map(path)
    assert [line.class_name for line in base.map.lines] == ["ped_crossing"] and base.feature_of == (1,)
    assert list(base.map.areas) == ["road"] and "road" not in base.map.schema.names


def test_one_drive_is_never_sure_and_length_adds_no_confidence():
    def confidence(drives, stations):
        change = Change("added", "boundary", None, np.eye(2), 1.0, ("a",), 0.0, 1.0)
        return expit(Finding(change, drives, 3.0, stations, cost=0.0, scatter=0.07).log_odds)

    assert confidence(1, 20) == pytest.approx(confidence(1, 500))
    assert 0.9 < confidence(1, 500) < 0.99 < confidence(3, 20)
