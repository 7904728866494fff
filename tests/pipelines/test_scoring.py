import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import shapely

import csmap_jax
from csmap_jax.cli.main import main
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.georeference import Georeference
from csmap_jax.geometry.poses import to_world
from csmap_jax.records import MapLine, VectorMap


def rows(name, *ys, **fields):
    return VectorMap(tuple(MapLine(name, np.array([[0.0, y], [40.0, y]])) for y in ys), **fields)


def some_detections(drives):
    return VectorMap(
        tuple(
            MapLine(
                drive.schema.names[drive.classes[i]], to_world(drive.curve(i), drive.poses[drive.frame_of[i]])
            )
            for drive in drives
            for i in np.flatnonzero(drive.frame_of == 10)
        )
    )


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        pytest.param("crowd", {}, marks=pytest.mark.slow),
        ("sparse", {"drives": "sparse.jsonl"}),
        pytest.param("single", {"protocol": "single", "world_aligned": True}, marks=pytest.mark.slow),
    ],
)
def test_scores_agree_with_the_independent_scorer(shared, tmp_path, mode, options):
    split, out = tmp_path / "split", tmp_path / "out"
    split.mkdir()
    for name in ("holland-north", "queenstown-south")[: 2 if mode == "crowd" else 1]:
        (split / name).symlink_to(shared / "data/nuscenes/train" / name)
        drives = read_drives(split / name / "drives")
        write_map(out / name / "map.geojson", some_detections(drives))
        for drive in drives:
            write_map(out / name / drive.name / "map.geojson", some_detections([drive]))
    command = [sys.executable, shared / "tools/score_map.py", mode, split, out]
    theirs = json.loads(subprocess.run(command, check=True, capture_output=True).stdout.splitlines()[-1])
    ours = csmap_jax.eval(out, truth=split, chamfer=False, **options)["map"]["regions"]
    assert {name: region["miou"] for name, region in ours.items()} == pytest.approx(theirs, abs=0.1)
    assert theirs["visible"] > 10


def test_the_command_prints_and_stores_the_scores(tmp_path, capsys):
    write_map(tmp_path / "map.geojson", rows("divider", 0))
    write_map(tmp_path / "truth.geojson", rows("divider", 0, 5))
    (tmp_path / "config.json").write_text("the map's own")
    assert main(["eval", str(tmp_path), "--truth", str(tmp_path), "--out", str(tmp_path)]) == 0
    assert ["full", "16.7", "-", "-", "-", "50.0", "100.0", "50.0", "-", "-", "-"] in [
        line.split() for line in capsys.readouterr().out.splitlines()
    ]
    assert json.loads((tmp_path / "scores.json").read_text())["map"]["regions"]["full"]["miou_present"] == 50
    assert (tmp_path / "config.json").read_text() == "the map's own"


def test_centerlines_are_pooled_over_areas(tmp_path, capsys):
    roi = {"roi": (shapely.box(5, -5, 35, 50),)}
    for area, found, true in [("a", [0.5], [0]), ("b", [1.5, 20], [0, 10, 30])]:
        write_map(tmp_path / "out" / area / "centerlines.geojson", rows("centerline", *found))
        write_map(tmp_path / "split" / area / "truth.geojson", rows("centerline", *true, areas=roi))
    scores = csmap_jax.eval(tmp_path / "out", truth=tmp_path / "split")["centerlines"]["all"]
    assert scores["1m"] == pytest.approx({"precision": 100 / 3, "recall": 25, "f1": 200 / 7})
    assert scores["2m"]["f1"] == pytest.approx(400 / 7)
    assert main(["eval", str(tmp_path / "out"), "--truth", str(tmp_path / "split")]) == 0
    assert "57.1" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["centerlines.geojson", "renamed.geojson"])
def test_linked_routes_are_scored_as_centerlines(tmp_path, name):
    truth = rows("centerline", 0, areas={"roi": (shapely.box(5, -5, 35, 5),)})
    route = replace(truth.lines[0], properties={"id": 0, "successors": [], "manoeuvre": "straight"})
    write_map(tmp_path / name, VectorMap((route,)))
    write_map(tmp_path / "truth.geojson", truth)
    scores = csmap_jax.eval(tmp_path / name, truth=tmp_path)
    assert (list(scores), scores["centerlines"]["all"]["1m"]["f1"]) == (["centerlines"], 100)


def test_files_in_degrees_are_scored_in_one_set_of_metres(tmp_path):
    here, elsewhere = Georeference.from_origin(60.0, 25.0), Georeference.from_origin(60.01, 25.01)
    found = rows("divider", 0.1)
    moved = elsewhere.from_lonlat(here.to_lonlat(found.lines[0].points))
    write_map(tmp_path / "map.geojson", found, here)
    write_map(tmp_path / "truth.geojson", VectorMap((replace(found.lines[0], points=moved),)), elsewhere)
    assert csmap_jax.eval(tmp_path, truth=tmp_path)["map"]["regions"]["full"]["miou_present"] > 98
    features = json.loads((tmp_path / "truth.geojson").read_text())["features"]
    (tmp_path / "truth.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    assert csmap_jax.eval(tmp_path, truth=tmp_path)["map"]["regions"]["full"]["miou_present"] > 98
    write_map(tmp_path / "map.geojson", found)
    with pytest.raises(csmap_jax.CsmapError, match="--origin"):
        csmap_jax.eval(tmp_path, truth=tmp_path)


@pytest.mark.parametrize(
    ("found", "truth", "cause"),
    [
        (None, rows("divider", 0), "holds no map.geojson"),
        (rows("divider", 0), None, "neither truth.geojson"),
        (rows("divider", 0), rows("centerline", 0), "no crossings, dividers or boundaries"),
        (rows("divider", 0, city="a"), rows("divider", 0, city="b"), "across cities"),
    ],
)
def test_what_cannot_be_scored_gets_one_message(tmp_path, capsys, found, truth, cause):
    for name, content in {"map": found, "truth": truth}.items():
        if content:
            write_map(tmp_path / f"{name}.geojson", content)
    assert main(["eval", str(tmp_path), "--truth", str(tmp_path)]) == 1
    assert cause in capsys.readouterr().err
