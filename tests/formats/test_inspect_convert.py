import contextlib
import json
import sqlite3
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import shapely

import csmap_jax
from csmap_jax.cli.main import main
from csmap_jax.formats.drives.reader import read_drives, read_located_drives


def run(*words):
    return main([str(word) for word in words])


def test_inspect_says_what_it_recognised_and_draws_it(scene, capsys):
    picture = scene.folder / "new" / "seen.png"
    assert run("inspect", scene.maptr(), "--poses", scene.nuscenes(), "--picture", picture) == 0
    text = capsys.readouterr().out
    for part in ("MapTR", "nuScenes", "x-right", "LIDAR_TOP", "boston-seaport", "divider: 5", "No problems"):
        assert part in text
    pixels = matplotlib.image.imread(picture)[:-60, :, :3]  # without the legend
    for channel in range(3):
        assert (pixels[..., channel] > np.delete(pixels, channel, axis=-1).max(axis=-1) + 0.1).sum() > 100


def test_inspect_needs_no_poses_and_lists_problems(scene, capsys):
    assert run("inspect", scene.submission(change=lambda points: points[:, ::-1]), "--json") == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["files"][0]["layout"], found["files"][0]["poses"]) == ("StreamMapNet", "missing")
    assert "--poses" in found["problems"][0]
    assert "--axes" in found["problems"][1]


def test_inspect_lists_the_fields_that_go_unused(scene, capsys):
    records = scene.records()
    records[3]["Weather"], records[1]["pose"]["roll"] = "rain", 0
    records[2]["detections"][0] |= {"width": 0.1, "Marking": "solid"}
    records[2]["detections"][1]["class"] = "speed_bump"
    (file,) = csmap_jax.inspect(scene.drive_file(records))["files"]
    assert file["unused"] == ["detection.width", "frame.Weather", "pose.roll"]
    assert run("inspect", scene.csv(t=scene.seconds, **scene.xy, z=scene.yaws, fuel=scene.yaws)) == 0
    assert ["unused", "fuel"] in [line.split() for line in capsys.readouterr().out.splitlines()]


def test_the_picture_replaces_only_its_own_earlier_version(scene):
    (picture := scene.folder / "photo.png").write_text("a user's")
    assert run("inspect", scene.drive_file(), "--picture", picture) == 1
    assert picture.read_text() == "a user's"


def test_inspect_tracks(scene):
    (city,) = csmap_jax.inspect(scene.csv())["cities"]
    assert (city["tracks"], city["metres_driven"], city["seconds_driven"]) == (1, 16, 2)
    np.testing.assert_allclose(city["extent"][:2], scene.positions.min(axis=0)[:2], atol=0.01)


@pytest.mark.parametrize("out", ["all.jsonl", "folder"])
def test_convert_takes_flags_and_writes_drives_that_need_none(make_scene, tmp_path, out):
    scene = make_scene("../../escape")
    path = scene.submission(change=lambda points: points / [60, 30] + 0.5)
    flags = ["--normalized", "--range=-30,30,-15,15", "--poses", scene.nuscenes()]
    assert run("convert", path, "--out", tmp_path / "out" / out, *flags) == 0
    (written,) = tmp_path.rglob("*.jsonl")
    assert written.is_relative_to(tmp_path / "out" / out)
    (drive,) = read_drives(written)
    assert (drive.name, drive.city) == (scene.name, scene.city)
    assert scene.error(drive) < 1e-6
    (config,) = written.parent.glob("*config.json")
    assert json.loads(config.read_text())["files"]["normalized"]


@pytest.mark.filterwarnings("ignore::csmap_jax.errors.CsmapWarning")
def test_convert_keeps_geographic_poses_unless_told_the_metres(scene):
    poses = scene.csv(token=scene.tokens, lat=49 + np.arange(5) / 1e4, lon=[8] * 5, heading=[0] * 5)
    out = scene.folder / "out.jsonl"
    csmap_jax.convert(scene.hdmapnet(), out, poses=poses)
    assert read_located_drives(out)[1].geographic
    csmap_jax.convert(scene.hdmapnet(), out, poses=poses, origin=(49, 8))
    assert json.loads(out.read_text().splitlines()[0])["pose"] == pytest.approx(
        {"x": 0, "y": 0, "yaw": np.pi / 2}, abs=1e-6
    )


def test_a_failed_convert_gives_one_line_and_keeps_the_earlier_file(scene, capsys):
    path, out = scene.drive_file(), scene.folder / "out.jsonl"
    csmap_jax.convert(path, out)
    earlier = out.read_text()
    path.write_text(path.read_text()[:-30])
    assert run("convert", path, "--out", out) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert "scene-0001.jsonl, line 5: not valid JSON" in message
    assert out.read_text() == earlier


def test_inspect_describes_a_long_forward_view_with_no_stated_range(scene, capsys):
    ahead = np.linspace(5, 100, 20)
    lines = [{"class": "divider", "points": [[x, y] for x in ahead if abs(y) < 0.5 * x]} for y in (-2, 2, 9)]
    poses = ({"x": 5 * index, "y": 0, "yaw": 0, "sigma": 2} for index in range(60))
    path = scene.drive_file([{"pose": pose, "detections": lines} for pose in poses])
    found = csmap_jax.inspect(path)
    (view,) = found["views"]
    assert (found["problems"], found["cities"][0]["pose_sigma"]) == ([], {"frames": 60, "median": 2})
    outline = shapely.Polygon(view["outline"])
    assert shapely.contains_xy(outline, [90, -10, 8], [2, 2, 9]).tolist() == [True, False, False]
    assert run("inspect", path) == 0
    assert view["view"] in capsys.readouterr().out
    assert read_drives(path, config={"files.range": "0,100,-10,10"})[0].ranges[0].tolist() == [
        0,
        100,
        -10,
        10,
    ]


def test_inspect_lists_a_state(tmp_path, capsys):
    with contextlib.closing(sqlite3.connect(tmp_path / "state.sqlite")) as database:
        database.executescript((Path(__file__).parents[1] / "scale" / "state-1.sql").read_text())
        names = [name for (name,) in database.execute("SELECT drive FROM drives")]
    (city,) = csmap_jax.inspect(tmp_path)["state"]["cities"]
    assert [drive["name"] for drive in city["drives"]] == names != []
    assert run("inspect", tmp_path) == 0
    assert f"  {names[0]}: " in capsys.readouterr().out
