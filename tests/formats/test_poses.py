import numpy as np
import pyproj
import pytest

from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.drives.reader import read_drives, read_located_drives

pytestmark = pytest.mark.filterwarnings("error")


def test_poses_keyed_by_time_are_interpolated_across_the_wrap_of_yaw(scene):
    records = [{"drive": "a", "time": time, "detections": []} for time in (10.25, 11.0, 13.0, 99.0)]
    poses = scene.csv(time=[10, 11, 20], x=[0, -8, -80], y=[0, 0, 0], yaw=[np.pi - 0.1, 0.1 - np.pi, np.pi])
    with pytest.warns(CsmapWarning, match="2 of 4 frames have no pose"):
        (drive,) = read_drives(scene.drive_file(records), poses=poses)
    np.testing.assert_allclose(drive.poses, [[-2, 0, np.pi - 0.05], [-8, 0, 0.1 - np.pi]])


@pytest.mark.parametrize("divisor", [1, 1e3, 1e6, 1e9])
def test_timestamp_tokens_meet_times_in_any_unit(scene, divisor):
    poses = scene.csv(timestamp=[f"{ns / divisor:f}" for ns in scene.nanos], **scene.xy, yaw=scene.yaws)
    assert scene.error(*read_drives(scene.submission(av2=True), poses=poses)) < 1e-6


@pytest.mark.parametrize("crs", [None, "EPSG:32635"])
def test_geographic_poses_with_a_compass_heading(scene, crs):
    """In Tartu, far enough from its zone's meridian that grid north is not true north."""
    ground = pyproj.Proj(proj="aeqd", lat_0=58.38, lon_0=24.5, datum="WGS84")
    centre = scene.positions[0, :2]
    lon, lat = ground(*(scene.positions[:, :2] - centre).T, inverse=True)
    poses = scene.csv(token=scene.tokens, Latitude=lat, Longitude=lon, Heading=90 - np.degrees(scene.yaws))
    (drive,), georeference = read_located_drives(scene.hdmapnet(), poses=poses, crs=crs)
    assert georeference.geographic
    assert (
        scene.error(drive, lambda xy: np.column_stack(ground(*georeference.to_lonlat(xy).T)) + centre) < 0.01
    )


def test_heading_conventions(scene):
    def read(**column):
        return read_drives(scene.hdmapnet(), poses=scene.csv(token=scene.tokens, **scene.xy, **column))[0]

    degrees = np.degrees(scene.yaws)
    assert scene.error(read(yaw_deg=degrees)) < 1e-6
    assert scene.error(read(bearing=(90 - degrees) % 360)) < 1e-6
    with pytest.warns(CsmapWarning, match="--yaw degrees"):
        assert scene.error(read(yaw=degrees)) < 1e-6
    with pytest.warns(CsmapWarning, match="--yaw compass"):
        assert scene.error(read(heading=(90 - degrees) % 360)) < 1e-6
    with pytest.warns(CsmapWarning, match="do not point the way"):
        read(yaw=scene.yaws - np.pi / 2)
    with pytest.raises(CsmapError, match="need a column yaw"):
        read()
    scene.positions[:] = 0
    with pytest.raises(CsmapError, match="too large for radians"):
        read(yaw=degrees)


def test_frames_follow_the_order_of_poses_that_have_no_times(scene):
    poses = scene.csv(token=scene.tokens, **scene.xy, yaw=scene.yaws)
    (drive,) = read_drives(scene.maptr(), poses=poses, config={"files.sensor_offset": (0, 0)})
    np.testing.assert_allclose(drive.poses[:, 2], scene.yaws)


def test_a_token_with_two_poses_is_refused(scene):
    poses = scene.csv(token=[scene.tokens[0]] * 5, **scene.xy, yaw=scene.yaws)
    with pytest.raises(CsmapError, match="two different poses"):
        read_drives(scene.hdmapnet(), poses=poses)


def test_incomplete_nuscenes_tables_name_the_missing_one(scene):
    tables = scene.nuscenes()
    (tables / "v1.0-mini" / "ego_pose.json").unlink()
    with pytest.raises(CsmapError, match=r"ego_pose\.json"):
        read_drives(scene.maptr(), poses=tables)


def test_a_receiver_at_one_hertz_may_be_a_little_late(scene):
    poses = scene.csv(time=[0, 1.04, 2], x=[0, 10.4, 20], y=[0, 0, 0], yaw=[0, 0, 0])
    (drive,) = read_drives(scene.drive_file([{"time": 0.5, "detections": []}]), poses=poses)
    np.testing.assert_allclose(drive.poses, [[5, 0, 0]])


def test_poses_are_interpolated_across_a_lost_fix(scene):
    poses = scene.csv(time=[0, 0.5, 1], lat=[50, 0, 50.0001], lon=[8, 0, 8], bearing=[0, 0, 0])
    with pytest.warns(CsmapWarning, match="1 fix.* at 0,0"):
        (drive,) = read_drives(scene.drive_file([{"time": 0.25, "detections": []}]), poses=poses)
    np.testing.assert_allclose(drive.poses[0, :2], [0, 11.123 / 4], atol=1e-3)


def test_a_refusal_shows_that_the_clocks_differ(scene):
    poses = scene.csv(time=[0, 1], x=[0, 10], y=[0, 0], yaw=[0, 0])
    with pytest.raises(CsmapError, match=r"a at 3600\.0 s.* from 0\.0 to 1\.0 s"):
        read_drives(scene.drive_file([{"drive": "a", "time": 3600, "detections": []}]), poses=poses)
