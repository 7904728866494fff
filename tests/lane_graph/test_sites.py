"""Ramps, lane drops, roundabouts, circuits, strays and noisy receivers."""

import warnings

import numpy as np
import pytest
import shapely
from scipy.ndimage import gaussian_filter1d

from csmap_jax.config import load_settings
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.data.traffic_junctions import generate_junction
from csmap_jax.errors import CsmapWarning
from csmap_jax.evaluation.lane_metrics import lane_metrics
from csmap_jax.geometry.polyline import length, resample
from csmap_jax.lane_graph.tracks_only import find_centerlines
from csmap_jax.records import Track

TWO_WAY = [[(0, -1.75), (150, -1.75)], [(150, 1.75), (0, 1.75)]]


def traffic(paths, each=1, error=0.2, seed=0):
    """Tracks with a smooth position error of `error` metres on each axis."""
    rng, tracks = np.random.default_rng(seed), []
    for path in paths * each:
        xy = resample(np.array(path, float), 1.0)
        drift = gaussian_filter1d(rng.normal(size=(len(xy) + 600, 2)), 60, axis=0)[300:-300]
        tracks.append(Track(str(len(tracks)), xy + error * np.sqrt(120 * np.sqrt(np.pi)) * drift))
    return tracks


def find(tracks, roi=None, **overrides):
    """Any warning that a test does not expect is an error."""
    settings = load_settings({f"lanes.{name.replace('__', '.')}": v for name, v in overrides.items()})
    with warnings.catch_warnings(action="error", category=CsmapWarning):
        return find_centerlines(tracks, settings, roi).lines


def shift(total, before, after, start):
    return [(0, before), (start, before), (start + 50, after), (total, after)]


def arc(centre, radius, start, stop):
    angles = np.radians(np.linspace(start, stop, 60))
    return centre + radius * np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def ends(lines):
    return np.array(sorted([line.points[0, 1], line.points[-1, 1]] for line in lines))


@pytest.mark.parametrize(("through", "ramp"), [(20, 12), (60, 5)], ids=["busy", "rare"])
@pytest.mark.parametrize("sign", [1, -1], ids=["on-ramp", "off-ramp"])
def test_a_ramp_beside_two_lanes_is_a_route(through, ramp, sign):
    lanes = [[(0, y), (160, y)] for y in (0, 3.5)] * through
    ramps = [shift(160, -3, 0, start) for start in np.linspace(20, 50, ramp)]
    lines = find(traffic([path[::sign] for path in lanes + ramps]))
    np.testing.assert_allclose(ends(lines), sorted([[-3, 0][::sign], [0, 0], [3.5, 3.5]]), atol=0.3)
    (own,) = [line for line in lines if line.points[:, 1].min() < -2]
    assert own.properties["support"] == ramp and own.properties["feasible"]


def test_a_through_lane_between_a_ramp_and_many_lane_changes_is_kept():
    paths = [[(0, 0), (160, 0)]] * 14 + [[(0, 3.5), (160, 3.5)]] * 14
    paths += [shift(160, 0, 3.5, 60)] * 10 + [shift(160, -3.5, 0, 60)] * 10
    np.testing.assert_allclose(ends(find(traffic(paths))), [[-3.5, 0], [0, 0], [3.5, 3.5]], atol=0.3)


@pytest.mark.parametrize("first_merge", [110, 150, 190])
def test_a_dropped_lane_leads_on_wherever_it_ends(first_merge):
    paths = [[(0, y), (400, y)] for y in (0, 3.5)] * 12
    paths += [shift(400, -3.5, 0, start) for start in first_merge + np.linspace(0, 110, 12)]
    lines = find(traffic(paths))
    assert sum(line.points[0, 0] < 2 for line in lines) == 3
    for line in lines:
        assert line.properties["feasible"] and bool(line.properties["successors"]) == (
            line.points[-1, 0] < 398
        )
        for successor in line.properties["successors"]:
            np.testing.assert_allclose(lines[successor].points[0], line.points[-1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["two-lane-roundabout", "crossroads", "merge", "lane-drop"])
def test_without_a_roi_routes_run_from_arm_to_arm(kind):
    site = generate_junction(1, kind)
    tracks = simulate_tracks(site, 1, 250 if len(site.lines) > 3 else 100, fault_share=0)
    with warnings.catch_warnings(action="ignore"):
        found = find_centerlines(tracks, load_settings())
    assert lane_metrics(found, site)["all"]["2m"]["f1"] >= 90
    tips = shapely.multipoints([route[end] for route in site.curves("centerline") for end in (0, -1)])
    assert max(tips.distance(shapely.Point(x.points[end])) for x in found.lines for end in (0, -1)) < 6


@pytest.mark.parametrize(
    "stray",
    [
        [(0, -1.75), (30, -1.75), (40, -12), (40, -30), (80, -35), (60, -60)],
        shift(150, -1.75, 25, 50),
        shift(150, 25, -1.75, 50),
        [(0, -1.75), (20, -1.75), (45, -20), (100, -20), (125, -1.75), (150, -1.75)],
    ],
    ids=["car park", "slides off", "slides on", "detour"],
)
def test_a_stray_makes_no_lane_and_no_fork(stray):
    with pytest.warns(CsmapWarning, match="beside a busy road that only one vehicle drove"):
        lines = find_centerlines(traffic(TWO_WAY * 15 + [stray]), load_settings()).lines
    assert [round(length(line.points), -1) for line in lines] == [150, 150]
    assert max(np.abs(line.points[:, 1]).max() for line in lines) < 2.5


@pytest.mark.parametrize(("each", "far"), [(2, 60), (15, 300)])
def test_a_road_driven_once_is_kept_in_sparse_traffic_or_if_it_is_long(each, far):
    tracks = traffic(TWO_WAY * each + [[(0, -1.75), (60, -1.75), (70, -12), (70, -far)]])
    assert min(x.points[-1, 1] for x in find(tracks)) < 5 - far


@pytest.mark.parametrize("starts", [[0], [0, 45, 70]], ids=["one car", "three cars"])
def test_laps_give_one_closed_loop(starts):
    oval = np.vstack([arc([40, 0], 25, -90, 90), arc([-40, 0], 25, 90, 270)])
    (line,) = find(
        traffic([np.tile(np.roll(oval, start, axis=0), (12 // len(starts), 1)) for start in starts])
    )
    assert line.properties["successors"] == [0] and 11 <= line.properties["support"] <= 15
    np.testing.assert_allclose(line.points[0], line.points[-1], atol=1e-6)
    assert shapely.hausdorff_distance(shapely.LineString(line.points), shapely.LinearRing(oval)) < 0.5


@pytest.mark.parametrize("error", [1.8, 3.0])
def test_noisy_receivers_get_a_warning_and_one_line_each_way(error):
    with pytest.warns(CsmapWarning, match="too noisy to show lanes"):
        lines = find_centerlines(traffic(TWO_WAY, 40, error), load_settings()).lines
    np.testing.assert_allclose(sorted(line.points[:, 1].mean() for line in lines), [-1.75, 1.75], atol=1)
    assert all(line.confidence <= 0.5 and not line.properties["lane_level"] for line in lines)


def test_narrow_lanes_under_moderate_noise_are_still_resolved():
    lines = find(traffic([[(0, y), (150, y)] for y in (0, 3, 6)], 25, error=0.5))
    np.testing.assert_allclose(ends(lines).mean(axis=1), [0, 3, 6], atol=0.4)
