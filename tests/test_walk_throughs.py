"""Runs the manual's two walk-throughs on small stand-ins for their inputs, and checks what they end with."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely

import csmap_jax
from csmap_jax.errors import CsmapError
from csmap_jax.formats.base_map import read_base_map
from csmap_jax.formats.drives import write_drives
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.formats.georeference import Georeference
from csmap_jax.records import MapLine, VectorMap
from experiments import nuscenes_areas
from tests.test_docs import ROOT, blocks, commands, run

pytestmark = pytest.mark.filterwarnings("ignore::csmap_jax.CsmapWarning")
LINES = [
    ("boundary", [(100, 46), (300, 46)]),
    ("divider", [(100, 50), (300, 50)]),
    ("boundary", [(100, 54), (300, 54)]),
    ("ped_crossing", [(198, 46), (202, 46), (202, 54), (198, 54), (198, 46)]),
]
ROUTE = [(150, 48), (250, 48)]


@pytest.fixture
def follow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def follow(page):
        for language, block in blocks(ROOT / f"docs/{page}.md"):
            if language == "python":
                exec(block, {})
            for words in commands(block) if language == "sh" else ():
                run(words, monkeypatch)

    return follow


def dump(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text if isinstance(text, str) else json.dumps(text))


def write_expansion():
    """The street, and one 400 m away that nobody drove."""
    document = {"version": "1.3", "canvas_edge": [500, 500], "node": [], "polygon": [], "arcline_path_3": {}}

    def nodes(points):
        first = len(document["node"])
        document["node"] += [{"token": str(first + i), "x": x, "y": y} for i, (x, y) in enumerate(points)]
        return [node["token"] for node in document["node"][first:]]

    def box(*bounds):
        corners = nodes(shapely.box(*bounds).exterior.coords[:-1])
        document["polygon"].append({"token": corners[0], "exterior_node_tokens": corners, "holes": []})
        return {"polygon_token": corners[0]}

    layers = {
        "line": [{"token": "middle", "node_tokens": nodes(LINES[1][1])}],
        "road_divider": [{"line_token": "middle"}],
        "lane_divider": [],
        "road_segment": [box(100, 46, 300, 54)],
        "lane": [box(100, 446, 300, 454)],
        "ped_crossing": [box(198, 46, 202, 54)],
    }
    dump("nuscenes/maps/expansion/boston-seaport.json", document | layers)


def write_results_and_tables(frames):
    """MapTR's points are in the LiDAR's axes: x to the right, and y forward."""
    tokens = [f"{index:032x}" for index in range(len(frames))]
    mount = {"translation": [0, 0, 1.8], "rotation": [0.5**0.5, 0, 0, -(0.5**0.5)]}
    sweep = {"is_key_frame": True, "calibrated_sensor_token": "mount"}
    tables = {
        "log": [{"token": "log", "location": "boston-seaport"}],
        "scene": [{"token": "scene", "name": "scene-0001", "log_token": "log"}],
        "sensor": [{"token": "lidar", "channel": "LIDAR_TOP"}],
        "calibrated_sensor": [{"token": "mount", "sensor_token": "lidar"} | mount],
        "sample": [
            {"token": t, "timestamp": 500_000 * n, "scene_token": "scene"} for n, t in enumerate(tokens)
        ],
        "sample_data": [{"sample_token": token, "ego_pose_token": token} | sweep for token in tokens],
        "ego_pose": [
            {"token": token, "translation": [*pose[:2], 0], "rotation": [1, 0, 0, 0]}
            for token, (pose, _) in zip(tokens, frames, strict=True)
        ],
    }
    for name, rows in tables.items():
        dump(f"nuscenes/v1.0-trainval/{name}.json", rows)
    vectors = [
        [
            {"pts": (xy[:, ::-1] * [-1, 1]).tolist(), "cls_name": kind, "confidence_level": 0.9}
            for kind, xy in seen
        ]
        for _, seen in frames
    ]
    results = [{"sample_token": token, "vectors": own} for token, own in zip(tokens, vectors, strict=True)]
    dump("nuscmap_results.json", {"meta": {}, "results": results})


def test_a_download_and_a_result_file_give_a_scored_map(follow, frames_along):
    write_expansion()
    write_results_and_tables(frames_along(ROUTE, LINES, noise=0.1))
    follow("from-nuscenes")
    truth = read_map("boston/truth.geojson")
    assert shapely.total_bounds(truth.areas["known"]) == pytest.approx([110, 23, 290, 73], abs=0.2)
    assert max(line.points[:, 1].max() for line in truth.lines) == 54
    scores = json.loads(Path("result/scores.json").read_text())["map"]["regions"]
    assert scores["visible"]["miou"] > 80 and scores["hidden"]["boundary"]["iou"] > 30


def test_a_download_and_a_result_file_give_a_split_of_areas(follow, frames_along, drive_of):
    write_expansion()
    write_results_and_tables(frames_along(ROUTE, LINES, noise=0.1))
    nuscenes_areas.build("nuscmap_results.json", "nuscenes", "split")
    (area,) = Path("split").glob("*/")
    scores = csmap_jax.eval(area / "truth.geojson", truth=area, chamfer=False)["map"]["regions"]
    assert (area.name, scores["visible"]["miou"], scores["hidden"]["boundary"]["iou"]) == (
        "boston-seaport-1",
        100,
        100,
    )
    drives = [drive_of(frames_along(np.add(ROUTE, [0, north]), LINES)) for north in (0, 400, 20)]
    assert nuscenes_areas.neighbourhoods(drives) == [[drives[0], drives[2]], [drives[1]]]


def test_a_map_is_not_cut_to_drives_that_are_elsewhere(tmp_path, drive_of, frames_along):
    write_map(
        tmp_path / "city.geojson",
        VectorMap((MapLine("divider", np.array([[0.0, 900], [9, 900]])),), city="a"),
    )
    for city, out, cause in (
        ("b", "t.geojson", "drives of b"),
        ("A", "t.geojson", "no line"),
        ("a", "t", "cuts a map"),
    ):
        write_drives(tmp_path / "d.jsonl", [drive_of(frames_along(ROUTE, LINES), city=city)])
        with pytest.raises(CsmapError, match=cause):
            csmap_jax.convert(tmp_path / "city.geojson", tmp_path / out, near=tmp_path / "d.jsonl")
        assert not (tmp_path / out).exists()


def test_logs_and_an_old_map_give_the_change(follow, frames_along, capsys):
    """The old map lacks a second crossing, and each car's GNSS is off by about a metre."""
    place, rng, log = (
        Georeference.from_origin(50, 8),
        np.random.default_rng(0),
        ["drive,time,lat,lon,bearing,accuracy"],
    )
    lanes = [("centerline", [(100, y), (300, y)]) for y in (48, 52)]
    write_map(
        "old.geojson", VectorMap(tuple(MapLine(kind, np.array(xy, float)) for kind, xy in LINES + lanes))
    )
    csmap_jax.convert("old.geojson", "old.osm", origin=(50, 8))
    added = np.add(LINES[3][1], [30, 0])
    for car in range(1, 6):
        frames, error = [], rng.normal(0, 1, 2)
        for index, (pose, seen) in enumerate(
            frames_along(ROUTE, [*LINES, ("ped_crossing", added)], seed=car)
        ):
            time, (lon, lat) = 1.7e9 + 600 * car + index / 2, place.to_lonlat(pose[None, :2] + error)[0]
            log.append(f"car-{car},{time},{lat},{lon},90,1")
            found = [{"class": kind, "points": xy.tolist()} for kind, xy in seen]
            frames.append(json.dumps({"drive": f"car-{car}", "time": time, "detections": found}))
        dump(f"week-1/detections/{car}.jsonl", "\n".join(frames))
    dump("week-1/gnss.csv", "\n".join(log))
    follow("from-a-fleet")
    assert "added ped_crossing" in capsys.readouterr().out
    (change,) = (
        one["properties"] for one in json.loads(Path("review/changes.geojson").read_text())["features"]
    )
    assert (change["kind"], change["drives"], change["applied"]) == ("added", 4, True)
    crossings = read_base_map("review/lanelet2.osm", place).map.curves("ped_crossing")
    assert (
        min(shapely.LineString(ring).hausdorff_distance(shapely.LineString(added)) for ring in crossings)
        < 0.6
    )
