import json
import os
import pickle

import numpy as np
import pytest

from csmap_jax.errors import CsmapError, CsmapWarning
from csmap_jax.formats.drives.reader import read_drives

pytestmark = pytest.mark.filterwarnings("error")

LAYOUTS = {
    "drives": lambda s: (s.drive_file(), None),
    "MapTR nuScenes": lambda s: (s.maptr(), s.nuscenes()),
    "MapTR Argoverse": lambda s: (s.maptr("ego", av2=True), s.av2()),
    "MapTRv2 Argoverse 3-D": lambda s: (s.maptr("3d", av2=True), s.av2()),
    "StreamMapNet nuScenes": lambda s: (s.submission(), s.nuscenes()),
    "StreamMapNet Argoverse": lambda s: (s.submission(av2=True), s.av2()),
    "MapTracker nuScenes": lambda s: (s.submission("props", "hybrid"), s.nuscenes()),
    "MapTracker Argoverse": lambda s: (s.submission("props", av2=True), s.av2()),
    "MapTracker pickle": lambda s: (s.pickled(), None),
    "MapTracker pickle 2": lambda s: (s.pickled(protocol=2), None),
    "MapTracker pickle 4 with tables": lambda s: (s.pickled(protocol=4), s.nuscenes()),
    "HDMapNet tables": lambda s: (s.hdmapnet(), s.nuscenes()),
    "HDMapNet CSV": lambda s: (s.hdmapnet(), s.csv()),
}


def files(**settings):
    return {"files": settings}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_lands_on_the_same_world_lines(scene, layout):
    path, poses = LAYOUTS[layout](scene)
    (drive,) = read_drives(path.rename(path.with_name("renamed")), poses=poses)
    assert scene.error(drive) < 1e-4
    np.testing.assert_allclose(np.diff(drive.times), 0.5, atol=1e-5)
    np.testing.assert_allclose(drive.poses[:, 2], scene.yaws, atol=0.01)


def test_pickle_of_lists_is_read_too(scene):
    frames = scene.tracked_frames()
    for frame in frames:
        frame["vectors"] = list(frame["vectors"].reshape(3, -1, 2))
        frame["labels"], frame["scores"] = list(frame["labels"]), list(frame["scores"])
    (scene.folder / "pos_predictions_5.pkl").write_bytes(pickle.dumps(frames))
    assert scene.error(*read_drives(scene.folder)) < 1e-4


def test_pickle_cannot_run_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for content, cause in ([Payload()], "mkdir"), ([np.array([Payload()], object)], "mkdir|array of type"):
        (tmp_path / "p.pkl").write_bytes(pickle.dumps(content))
        with pytest.raises(CsmapError, match=cause):
            read_drives(tmp_path / "p.pkl")
    assert not (tmp_path / "ran").exists()


def test_cities_stay_apart(scene, make_scene):
    other = make_scene("scene-0002", "singapore-onenorth")
    expected = [("boston-seaport", "scene-0001"), ("singapore-onenorth", "scene-0002")]
    tables = scene.nuscenes([other])
    for path in (scene.maptr(others=[other]), scene.pickled(others=[other])):
        assert [(drive.city, drive.name) for drive in read_drives(path, poses=tables)] == expected
        (chosen,) = read_drives(path, poses=tables, config=files(city="Singapore OneNorth"))
        assert (chosen.city, chosen.name) == expected[1]
    with pytest.warns(CsmapWarning, match="kept apart.*--city"):
        assert len({drive.city for drive in read_drives(path)}) == 2
    assert {drive.city for drive in read_drives(path, config=files(city="here"))} == {"here"}


def test_tokens_without_a_pose_are_counted_and_named(scene, make_scene):
    other = make_scene("scene-0002", frames=2)
    with pytest.warns(CsmapWarning, match=f"2 of 7 frames have no pose.*{other.tokens[0]}"):
        (drive,) = read_drives(scene.maptr(others=[other]), poses=scene.nuscenes())
    assert scene.error(drive) < 1e-6
    with pytest.raises(CsmapError, match="2 of 2 frames have no pose"):
        read_drives(other.maptr(), poses=scene.nuscenes())
    with pytest.raises(CsmapError, match="--poses"):
        read_drives(scene.maptr())


