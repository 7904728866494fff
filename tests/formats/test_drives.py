import copy
import json
import subprocess
import sys
from dataclasses import asdict

import numpy as np
import pytest

from csmap_jax.errors import CsmapError, CsmapWarning, collected_warnings
from csmap_jax.formats.drives.reader import read_drives, read_located_drives, write_drives
from csmap_jax.formats.georeference import Georeference
from csmap_jax.records import Drive

pytestmark = pytest.mark.filterwarnings("error")


def random_drive(rng, name):
    frames, detections = rng.integers(1, 3), rng.integers(0, 8)
    offsets = np.cumsum([0, *rng.integers(2, 9, detections)])
    return Drive(
        name,
        np.sort(rng.uniform(0, 100, frames)) + rng.choice([0, 1.7e9]),
        rng.uniform(-3, 3, (frames, 3)) + np.array([4e5, 5.4e6, 0]),
        np.array([-20.0, 20, -20, 20]) * rng.uniform(1, 2, (frames, 4)),
        np.sort(rng.integers(0, frames, detections)),
        rng.integers(0, 3, detections),
        rng.random(detections),
        offsets,
        rng.uniform(-20, 20, (offsets[-1], 2)),
        [None, 'S\u00e3o "Paulo"\u2028x'][rng.integers(2)],
        [None, np.array([rng.choice([0, 1.25]), np.nan])[:frames]][rng.integers(2)],
    )


@pytest.mark.parametrize("seed", range(25))
def test_round_trip_is_exact(tmp_path, seed):
    drive = random_drive(np.random.default_rng(seed), ["a", "../\u8eca,\n1", "007"][seed % 3])
    write_drives(tmp_path / "d.jsonl", [drive])
    with collected_warnings():  # Random points are not line-like.
        (back,) = read_drives(tmp_path)
    np.testing.assert_equal(asdict(back), asdict(drive))


def test_round_trip_in_latitude_and_longitude(scene):
    scene.positions[:, :2] += [3e5, 6e6]
    (drive,) = read_drives(scene.drive_file([record | {"detections": []} for record in scene.records()]))
    write_drives(scene.folder / "geo.jsonl", [drive], Georeference.from_crs("EPSG:32756"))
    (back,), georeference = read_located_drives(scene.folder / "geo.jsonl", crs="EPSG:32756")
    assert georeference.geographic
    np.testing.assert_allclose(back.poses, drive.poses, rtol=0, atol=1e-6)


def test_defaults(tmp_path):
    line = {
        "pose": {"x": 1, "y": 2, "yaw": 0},
        "detections": [{"class": "divider", "points": [[0, 0], [9, 0]]}],
    }
    (tmp_path / "monday.jsonl").write_text(json.dumps(line))
    (drive,) = read_drives(tmp_path)
    assert (drive.name, drive.city, drive.scores.tolist()) == ("monday", None, [1.0])
    assert drive.ranges.tolist() == [[-30, 30, -15, 15]]


def test_degenerate_input_is_skipped_and_counted_in_one_warning(scene):
    records = scene.records()
    records[0]["detections"][0]["points"].insert(0, records[0]["detections"][0]["points"][0])
    records[1]["detections"] += [
        {"class": "divider", "points": points}
        for points in ([], [[1, 1]], [[2, 2]] * 3, [[0, 0], [np.nan, 1]])
    ] + [{"class": "centerline", "points": [[0, 0], [0, 3]]}]
    stray = records[2] | {"time": records[2]["time"] + 0.1, "pose": {"x": 1e6, "y": 0, "yaw": 0}}
    empty = records[4] | {"time": records[4]["time"] + 1, "detections": []}
    with pytest.warns(CsmapWarning) as caught:
        (drive,) = read_drives(scene.drive_file([*records, stray, empty, *[records[3]] * 1000]))
    assert scene.error(drive) < 1e-9
    assert len(drive.times) == 6
    (message,) = (str(item.message) for item in caught)
    for part in (
        "1000 exact copies",
        "2 curve(s) of fewer",
        "1 curve(s) of zero",
        "1 stray",
        "finite",
        "centerline",
    ):
        assert part in message


def test_a_parked_car_with_wandering_fixes_gets_no_warning(scene):
    fixes = np.random.default_rng(0).normal(0, 0.5, (200, 2))
    poses = [{"x": x, "y": y, "yaw": 1} for x, y in fixes]
    records = [{"time": i, "pose": pose, "detections": []} for i, pose in enumerate(poses)]
    np.testing.assert_array_equal(read_drives(scene.drive_file(records))[0].poses[:, :2], fixes)


