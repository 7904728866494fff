"""Lines get their heights, and roads on different levels stay apart."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

from csmap_jax.config import Settings
from csmap_jax.geometry import polyline
from csmap_jax.vector.mapping import grid_map, vector_map
from tests.vector.roads import drive_along, road

HILL = [(0, 0, 100), (50, 0, 106), (60, 0, 106.6), (70, 0, 106.6), (120, 0, 103)]
GROUND = [(-180, 0, 0), (80, 0, 0)]
BRIDGE = [(0, -170, 0), (0, -30, 7), (0, 30, 7), (0, 170, 0)]
DECK = [(-180, -10, 0), (-150, -10, 0), (-50, -10, 7), (0, -0.6, 7), (80, -0.6, 7)]


def errors(found, lines):
    """How far each point of the map lies from the truth in space, and each true point from the map."""
    ours = np.concatenate([polyline.resample(line.xyz, 0.1) for line in found.lines])
    true = np.concatenate([polyline.resample(line[1], 0.1) for line in lines])
    return KDTree(true).query(ours)[0], KDTree(ours).query(true)[0]


@pytest.mark.parametrize("method", [vector_map, grid_map])
def test_heights_that_worsen_with_range_give_the_hill(method):
    drives = [drive_along(HILL[::way], road(HILL), str(way), mount=1 + way, z_noise=0.05) for way in (1, -1)]
    found = method(drives, Settings())
    assert len(found.lines) == 3
    assert np.quantile(errors(found, road(HILL))[0], 0.95) < 0.3


def test_flat_points_take_the_height_of_the_poses_and_flat_poses_give_the_same_map_in_plan():
    drive = drive_along(HILL, road(HILL), "a")
    found = vector_map([replace(drive, point_heights=None)], Settings())
    assert np.quantile(errors(found, road(HILL))[0], 0.95) < 0.2
    for heights in (None, np.full(len(drive.times), np.nan)):
        flat = vector_map([replace(drive, heights=heights)], Settings())
        for ours, theirs in zip(flat.lines, found.lines, strict=True):
            assert ours.heights is None
            assert polyline.length(ours.points) == pytest.approx(polyline.length(theirs.points))


@pytest.mark.parametrize(("upper", "sight"), [(BRIDGE, 3.5), (DECK, 3.5), (DECK, 20)])
def test_a_road_above_another_is_mapped_whole_and_once(upper, sight):
    lines = road(GROUND, marking="dashed") + road(upper, marking="solid")
    routes = [GROUND] * 4 + [upper]
    found = vector_map(
        [drive_along(x, lines, str(n), sight=sight, stride=8) for n, x in enumerate(routes)], Settings()
    )
    wrong, missed = errors(found, lines)
    assert np.mean(wrong < 0.5) > 0.98 and np.mean(missed < 0.5) > 0.97
    length = sum(polyline.length(line.points) for line in found.lines)
    assert length < 1.01 * sum(polyline.length(line[1]) for line in lines)
    dividers = [(line.marking, round(line.heights.max())) for line in found.lines if line.marking]
    assert sorted(dividers) == [("dashed", 0), ("solid", 7)]


@pytest.mark.parametrize(("sight", "z_noise"), [(1.0, 0.0), (20, 0.03)])
def test_a_ramp_keeps_its_own_kerb_down_to_its_foot(sight, z_noise):
    ramp = [(-140, -7.3, 0), (-40, -7.3, 7), (80, -7.3, 7)]  # Its kerb is 0.3 m from the road's in plan.
    lines, routes = road(GROUND) + road(ramp), [GROUND] * 3 + [ramp] * 2
    drives = [
        drive_along(x, lines, str(n), sight=sight, z_noise=z_noise, stride=8) for n, x in enumerate(routes)
    ]
    found = vector_map(drives, Settings())
    wrong, missed = errors(found, lines)
    assert len(found.lines) == 6 and wrong.max() < 0.5 and missed.max() < 0.9


def test_a_crossing_on_a_slope_stays_a_closed_quadrilateral():
    ring = np.array([(20, -3, 102.4), (24, -3, 102.88), (24, 3, 102.88), (20, 3, 102.4), (20, -3, 102.4)])
    lines = [*road(HILL), ("ped_crossing", polyline.densify(ring, 1.0), None, None)]
    found = vector_map([drive_along(HILL, lines, "a")], Settings())
    (crossing,) = [line for line in found.lines if line.class_name == "ped_crossing"]
    assert len(crossing.points) == 5 and crossing.heights[0] == crossing.heights[-1]
    np.testing.assert_allclose(crossing.heights, 100 + 0.12 * crossing.points[:, 0], atol=0.2)


@pytest.mark.parametrize(("height", "above"), [(1.2, False), (2.0, True), (3.0, True)])
def test_the_top_and_the_foot_of_a_wall_stay_two_lines(height, above):
    low, high = [(-40, 0, 0), (40, 0, 0)], [(-40, -7.4, height), (40, -7.4, height)]
    lines = road(low) + (road(high) if above else road(high)[1:2])
    routes = [low, low[::-1], high][: 2 + above]
    drives = [drive_along(x, lines, str(n), sight=20, z_noise=0.02) for n, x in enumerate(routes)]
    found = vector_map(drives, Settings())
    wrong, missed = errors(found, lines)
    assert len(found.lines) == len(lines) and wrong.max() < 0.4 and missed.max() < 0.6
    assert found.schema == drives[0].schema


def test_the_top_of_a_wall_goes_on_where_it_leaves_the_foot():
    top = polyline.resample(np.array([(-40, -3.9, 2), (0, -3.9, 2), (40, -12, 2)], float), 1.0)
    lines = [*road(route := [(-40, 0, 0), (40, 0, 0)]), ("boundary", top, None, None)]
    found = vector_map([drive_along(route, lines, name) for name in "ab"], Settings())
    wrong, missed = errors(found, lines)
    assert len(found.lines) == 4 and wrong.max() < 0.5 and missed.max() < 0.6


def test_noisy_heights_of_doubled_detections_make_no_wall():
    lines = road(route := [(-60, 0, 0), (60, 0, 0)])
    found = vector_map([drive_along(route, lines * 2, name, z_noise=0.08) for name in "ab"], Settings())
    assert len(found.lines) == 3
