"""Heights, paint and new classes in drive files."""

import json

import numpy as np
import pytest

from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.drives import read_drives, write_drives
from csmap_jax.formats.parsing.paint import read_paint
from csmap_jax.records import COLOURS, MARKINGS

LINE = [[0, 1], [9, 1]]


@pytest.fixture
def read(tmp_path):
    def read(*detections, pose=None, **settings):
        frame = {"pose": {"x": 0, "y": 0, "yaw": 0} | (pose or {})}
        frame["detections"] = [{"points": LINE} | detection for detection in detections]
        (tmp_path / "a.jsonl").write_text(json.dumps(frame))
        return read_drives(tmp_path / "a.jsonl", config={"files": settings})[0]

    return read


def names(drive):
    return [drive.schema.names[index] for index in drive.classes]


def paints(drive):
    return [(MARKINGS[m], COLOURS[c]) for m, c in zip(drive.markings, drive.colours, strict=True)]


def test_heights_paint_and_classes_survive_writing(read, tmp_path):
    first = read(
        {"class": "divider", "marking": "solid_dashed", "colour": "yellow", "points": [[0, 1, 2], [9, 1, 3]]},
        {"class": "Stop Line"},
        {"class": "parking", "kind": "area", "points": [[0, 0, None], [4, 0, 1], [4, 4, 1]]},
        pose={"z": 7.5},
    )
    write_drives(tmp_path / "b.jsonl", [first])
    for drive in (first, *read_drives(tmp_path / "b.jsonl")):
        assert names(drive) == ["divider", "stop_line", "parking"]
        assert drive.schema.kinds[3:] == ("area", "line") and drive.heights.tolist() == [7.5]
        np.testing.assert_array_equal(drive.point_heights, [2, 3, np.nan, np.nan, np.nan, 1, 1])
        assert paints(drive) == [("solid_dashed", "yellow"), (None, None), (None, None)]


def test_what_is_not_reported_stays_unknown(read):
    drive = read({"class": "divider", "marking": "unknown"})
    assert drive.heights is drive.point_heights is drive.markings is drive.colours is None


def test_units_scale_heights(read):
    drive = read({"class": "divider", "points": [[0, 100, 50], [900, 100, 50]]}, pose={"z": 700}, units="cm")
    assert (drive.heights.tolist(), drive.point_heights.tolist()) == ([7], [0.5, 0.5])


@pytest.mark.parametrize(
    ("text", "paint"),
    [
        ("DOUBLE_SOLID_YELLOW", ("double_solid", "yellow")),
        ("DASH_SOLID_WHITE", ("dashed_solid", "white")),
        ("white-ldash-rsolid", ("dashed_solid", "white")),
        ("right solid, left dashed", ("dashed_solid", None)),
        ("solid broken", ("solid_dashed", None)),
        ("BrokenBroken", ("double_dashed", None)),
        ("TYPE_SOLID_SINGLE_WHITE", ("solid", "white")),
        ("double yellow", ("double_solid", "yellow")),
        ("zigzag", None),
    ],
)
def test_spellings_of_paint(text, paint):
    assert read_paint(text) == paint


def test_openlane_categories_and_painted_classes(read):
    drive = read({"category": 1}, {"category": 12}, {"category": 21}, {"class": "solid_line", "color": "Red"})
    assert names(drive) == ["divider", "divider", "boundary", "divider"]
    assert paints(drive) == [("dashed", "white"), ("solid_dashed", "yellow"), (None, None), ("solid", "red")]


def test_a_slip_is_corrected_and_a_new_class_is_kept_unless_unwanted(read):
    detections = [{"class": name} for name in ("devider", "bus_lane_divider", "guard rail")]
    with pytest.warns(CsmapWarning, match="'devider' is read as divider"):
        assert names(read(*detections)) == ["divider", "bus_lane_divider", "guard_rail"]
    drive = read(*detections, classes="devider=devider,bus_lane_divider=,guard_rail=rail:outline")
    assert names(drive) == ["devider", "rail"] and drive.schema.kind("rail") == "outline"


def test_conflicting_kinds_and_endless_classes_are_refused(read):
    with pytest.raises(CsmapError, match="bay is area here, outline elsewhere"):
        read({"class": "bay", "kind": "outline"}, {"class": "bay", "kind": "area"})
    with pytest.raises(CsmapError, match="over the limit of 32"):
        read(*({"class": f"line_{index}"} for index in range(40)))
