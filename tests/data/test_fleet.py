import numpy as np
import pytest
import shapely

from csmap_jax.data.fleet import redetect, simulate_fleet
from csmap_jax.data.town import generate_town
from csmap_jax.errors import CsmapError
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.geojson import read_map
from csmap_jax.geometry.poses import footprints, to_world
from csmap_jax.records import MapLine, VectorMap
from experiments.simulator_noise import measure_noise

FAULTS = ("pose_error", "heading_error", "detector.error", "detector.miss_rate", "detector.false_rate")
FLAWLESS = {f"simulation.{name}": 0.0 for name in FAULTS}


@pytest.fixture(scope="module")
def town():
    return generate_town(1, 300)


def test_a_flawless_detector_reports_the_kerbs_in_view(town):
    kerbs = shapely.MultiLineString(town.curves("boundary"))
    true_length = found_length = 0
    for drive in simulate_fleet(town, drives=4, config=FLAWLESS):
        true_length += shapely.length(
            kerbs.intersection(shapely.polygons(footprints(drive.poses, drive.ranges)))
        ).sum()
        for index in np.flatnonzero(drive.classes == 2):
            points = to_world(drive.curve(index), drive.poses[drive.frame_of[index]])
            assert shapely.distance(kerbs, shapely.points(points)).max() < 0.25
            found_length += shapely.LineString(points).length
    assert 0.7 < found_length / true_length <= 1


def test_a_ring_is_not_broken_at_its_seam():
    angles = np.linspace(0, 2 * np.pi, 100)
    ring = np.round(10 * np.column_stack([np.cos(angles), np.sin(angles)]), 6)
    lane = MapLine("centerline", np.array([[20.0, -3.0], [20.0, 3.0]]))
    (drive,) = simulate_fleet(
        VectorMap((MapLine("boundary", ring), lane)),
        drives=1,
        config=FLAWLESS | {"simulation.closed_share": 0},
    )
    assert list(drive.frame_of) == list(range(len(drive.times)))
    assert np.ptp(drive.curve(0)[:, 0]) > 8


def test_vehicles_follow_the_lanes_forwards(town):
    lanes = shapely.MultiLineString(town.curves("centerline"))
    for drive in simulate_fleet(town, drives=10):
        assert shapely.distance(lanes, shapely.points(drive.poses[:, :2])).max() < 1.2
        steps = np.diff(drive.poses[:, :2], axis=0) @ [1, 1j]
        assert np.all(np.abs(np.angle(steps * np.exp(-1j * drive.poses[1:, 2])))[np.abs(steps) > 1] < 0.8)
        assert np.all(np.diff(drive.frame_of) >= 0)
        assert np.all(np.abs(drive.points) <= [30, 15])


def test_closed_streets_stay_undriven_however_large_the_fleet(town):
    streets = [shapely.LineString(lane) for lane in town.curves("centerline")]
    middles = [street.interpolate(0.5, normalized=True) for street in streets if street.length > 40]

    def undriven(share):
        fleet = simulate_fleet(town, drives=60, config={"simulation.closed_share": share})
        poses = shapely.multipoints(np.concatenate([drive.poses[:, :2] for drive in fleet]))
        return np.mean(shapely.distance(poses, middles) > 8)

    assert undriven(0.5) > undriven(0.0) + 0.2


def test_a_larger_fleet_begins_with_the_smaller_one(town):
    small, large, other = (
        simulate_fleet(town, seed, drives=count) for seed, count in [(3, 2), (3, 4), (4, 2)]
    )
    np.testing.assert_array_equal(small[1].points, large[1].points)
    assert not np.array_equal(small[1].points, other[1].points)


@pytest.mark.parametrize("setting", [{"drives": 0}, {"closed_share": 2}, {"detector.drive_share": 0.9}])
def test_settings_out_of_range_are_named(town, setting):
    with pytest.raises(CsmapError, match=next(iter(setting))):
        simulate_fleet(town, config={"simulation": setting})


def test_a_map_without_lanes_is_refused(town):
    with pytest.raises(CsmapError, match="no centerlines"):
        simulate_fleet(VectorMap(town.lines[:3]))


@pytest.mark.slow
def test_the_noise_matches_a_real_detectors(shared):
    areas = sorted((shared / "data/nuscenes/train").iterdir())
    cases = [(read_drives([area / "drives"]), read_map(area / "truth.geojson")) for area in areas]
    real = measure_noise(cases)
    simulated = measure_noise([(redetect(truth, drives), truth) for drives, truth in cases])
    for name, value in real.items():
        assert simulated[name] == pytest.approx(value, rel=0.4 if name == "boundary per frame" else 0.2), name