def test_order_of_files_and_lines_does_not_matter(scene):
    records = scene.records()
    records[1]["time"] = records[0]["time"]
    (whole,) = read_drives(scene.drive_file(records))
    first = scene.drive_file(records[:0:-1]).rename(scene.folder / "a.jsonl")
    second = scene.drive_file(records[:1])
    for paths in ([first, second], [second, first, scene.folder]):
        np.testing.assert_equal(asdict(read_drives(paths)[0]), asdict(whole))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda r: r.pop("pose"), "pose is missing"),
        (lambda r: r.pop("time"), "time is missing"),
        (lambda r: r.pop("drive"), "drive is missing"),
        (lambda r: r.pop("detections"), "detections is missing"),
        (lambda r: r["pose"].pop("yaw"), "pose yaw is missing"),
        (lambda r: r["pose"].update(x=np.nan), "pose x must be a finite number"),
        (lambda r: r["pose"].update(x="1,234"), "ambiguous"),
        (lambda r: r.update(time="noon"), "not a number or a date"),
        (lambda r: r.update(range=[30, -30, -15, 15]), "range must be"),
        (lambda r: r.update(csmap_version=2), "needs a newer csmap"),
        (lambda r: r["detections"][1].update(score=90), "detection 2: score must be from 0 to 1"),
        (lambda r: r["detections"][1].update(points=[[0, 0], [1]]), "different lengths"),
        (lambda r: r["detections"][1].update(points=[0, 0, 1, 1]), r"list of \[x, y\]"),
        (lambda r: r["detections"][1].update({"class": 1}), "--classes"),
    ],
)
def test_a_malformed_line_is_named_with_its_cause(scene, damage, cause):
    records = copy.deepcopy(scene.records())
    damage(records[2])
    scene.drive_file(records)
    with pytest.raises(CsmapError, match=rf"scene-0001\.jsonl, line 3: .*{cause}"):
        read_drives(scene.folder)


@pytest.mark.parametrize("text", ["garbage\n", '{"drive": "a", "ti'])
def test_a_damaged_drive_in_a_folder_is_not_taken_for_an_unrelated_file(scene, text):
    scene.drive_file()
    (scene.folder / "cut.jsonl").write_text(text)
    with pytest.raises(CsmapError, match=r"cut\.jsonl, line 1: not valid JSON"):
        read_drives(scene.folder)


def test_unrelated_files_are_passed_over(scene):
    example = scene.drive_file().read_text()
    unrelated = {
        "README.md": f"Like so:\n{example}",
        "log.jsonl": '{"loss": 1}',
        ".old.jsonl": "x",
        "a.png": "\x89",
    }
    for name, text in unrelated.items():
        (scene.folder / name).write_text(text)
    with pytest.warns(CsmapWarning, match=r"1 unrelated file.*log\.jsonl"):
        assert scene.error(*read_drives(scene.folder)) < 1e-9
    with pytest.raises(CsmapError, match="not recognised"):
        read_drives(scene.folder / "README.md")


def test_quoted_numbers_may_have_decimal_commas(scene):
    line = {"class": "divider", "points": [["0,5", 1], ["9,5", 1]]}
    (drive,) = read_drives(scene.drive_file([{"pose": {"x": "1,5", "y": 0, "yaw": 0}, "detections": [line]}]))
    assert (drive.poses[0, 0], drive.points[:, 0].tolist()) == (1.5, [0.5, 9.5])


def test_tokens_that_two_files_share_get_a_warning(scene):
    with pytest.warns(CsmapWarning, match="5 token.* more than once"):
        read_drives([scene.maptr(), scene.hdmapnet()], poses=scene.nuscenes())


def test_own_class_names_and_yaw_in_degrees(scene):
    records = scene.records()
    for record in records:
        record["pose"]["yaw"] = np.degrees(record["pose"]["yaw"])
        record["detections"][0]["class"] = "Paint"
    path, settings = scene.drive_file(records), {"classes": "paint=divider"}
    with pytest.warns(CsmapWarning, match="--yaw degrees"):
        read_drives(path, config={"files": settings})
    assert scene.error(*read_drives(path, config={"files": settings | {"yaw": "degrees"}})) < 1e-9


@pytest.mark.parametrize(
    "setting",
    [{"axes": "up"}, {"range": "1,2"}, {"encoding": "rot13"}, {"min_score": 40}, {"columns": "y=-y"}],
)
def test_settings_out_of_range_are_refused(scene, setting):
    (name,) = setting
    with pytest.raises(CsmapError, match=rf"files.{name} .*must"):
        read_drives(scene.drive_file(), config={"files": setting})


def test_readers_import_neither_jax_nor_arrow():
    code = "import sys, csmap_jax.pipelines.inspection; sys.exit(len({'jax', 'pyarrow'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_real_drives_lose_nothing(shared):
    folder = shared / "data" / "nuscenes" / "train" / "queenstown-south" / "drives"
    records = [
        json.loads(line) for path in sorted(folder.iterdir()) for line in path.read_text().splitlines()
    ]
    drives = read_drives(folder)
    assert np.concatenate([drive.times for drive in drives]).tolist() == [
        record["time"] for record in records
    ]
    scores = [found["score"] for record in records for found in record["detections"]]
    assert np.concatenate([drive.scores for drive in drives]).tolist() == scores
