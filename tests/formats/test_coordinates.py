"""Units, handedness, projections and the checks on poses and detections."""

import numpy as np
import pyproj
import pytest

from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.drives.reader import read_drives, read_located_drives
from csmap_jax.formats.georeference import Georeference, Place
from csmap_jax.formats.tracks.reader import read_tracks

pytestmark = pytest.mark.filterwarnings("error")

UNREAL = {"files": {"units": "cm", "handedness": "left"}}


def test_a_left_handed_drive_file_in_centimetres(scene):
    records = scene.records()
    for record in records:
        x, y, yaw = record["pose"].values()
        record |= {"pose": {"x": 100 * x, "y": -100 * y, "yaw": -yaw, "sigma": 50}}
        record["range"] = [-3000, 3000, -1000, 2000]
        for detection in record["detections"]:
            detection["points"] = (np.array(detection["points"]) * [100, -100]).tolist()
    (drive,) = read_drives(scene.drive_file(records), config=UNREAL)
    assert scene.error(drive) < 1e-9
    assert (drive.ranges[0].tolist(), drive.sigmas[0]) == ([-30, 30, -20, 10], 0.5)


@pytest.mark.parametrize("heading", ["yaw", "quaternion"])
def test_left_handed_poses_leave_a_detectors_own_axes_alone(scene, heading):
    half, zeros = -scene.yaws / 2, np.zeros(5)
    turn = {"qw": np.cos(half), "qx": zeros, "qy": zeros, "qz": np.sin(half)}
    position = {"x": 100 * scene.xy["x"], "y": -100 * scene.xy["y"]}
    poses = scene.csv(token=scene.tokens, **position, **({"yaw": 2 * half} if heading == "yaw" else turn))
    assert scene.error(*read_drives(scene.hdmapnet(), poses=poses, config=UNREAL)) < 1e-9
    with pytest.warns(CsmapWarning, match="no time"):
        np.testing.assert_allclose(read_tracks(poses, config=UNREAL)[0][0].xy, scene.positions[:, :2])


def test_web_mercator_becomes_ground_metres(scene):
    ground = pyproj.Proj(proj="aeqd", lat_0=60, lon_0=10.7, datum="WGS84")
    to_mercator = pyproj.Transformer.from_crs(ground.crs, "EPSG:3857", always_xy=True).transform
    records = scene.records()
    for record in records:
        record["pose"]["x"], record["pose"]["y"] = to_mercator(record["pose"]["x"], record["pose"]["y"])
    path = scene.drive_file(records)
    with pytest.warns(CsmapWarning, match=r"scale of 2\.00.*EPSG:32632"):
        (drive,), utm = read_located_drives(path, crs="EPSG:3857")
    assert scene.error(drive, lambda xy: np.column_stack(ground(*utm.to_lonlat(xy).T))) < 0.04
    x, y = to_mercator(*scene.positions[:, :2].T)
    scene.csv(time=scene.seconds, x=x, y=y, city=[scene.city] * 5)
    with pytest.warns(CsmapWarning, match="scale of"):
        tracks, georeference = read_tracks(scene.folder, crs="EPSG:3857")
    assert georeference == utm
    np.testing.assert_allclose([track.xy for track in tracks], [drive.poses[:, :2]] * 2, rtol=0, atol=1e-6)

    mercator = Georeference.from_crs("EPSG:3857")
    assert Place().told(mercator).after(utm).told(mercator).for_reading == utm
    with pytest.raises(CsmapError, match="not true to scale"):
        Place(mercator, True, True).after(utm)


def facing_west(xy, seconds):
    poses = ({"x": x, "y": y, "yaw": np.pi} for x, y in xy)
    return [{"time": time, "pose": pose, "detections": []} for time, pose in zip(seconds, poses, strict=True)]


@pytest.mark.parametrize("kind", ["drift", "long drift", "jitter", "drift, then a drive"])
def test_a_parked_receiver_says_nothing_about_yaw(scene, kind):
    xy = np.outer(np.arange(40 if kind == "drift" else 600), [0, -0.04])
    if kind == "jitter":
        xy = np.random.default_rng(0).normal(0, 3, xy.shape)
    elif kind == "drift, then a drive":
        xy = np.vstack([xy, xy[-1] + np.outer(np.arange(10), [-5, 0])])
    (drive,) = read_drives(scene.drive_file(facing_west(xy, np.arange(len(xy)) / 2)))
    assert (drive.poses[:, 2] == np.pi).all()


def test_a_wrong_yaw_is_noticed_at_a_high_frame_rate(scene):
    records = facing_west(np.outer(np.arange(900), [0, -0.02]), np.arange(900) / 100)
    with pytest.warns(CsmapWarning, match="--yaw compass-radians"):
        read_drives(scene.drive_file(records))


def test_random_points_are_not_line_like_but_dense_jitter_is(scene):
    rng = np.random.default_rng(0)

    def read(points):
        detections = [{"class": "divider", "points": points().tolist()} for _ in range(3)]
        return read_drives(scene.drive_file([r | {"detections": detections} for r in scene.records()]))

    read(lambda: np.linspace([-10, 2], [10, 2], 400) + rng.normal(0, 0.2, (400, 2)))
    with pytest.warns(CsmapWarning, match=r"not line-like .* zigzag"):
        read(lambda: rng.uniform([-30, -15], [30, 15], (20, 2)))
    for noise in (lambda: rng.normal(5, 0.3, (20, 2)), lambda: rng.normal(0, 1.5, (20, 2)).cumsum(axis=0)):
        with pytest.warns(CsmapWarning, match="not line-like"):
            read(noise)


def test_one_drive_of_noise_among_good_ones_is_named(scene):
    points = np.random.default_rng(0).uniform(-15, 15, (3, 20, 2)).tolist()
    noise = {"drive": "bad", "detections": [{"class": "boundary", "points": curve} for curve in points]}
    good = [record | {"drive": name} for name in "abc" for record in scene.records()]
    with pytest.warns(CsmapWarning, match=r"not line-like in drive\(s\) bad:"):
        read_drives(scene.drive_file(good + [record | noise for record in scene.records()]))


@pytest.mark.parametrize(
    ("columns", "sigmas"),
    [
        ({"sigma": [0, 1, 2, "", -1]}, [0, 1, 2, np.nan, np.nan]),
        ({"hAcc (mm)": [0, 20, 20, 20, 3000]}, np.divide([np.nan, 0.02, 0.02, 0.02, 3], 1.51)),
        ({"std_x": [1] * 5, "std_y": [7] * 5}, [5] * 5),
        ({"accuracy": ["high"] * 5, "hdop": [1] * 5}, None),
    ],
)
def test_accuracy_columns(scene, columns, sigmas):
    poses = scene.csv(token=scene.tokens, **scene.xy, yaw=scene.yaws, **columns)
    (drive,) = read_drives(scene.hdmapnet(), poses=poses)
    assert drive.sigmas is None if sigmas is None else np.allclose(drive.sigmas, sigmas, equal_nan=True)


def test_a_negative_sigma_is_refused(scene):
    records = scene.records()
    records[1]["pose"]["sigma"] = -1
    with pytest.raises(CsmapError, match="line 2: pose sigma"):
        read_drives(scene.drive_file(records))
