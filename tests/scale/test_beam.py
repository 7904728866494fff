"""Apache Beam, on its own local runner with real worker processes."""

import subprocess
import sys

import pytest

import csmap_jax
from csmap_jax.data.traffic import simulate_tracks
from csmap_jax.data.traffic_junctions import generate_junction
from csmap_jax.errors import CsmapError
from csmap_jax.formats.drives.reader import write_drives
from csmap_jax.formats.geojson import read_map

pytest.importorskip("apache_beam", reason="needs the beam extra")
from apache_beam.io.filesystem import FileMetadata
from apache_beam.io.localfilesystem import LocalFileSystem

WORKERS = ["--direct_running_mode=multi_processing", "--direct_num_workers=2"]
OPTIONS = {"method": "vector", "config": {"regions.size": 100}}


class Bucket(LocalFileSystem):
    """Local files behind URLs, which only Beam's file systems can open."""

    @classmethod
    def scheme(cls):
        return "bucket"

    def _list(self, prefix):
        folder = self._local(prefix) if prefix.endswith("/") else self._local(prefix).rpartition("/")[0]
        return (
            FileMetadata(f"bucket://{file.path}", file.size_in_bytes)
            for file in LocalFileSystem(None)._list(folder)
        )

    def has_dirs(self):
        return False

    def exists(self, path):
        return super().exists(self._local(path))

    def metadata(self, path):
        return (
            FileMetadata(path, 0)
            if path.endswith("/in")
            else FileMetadata(path, super().size(self._local(path)))
        )

    def _path_open(self, path, *arguments):
        return super()._path_open(self._local(path), *arguments)

    def create(self, path, *arguments):
        return super().create(self._local(path), *arguments)

    def split(self, path):
        return tuple(path.rsplit("/", 1))

    def delete(self, paths):
        LocalFileSystem(None).delete([self._local(path) for path in paths])

    @staticmethod
    def _local(path):
        return path.removeprefix("bucket://")


@pytest.fixture
def folder(streets, tmp_path):
    for drive in streets:
        write_drives(tmp_path / "in" / f"{drive.name}.jsonl", [drive])
    return tmp_path / "in"


def test_worker_processes_give_the_map_of_one(folder, assert_same, tmp_path):
    flags = ["--method=vector", "--config.regions.size=100", "--beam", *WORKERS]
    subprocess.run(
        [sys.executable, "-m", "csmap_jax", "map", "in", "--out=out", *flags], cwd=tmp_path, check=True
    )
    assert_same(read_map(tmp_path / "out" / "map.geojson"), csmap_jax.map(folder, **OPTIONS), 1e-4)
    assert not list((tmp_path / "out").glob(".*"))


def test_urls_are_read_and_written_through_beam_and_a_copy_counts_once(
    folder, streets, assert_same, tmp_path
):
    expected = csmap_jax.map(folder, **OPTIONS)
    write_drives(folder / "again.jsonl", streets[:1])
    (folder / "notes.txt").write_text("not a drive")
    with pytest.warns(csmap_jax.CsmapWarning, match="notes.txt"):
        found = csmap_jax.map(f"bucket://{folder}", f"bucket://{tmp_path}/out", beam=[], **OPTIONS)
    assert_same(found, expected)
    assert_same(read_map(tmp_path / "out" / "map.geojson"), expected, 1e-4)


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