def test_argoverse_frames_do_not_borrow_poses_from_a_log_that_overlaps_in_time(scene, make_scene):
    other = make_scene("other", start=0.2)
    with pytest.raises(CsmapError, match="no pose"):
        read_drives(scene.submission(av2=True), poses=other.av2())
    (drive,) = read_drives(scene.submission(av2=True), poses=scene.av2())
    assert (drive.name, drive.city) == (scene.name, "PIT")


@pytest.mark.parametrize(
    ("change", "flag", "settings"),
    [
        (lambda p: np.stack([-p[:, 1], p[:, 0]], 1), "--axes x-right", {"axes": "x-right"}),
        (lambda p: p / [60, 30] + 0.5, "--normalized", {"normalized": True}),
    ],
)
def test_the_flag_that_a_warning_names_puts_things_right(scene, change, flag, settings):
    path = scene.submission(change=change)
    with pytest.warns(CsmapWarning, match=flag):
        read_drives(path, poses=scene.csv())
    assert scene.error(*read_drives(path, poses=scene.csv(), config=files(**settings))) < 1e-6


def test_swapped_class_ids_get_a_warning_and_a_flag(make_scene):
    scene = make_scene(frames=12)
    path = scene.hdmapnet()
    with pytest.warns(CsmapWarning, match="swapped.*--classes"):
        read_drives(path, poses=scene.csv(), config=files(layout="streammapnet"))
    config = files(layout="streammapnet", classes="divider,ped_crossing,boundary")
    assert scene.error(*read_drives(path, poses=scene.csv(), config=config)) < 1e-6


def test_lidar_layout_with_ego_poses_in_a_csv_names_the_offset(scene):
    path = scene.submission("props", "hybrid")
    with pytest.warns(CsmapWarning, match="--sensor-offset=0.94,0"):
        assert scene.error(*read_drives(path, poses=scene.csv())) > 0.8
    assert scene.error(*read_drives(path, poses=scene.csv(), config=files(sensor_offset="0.94,0"))) < 0.07
    path = scene.submission("props", "ego")
    assert scene.error(*read_drives(path, poses=scene.nuscenes(), config=files(sensor="ego"))) < 1e-6


@pytest.mark.parametrize(("origin", "most"), [("ego", 1e-6), ("lidar", 1.1)])
def test_maptr_on_other_data_shows_its_axes_by_its_extent(scene, origin, most):
    scene.tokens = [f"frame{index}" for index in range(5)]
    assert scene.error(*read_drives(scene.maptr(origin), poses=scene.csv())) < most


def test_long_range_and_thresholds(scene):
    path = scene.submission(change=lambda points: points * 1.7)
    (drive,) = read_drives(path, poses=scene.csv(), config=files(min_score=0.0))
    assert drive.ranges[0].tolist() == [-50, 50, -25, 25]
    assert len(drive.scores) == 20
    with pytest.warns(CsmapWarning, match="--min-score"):
        read_drives(path, poses=scene.csv(), config=files(min_score=0.95))


def test_real_hdmapnet_output(shared):
    folder = shared / "data" / "hdmapnet"
    with pytest.warns(CsmapWarning, match="name no city"):
        drives = read_drives(folder, poses=folder / "poses.csv")
    results = json.loads((folder / "output.json").read_text())["results"]
    types = [vector["type"] for vectors in results.values() for vector in vectors]
    assert [drive.name for drive in drives] == ["scene-0103", "scene-0916"]
    assert sum(len(drive.times) for drive in drives) == len(results)
    classes = np.concatenate([drive.classes for drive in drives])
    assert np.bincount(classes).tolist() == [types.count(1), types.count(0), types.count(2)]


def test_real_argoverse_poses_by_timestamp(shared, tmp_path):
    import pyarrow.feather

    logs = shared / "data" / "av2" / "sensor"
    log = logs / "3b3570b4-7b0b-3268-a571-b0889dbf40b6"
    rows = pyarrow.feather.read_table(log / "city_SE3_egovehicle.feather").to_pylist()[::100]
    frame = {"vectors": [[[-20, 1], [20, 1]]], "scores": [0.9], "labels": [1], "prop": [False]}
    (tmp_path / "s.json").write_text(json.dumps({"results": {row["timestamp_ns"]: frame for row in rows}}))
    (drive,) = read_drives(tmp_path / "s.json", poses=logs)
    assert (drive.name, drive.city) == (log.name, "MIA")
    np.testing.assert_allclose(drive.poses[:, :2], [[row["tx_m"], row["ty_m"]] for row in rows], atol=1e-3)
