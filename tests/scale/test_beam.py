"""Apache Beam, on its own local runner with real worker processes."""

import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import csmap_jax
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.data.traffic_junctions import generate_junction
from csmap_jax.errors import CsmapError
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import read_map
from csmap_jax.pipelines.mapping import run_mapping

pytest.importorskip("apache_beam", reason="needs the beam extra")
from apache_beam.io.aws import s3io
from apache_beam.io.aws.clients.s3.fake_client import FakeFile, FakeS3Client
from apache_beam.io.filesystems import FileSystems
from apache_beam.runners.portability.fn_api_runner.fn_runner import RunnerResult

from csmap_jax.scale import beam_files

WORKERS = ["--direct_running_mode=multi_processing", "--direct_num_workers=2"]
OPTIONS = {"method": "grid", "config": {"regions.size": 100}}
REGION = "--s3_region_name=nowhere-1"


class Bucket(FakeS3Client):
    """Beam's in-memory S3 client, which stands in for boto3 behind Beam's real S3 file system."""

    def __init__(self):
        super().__init__()
        self.downloaded = set()

    def get_range(self, request, start, end):
        self.downloaded.add(request.object)
        return super().get_range(request, start, end)

    def upload(self, folder):
        for path in filter(Path.is_file, folder.rglob("*")):
            self.add_file(FakeFile("b", path.relative_to(folder.parent).as_posix(), path.read_bytes()))


@pytest.fixture
def bucket(monkeypatch):
    client = Bucket()

    def connect(options):
        assert options.get_all_options()["s3_region_name"] == "nowhere-1"
        return client

    monkeypatch.setattr(FileSystems, "_pipeline_options", None)
    monkeypatch.setattr(s3io, "BOTO3_INSTALLED", True)
    monkeypatch.setattr(s3io, "boto3_client", SimpleNamespace(Client=connect), raising=False)
    return client


@pytest.fixture
def folder(streets, tmp_path):
    for drive in streets:
        write_drives(tmp_path / "in" / f"{drive.name}.jsonl", [drive])
    return tmp_path / "in"


@pytest.mark.slow
def test_worker_processes_give_the_map_of_one(folder, assert_same, tmp_path):
    flags = ["--method=grid", "--config.regions.size=100", "--beam", *WORKERS]
    subprocess.run(
        [sys.executable, "-m", "csmap_jax", "map", "in", "--out=out", *flags], cwd=tmp_path, check=True
    )
    assert_same(read_map(tmp_path / "out" / "map.geojson"), csmap_jax.map(folder, **OPTIONS), 1e-4)
    assert not list((tmp_path / "out").glob(".*"))


def test_urls_are_read_and_written_and_a_copy_counts_once(folder, bucket, streets, assert_same, tmp_path):
    expected = csmap_jax.map(folder, **OPTIONS)
    write_drives(folder / "again.jsonl", streets[:1])
    (folder / "notes.txt").write_text("not a drive")
    bucket.upload(folder)
    with pytest.warns(csmap_jax.CsmapWarning, match="notes.txt"):
        assert_same(csmap_jax.map("s3://b/in", "s3://b/out", beam=[REGION], **OPTIONS), expected)
    (tmp_path / "map.geojson").write_bytes(bucket.get_file("b", "out/map.geojson").contents)
    assert_same(read_map(tmp_path / "map.geojson"), expected, 1e-4)
    assert not [name for _, name in bucket.files if ".csmap" in name]


def test_unnamed_drives_with_one_file_name_stay_apart(bucket, streets, tmp_path):
    for day, drive in zip(("monday", "tuesday"), streets, strict=False):
        write_drives(path := tmp_path / "in" / day / "log.jsonl", [drive])
        frames = [json.loads(line) for line in path.read_text().splitlines()]
        path.write_text("\n".join(json.dumps({k: v for k, v in f.items() if k != "drive"}) for f in frames))
    bucket.upload(tmp_path / "in")
    remote = run_mapping(
        ["s3://b/in/monday", "s3://b/in/tuesday/log.jsonl"], "s3://b/out", beam=[REGION], **OPTIONS
    )
    local = run_mapping(tmp_path / "in", **OPTIONS)
    assert [drive.name for drive in remote[""].drives] == [drive.name for drive in local[""].drives]
    assert {line.drives for line in remote[""].map.lines} == {2}


