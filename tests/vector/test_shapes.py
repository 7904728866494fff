"""Known shapes, seen with noise, come out whole and in the right place."""

import numpy as np
import pytest
import shapely

from csmap_jax.config import default_config, paper_config
from csmap_jax.errors import CsmapWarning
from csmap_jax.geometry import polyline
from csmap_jax.geometry.smoothing import smooth
from csmap_jax.vector.mapping import grid_map, vector_map

ROUTE = [(-30, 0), (30, 0)]


def arc(centre, radius, start, stop):
    angles = np.radians(np.linspace(start, stop, 60))
    return (np.array(centre) + radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)).round(9).tolist()


def hausdorff(found, truth):
    return shapely.hausdorff_distance(
        *(shapely.MultiLineString(list(x)).segmentize(0.2) for x in (found, truth))
    )


def box(x0, y0, x1, y1):
    return [(x0, y0), (x1, y0), (x1, y1), (x0, y1), (x0, y0)]


SHAPES = {
    "straight": [(-20, -3), (20, 4)],
    "diagonal": [(-10, -10), (10, 10)],
    "right angle": [(-20, 3), (5, 3), (5, 13)],
    "acute corner": [(-20, -6), (10, -6), (2, 8)],
    "steps": [(-25, 3), (-10, 3), (-10, 9), (4, 9), (4, 3), (25, 3)],
    "wide U-turn": [(-20, -5), *arc((10, 0), 5, -90, 90), (-20, 5)],
    "median's nose": [(-20, -1), *arc((10, 0), 1, -90, 90), (-20, 1)],
    "roundabout": arc((0, 0), 11, 0, 360),
    "small island": arc((3, 5), 2, 0, 360),
    "square island": box(-8, 3, 8, 11),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_shape_becomes_one_line(name, drive_of, frames_along):
    truth = np.array(SHAPES[name], float)
    (line,) = vector_map([drive_of(frames_along(ROUTE, [("boundary", truth)]))], default_config()).lines
    assert hausdorff([line.points], [truth]) < 0.45
    assert polyline.length(line.points) == pytest.approx(polyline.length(truth), abs=1.0)
    assert (line.points[0] == line.points[-1]).all() == (truth[0] == truth[-1]).all()


def test_a_long_kerb_stays_one_smooth_line(drive_of, frames_along):
    x = np.linspace(0, 600, 400)
    truth = np.stack([x, 25 * np.sin(x / 40)], axis=1)
    drive = drive_of(frames_along(truth - [0, 4], [("boundary", truth)]))
    (line,) = vector_map([drive], default_config()).lines
    assert hausdorff([line.points], [truth]) < 0.45
    steps = np.diff(polyline.resample(line.points, 2.0), axis=0)
    turning = np.abs(np.diff(np.arctan2(steps[:, 1], steps[:, 0]))).sum()
    true_turning = np.abs(np.diff(np.arctan(25 / 40 * np.cos(x / 40)))).sum()
    assert turning < 1.2 * true_turning


def test_a_flattened_bend_gets_its_radius_back():
    # A Gaussian blur along a circle multiplies its radius by exp(-sigma^2 / 2 radius^2). Here sigma is 1 m.
    blurred = polyline.resample(np.array(arc((0, 0), 4 * np.exp(-1 / 32), 0, 360)), 0.5)
    assert np.hypot(*smooth(blurred).T) == pytest.approx(4, abs=0.06)


def test_a_fork_keeps_both_branches_and_doubles_neither(drive_of, frames_along):
    truth = [[(-25, 0), (25, 0)], [(-5, 0), (25, 9)]]
    found = vector_map([drive_of(frames_along(ROUTE, [("divider", x) for x in truth]))], default_config())
    curves = found.curves("divider")
    assert len(curves) == 2
    assert hausdorff(curves, truth) < 0.8
    assert sum(map(polyline.length, curves)) < shapely.MultiLineString(truth).length + 1


def test_lines_that_cross_go_straight_through(drive_of, frames_along):
    truth = [[(-20, 0), (20, 0)], [(0, -12), (0, 12)]]
    found = vector_map([drive_of(frames_along(ROUTE, [("divider", x) for x in truth]))], default_config())
    curves = sorted(found.curves("divider"), key=polyline.length, reverse=True)
    assert [hausdorff([a], [b]) < 0.45 for a, b in zip(curves, truth, strict=True)] == [True, True]


def test_touching_crossings_are_separate_rings(drive_of, frames_along):
    truth = [box(-10, -6, -6, 6), box(6, -6, 10, 6), box(-6, 6, 6, 10), box(-6, -10, 6, -6)]
    drive = drive_of(frames_along(ROUTE, [("ped_crossing", x) for x in truth], noise=0.3))
    rings = vector_map([drive], default_config()).curves("ped_crossing")
    assert [len(ring) for ring in rings] == [5] * 4
    assert all((ring[0] == ring[-1]).all() for ring in rings)
    assert hausdorff(rings, truth) < 0.4


def test_a_bent_crossing_keeps_its_shape(drive_of, frames_along):
    truth = [(-8, -8), (8, -8), (8, 8), (4, 8), (4, -4), (-8, -4), (-8, -8)]
    drive = drive_of(frames_along(ROUTE, [("ped_crossing", truth)]))
    (ring,) = vector_map([drive], default_config()).curves("ped_crossing")
    assert (ring[0] == ring[-1]).all()
    assert hausdorff([ring], [truth]) < 0.45


def test_crossings_drawn_as_open_lines_are_kept(drive_of, frames_along):
    truth = [[(0, -7), (0, 7)], [(4, -7), (4, 7)]]
    drive = drive_of(frames_along(ROUTE, [("ped_crossing", x) for x in truth]))
    assert hausdorff(vector_map([drive], default_config()).curves("ped_crossing"), truth) < 0.45


def test_a_sliver_of_an_outline_is_not_an_open_crossing(drive_of, frames_along):
    drive = drive_of(frames_along(ROUTE, [("ped_crossing", box(0, 5, 9, 5.3))]))
    with pytest.warns(CsmapWarning, match="only 0% of the detections"):
        assert vector_map([drive], default_config()).lines == ()


def test_the_wrong_part_of_a_detection_is_clipped_off(drive_of, frames_along):
    truth = np.array([(-25.0, 3), (25, 3)])
    frames = frames_along(ROUTE, [("divider", truth)])
    for pose, detections in frames[8:13:2]:
        detections[:] = [("divider", np.array([(-25, 3), (0, 3), (12, 12)]) - pose[:2])]
    (line,) = vector_map([drive_of(frames)], default_config()).lines
    assert hausdorff([line.points], [truth]) < 0.45


@pytest.mark.parametrize(("seen_together", "count"), [(False, 1), (True, 2)])
def test_close_lines_are_two_only_if_frames_saw_both(seen_together, count, drive_of, frames_along):
    lines = [("divider", [(-20, y), (20, y)]) for y in (2, 3.7)]
    views = [lines] * 3 if seen_together else [lines[:1], lines[:1], lines[1:]]
    drives = [drive_of(frames_along(ROUTE, view, 0.05, seed), str(seed)) for seed, view in enumerate(views)]
    curves = vector_map(drives, default_config()).curves("divider")
    assert len(curves) == count
    assert hausdorff(curves, [points for _, points in lines[:count]]) < 0.45


def test_support_is_reported_line_by_line(drive_of, frames_along):
    always, sometimes = ("divider", [(-20, -3), (20, -3)]), ("divider", [(-20, 3), (20, 3)])
    drives = [
        drive_of(frames_along(ROUTE, [always, sometimes][: 1 + (seed < 2)], 0.05, seed), name=str(seed))
        for seed in range(4)
    ]
    low, high = sorted(vector_map(drives, default_config()).lines, key=lambda line: line.confidence)
    assert (low.drives, high.drives) == (2, 4)
    assert (low.confidence, high.confidence) == pytest.approx((0.5, 1.0), abs=0.08)


@pytest.mark.parametrize(("method", "config"), [(vector_map, paper_config), (grid_map, default_config)])
def test_plain_votes_need_a_third_of_the_frames(method, config, drive_of, frames_along):
    lines = [("divider", [(-20, y), (20, y + 1)]) for y in (-6, 0, 6)]
    drives = [
        drive_of(frames_along(ROUTE, lines[:count], 0.02, seed), name=str(seed))
        for seed, count in enumerate([3, 2, 2, 1, 1])
    ]
    curves = method(drives, config()).curves("divider")
    assert len(curves) == 2
    assert hausdorff(curves, [points for _, points in lines[:2]]) < 0.6


def test_a_line_lies_at_the_mean_of_its_detections_and_not_at_their_mode(drive_of, frames_along):
    views = [[("divider", [(-20, y), (20, y)])] for y in (0, 0, 0.9)]
    drives = [drive_of(frames_along([(-30, 0.45), (30, 0.45)], x, 0.0), str(n)) for n, x in enumerate(views)]
    (line,) = vector_map(drives, default_config()).lines
    assert line.points[:, 1] == pytest.approx(0.3, abs=0.08)  # The mode is at 0.07.


@pytest.mark.parametrize(("noise", "least", "most"), [(0.0, 5.95, 6.05), (0.5, 6.15, 6.6)])
def test_a_crossing_moves_to_the_kerb_only_within_its_scatter(noise, least, most, drive_of, frames_along):
    crossing = frames_along(ROUTE, [("ped_crossing", box(-2, -6, 2, 6))], noise)
    kerb = frames_along(ROUTE, [("boundary", [(-20, 6.6), (20, 6.6)])], 0.0)
    frames = [(pose, [*ours, *theirs]) for (pose, ours), (_, theirs) in zip(crossing, kerb, strict=True)]
    (ring,) = vector_map([drive_of(frames)], default_config()).curves("ped_crossing")
    assert least < np.sort(ring[:4, 1])[2:].mean() < most
