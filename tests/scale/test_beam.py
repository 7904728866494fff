"""Apache Beam, on its own local runner with real worker processes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from fsspec.implementations.memory import MemoryFileSystem

import csmap_jax
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.data.traffic_junctions import generate_junction
from csmap_jax.errors import CsmapError
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import read_map
from csmap_jax.pipelines.intake import executor_for
from csmap_jax.pipelines.mapping import run_mapping

pytest.importorskip("apache_beam", reason="needs the beam extra")
from apache_beam.runners.portability.fn_api_runner.fn_runner import RunnerResult

from csmap_jax.scale.beam import BeamExecutor

WORKERS = ["--direct_running_mode=multi_processing", "--direct_num_workers=2"]
OPTIONS = {"method": "grid", "pose_error": 0, "config": {"regions.size": 100, "outputs.raster": False}}
REGION = "--s3_region_name=nowhere-1"


@pytest.fixture
def bucket(monkeypatch):
    """A file system in memory, which stands in for s3fs."""

    class Bucket(MemoryFileSystem):
        protocol, store, pseudo_dirs, downloaded = "s3", {}, [""], set()

        def __init__(self, client_kwargs):
            assert client_kwargs == {"region_name": "nowhere-1"}
            super().__init__()

        @classmethod
        def _strip_protocol(cls, path):
            return super()._strip_protocol(path.removeprefix("s3://"))

        def get_file(self, name, *arguments, **options):
            self.downloaded.add(name)
            super().get_file(name, *arguments, **options)

        def upload_folder(self, folder):
            for path in filter(Path.is_file, folder.rglob("*")):
                self.pipe_file(f"/b/{path.relative_to(folder.parent).as_posix()}", path.read_bytes())

    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "s3", Bucket)
    return Bucket({"region_name": "nowhere-1"})


@pytest.fixture
def folder(streets, tmp_path):
    for drive in streets:
        write_drives(tmp_path / "in" / f"{drive.name}.jsonl", [drive])
    return tmp_path / "in"


@pytest.mark.slow
def test_worker_processes_give_the_map_of_one(folder, assert_same, tmp_path):
    flags = ["--method=grid", "--pose-error=0", "--config.regions.size=100", "--beam", *WORKERS]
    subprocess.run(
        [sys.executable, "-m", "csmap_jax", "map", "in", "--out=out", *flags], cwd=tmp_path, check=True
    )
    assert_same(read_map(tmp_path / "out" / "map.geojson"), csmap_jax.map(folder, **OPTIONS), 1e-4)
    assert not list((tmp_path / "out").glob(".csmap-*"))


def test_urls_are_read_and_written_and_a_copy_counts_once(folder, bucket, streets, assert_same, tmp_path):
    expected = csmap_jax.map(folder, **OPTIONS)
    write_drives(folder / "again.jsonl", streets[:1])
    (folder / "notes.txt").write_text("not a drive")
    bucket.upload_folder(folder)
    with pytest.warns(csmap_jax.CsmapWarning, match="notes.txt"):
        assert_same(csmap_jax.map("s3://b/in", "s3://b/out", beam=[REGION], **OPTIONS), expected)
    (tmp_path / "map.geojson").write_bytes(bucket.cat_file("/b/out/map.geojson"))
    assert_same(read_map(tmp_path / "map.geojson"), expected, 1e-4)
    assert not [name for name in bucket.store if "/.csmap-" in name]


@pytest.mark.slow
def test_unnamed_drives_with_one_file_name_stay_apart(bucket, streets, tmp_path):
    for day, drive in zip(("monday", "tuesday"), streets, strict=False):
        write_drives(path := tmp_path / "in" / day / "log.jsonl", [drive])
        frames = [json.loads(line) for line in path.read_text().splitlines()]
        path.write_text("\n".join(json.dumps({k: v for k, v in f.items() if k != "drive"}) for f in frames))
    bucket.upload_folder(tmp_path / "in")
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
    bucket.upload_folder(tmp_path / "in")
    rows = [
        f"{drive.name},{t},{x},{y},{yaw}" for t, (x, y, yaw) in zip(drive.times, drive.poses, strict=True)
    ]
    table = "\n".join(["drive,time,x,y,yaw", *rows]).encode()
    for name in ("poses.csv", "samples/0.jpg", "samples/0.pcd.bin", "v1.0/sample_annotation.json"):
        bucket.pipe_file(f"/b/set/{name}", table)
    with pytest.warns(csmap_jax.CsmapWarning, match="poses.corrected.csv"):
        found = csmap_jax.map("s3://b/in", "s3://b/set", poses="s3://b/set", beam=[REGION], method="grid")
    assert sorted(round(line.points[0, 1]) for line in found.lines) == [-2, 2]
    assert bucket.downloaded == {"/b/in/log.jsonl", "/b/set/poses.csv"}
    assert bucket.cat_file("/b/set/poses.csv") == table


def test_a_missing_storage_client_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)
    with pytest.raises(CsmapError, match="`aws` extra"):
        csmap_jax.map("s3://b/in", "s3://b/out", beam=[], **OPTIONS)


def test_a_job_that_ends_unfinished_is_an_error(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(RunnerResult, "state", "CANCELLED")
    with pytest.raises(CsmapError, match="ended in the state CANCELLED"):
        csmap_jax.map(folder, tmp_path / "out", beam=[], **OPTIONS)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("lost", "count"), [("launched", r"0 of its \d+ "), ("outputs/2", r"\d+ of its \d+ ")]
)
def test_results_that_do_not_arrive_are_an_error(lost, count, folder, tmp_path, monkeypatch):
    """Without "launched", the workers see what those see that do not share the launcher's folder."""
    put = BeamExecutor.put
    monkeypatch.setattr(
        BeamExecutor, "put", lambda at, name, value: put(at, "lost" if name.endswith(lost) else name, value)
    )
    with pytest.raises(CsmapError, match=f"only {count}results.*every worker share"):
        csmap_jax.map(folder, tmp_path / "out", beam=[], **OPTIONS)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_generative_mapping_matches(streets, assert_same, tmp_path):
    write_drives(tmp_path / "in.jsonl", [streets[0].of_frames(streets[0].times % 13.5 == 0)])
    assert_same(csmap_jax.map(tmp_path / "in.jsonl", tmp_path, beam=[]), csmap_jax.map(tmp_path / "in.jsonl"))