def test_only_the_pose_tables_are_downloaded_and_a_users_poses_csv_is_kept(bucket, streets, tmp_path):
    drive = streets[0]
    write_drives(path := tmp_path / "in" / "log.jsonl", [drive])
    frames = [json.loads(line) for line in path.read_text().splitlines()]
    path.write_text("\n".join(json.dumps({k: v for k, v in f.items() if k != "pose"}) for f in frames))
    bucket.upload(tmp_path / "in")
    rows = [
        f"{drive.name},{t},{x},{y},{yaw}" for t, (x, y, yaw) in zip(drive.times, drive.poses, strict=True)
    ]
    table = "\n".join(["drive,time,x,y,yaw", *rows]).encode()
    for name in ("poses.csv", "samples/0.jpg", "samples/0.pcd.bin", "v1.0/sample_annotation.json"):
        bucket.add_file(FakeFile("b", f"set/{name}", table))
    with pytest.warns(csmap_jax.CsmapWarning, match="poses.corrected.csv"):
        found = csmap_jax.map("s3://b/in", "s3://b/set", poses="s3://b/set", beam=[REGION], **OPTIONS)
    assert sorted(round(line.points[0, 1]) for line in found.lines) == [-2, 2]
    assert {name for name in bucket.downloaded if ".csmap" not in name} == {"in/log.jsonl", "set/poses.csv"}
    assert bucket.get_file("b", "set/poses.csv").contents == table


def test_a_missing_storage_client_names_the_extra(bucket, monkeypatch):
    monkeypatch.setattr(s3io, "BOTO3_INSTALLED", False)
    with pytest.raises(CsmapError, match=r"needs csmap's aws extra"):
        csmap_jax.map("s3://b/in", "s3://b/out", beam=[], **OPTIONS)


def test_a_job_that_ends_unfinished_is_an_error(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(RunnerResult, "state", "CANCELLED")
    with pytest.raises(CsmapError, match="ended in the state CANCELLED"):
        csmap_jax.map(folder, tmp_path / "out", beam=[], **OPTIONS)
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize(("lost", "count"), [("launched", "0 of its 1 "), ("-output-2", r"\d+ of its \d+ ")])
def test_results_that_do_not_arrive_are_an_error(lost, count, folder, tmp_path, monkeypatch):
    """Without "launched", the workers see what those see that do not share the launcher's folder."""
    put = beam_files.put
    monkeypatch.setattr(
        beam_files, "put", lambda at, name, value: name.endswith(lost) or put(at, name, value)
    )
    with pytest.raises(CsmapError, match=f"only {count}results.*every worker share"):
        csmap_jax.map(folder, tmp_path / "out", beam=[], **OPTIONS)
    assert not list((tmp_path / "out").iterdir())


def test_generative_mapping_matches(streets, assert_same, tmp_path):
    write_drives(tmp_path / "in.jsonl", [streets[0].of_frames(streets[0].times % 13.5 == 0)])
    assert_same(csmap_jax.map(tmp_path / "in.jsonl", tmp_path, beam=[]), csmap_jax.map(tmp_path / "in.jsonl"))


def test_a_workers_fault_comes_back_as_one_message(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("csmap_jax.formats.drives.batches.BATCH_BYTES", 20_000)
    (folder / "z.jsonl").write_text('{"drive": "z", "detections": [}\n')
    with pytest.raises(CsmapError, match=r"z\.jsonl, line 1: not valid JSON"):
        csmap_jax.map(folder, tmp_path / "out", beam=[], **OPTIONS)
    assert not (tmp_path / "out" / "map.geojson").exists()


def test_centerlines_match(assert_same, tmp_path):
    tracks = simulate_tracks(generate_junction(102, "tee"), 0, 50)
    assert_same(csmap_jax.lanes(tracks, tmp_path, beam=[]), csmap_jax.lanes(tracks))
