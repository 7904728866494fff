"""Heights, markings and stop lines, in the town and in what its fleet reports."""

import numpy as np
import pytest
import shapely
from scipy.spatial import KDTree

from csmap_jax.data.fleet import simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.geometry.poses import to_world
from csmap_jax.records import COLOURS, MARKINGS

FAULTS = ("pose_error", "heading_error", "detector.error", "detector.false_rate")
FLAWLESS = {f"simulation.{name}": 0.0 for name in FAULTS}


@pytest.fixture(scope="module", params=[0, 6])
def town(request):
    return generate_town(request.param, 240, markings=True, flyover=True)


def solid(line):
    return shapely.LineString(np.column_stack([line.points, line.heights]))


def test_lanes_cross_on_two_levels_that_ramps_join(town):
    lanes = np.array([solid(line) for line in town.lines if line.class_name == "centerline"])
    gaps = []
    for first, second in lanes[shapely.STRtree(lanes).query(lanes, "crosses").T]:
        place = shapely.get_parts(first & second)[0].centroid
        gaps.append(abs(np.subtract(*(lane.interpolate(lane.project(place)).z for lane in (first, second)))))
    assert set(np.round(np.array(gaps) / 6.5, 1)) == {0, 1}
    starts, ends = (KDTree([lane.coords[at] for lane in lanes]) for at in (0, -1))
    flat = KDTree(starts.data[:, :2]).query(ends.data[:, :2])[0] < 0.01
    assert (starts.query(ends.data[flat])[0] < 0.05).all()
    for line in town.lines:
        assert (np.abs(np.diff(line.heights)) < 0.15 * np.hypot(*np.diff(line.points, axis=0).T) + 0.01).all()


def test_dividers_are_painted_and_lanes_end_at_stop_lines(town):
    paint = {(line.marking, line.colour) for line in town.lines if line.class_name == "divider"}
    assert {("dashed", "white"), ("solid", "white")} <= paint
    assert (None, None) not in paint
    ends = shapely.multipoints([lane[-1] for lane in town.curves("centerline")])
    stops = [shapely.LineString(points) for points in town.curves("stop_line")]
    assert np.mean(shapely.distance(ends, stops) < 0.05) > 0.8


def test_the_fleet_reports_its_own_level_with_a_height_error_for_each_drive(town):
    samples = [shapely.get_coordinates(solid(line).segmentize(0.2), include_z=True) for line in town.lines]
    tree, owner = KDTree(np.concatenate(samples)), np.repeat(town.lines, [len(one) for one in samples])
    exact, off = (
        simulate_fleet(town, drives=8, config=FLAWLESS | {"simulation.exact_share": share})
        for share in (1.0, 0.0)
    )
    errors = np.array([(a.heights - b.heights)[[0, -1]] for a, b in zip(exact, off, strict=True)])
    np.testing.assert_allclose(errors[:, 0], errors[:, 1])
    assert 1 < errors.std() < 4
    right = []
    for drive in exact:
        assert np.abs(drive.point_heights).max() < 4
        middle = drive.offsets[:-1] + 10
        xy = to_world(drive.points[middle], drive.poses[drive.frame_of])
        gap, nearest = tree.query(np.c_[xy, drive.point_heights[middle] + drive.heights[drive.frame_of]])
        assert np.median(gap) < 0.15
        if drive.markings is not None:
            said = zip(drive.markings, drive.colours, owner[nearest], strict=True)
            right += [(MARKINGS[m], COLOURS[c]) == (line.marking, line.colour) for m, c, line in said if m]
    assert np.mean(right) > 0.97