def test_a_workers_fault_comes_back_as_one_message(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("csmap_jax.formats.drives.batches.BATCH_BYTES", 20_000)
    (folder / "z.jsonl").write_text('{"drive": "z", "detections": [}\n')
    with pytest.raises(CsmapError, match=r"z\.jsonl, line 1: not valid JSON"):
        csmap_jax.map(folder, tmp_path / "out", beam=[], **OPTIONS)
    assert not (tmp_path / "out" / "map.geojson").exists()


@pytest.mark.slow
def test_centerlines_match(assert_same, tmp_path):
    tracks = simulate_tracks(generate_junction(102, "tee"), 0, 50)
    assert_same(csmap_jax.lanes(tracks, tmp_path, beam=[]), csmap_jax.lanes(tracks))


@pytest.mark.slow
@pytest.mark.parametrize(("chosen", "platforms"), [("", "cpu"), ("cpu,cuda", "cpu,cuda")])
def test_workers_do_not_each_claim_the_gpu(chosen, platforms, tmp_path, monkeypatch):
    def settings(_):
        import jax

        return jax.config.values["jax_platforms"], os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]

    monkeypatch.setenv("JAX_PLATFORMS", chosen)
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    with executor_for(tmp_path, WORKERS) as executor:
        assert list(executor.map(settings, [0])) == [(platforms, "false")]
    assert "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ
