import gzip
import json
import pickle
import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.parsing.safe_pickle import read_pickle
from csmap_jax.formats.parsing.text import read_json, read_xml
from csmap_jax.formats.tracks.reader import read_tracks


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"points": [[0, i % 2 / 10] for i in range(limits.CURVE_POINTS + 1)]}, "10001 points"),
        ({"points": [[0, 0], [limits.CURVE_METRES + 1, 0]]}, "5001 m long"),
        ({"points": [[0, 0], [1e300, 0]]}, "a point is beyond"),
        ({"range": [-1e5, 1e5, -15, 15]}, "range reaches"),
        ({"pose": {"x": 1e300, "y": 0, "yaw": 0}}, "pose x"),
    ],
)
def test_oversized_geometry(scene, change, cause):
    records = scene.records()
    (records[1]["detections"][0] if "points" in change else records[1]).update(change)
    with pytest.raises(CsmapError, match=f"line 2: .*{cause}.*limit"):
        read_drives(scene.drive_file(records))


@pytest.mark.parametrize(
    ("reader", "nested"),
    [
        (read_json, lambda depth: b"[" * depth + b'"[\\"[[\\\\"' + b"]" * depth),
        (read_xml, lambda depth: b"<a>" * depth + b"</a>" * depth),
        (read_pickle, lambda depth: b"\x80\x02" + b"]" * depth + b"K\x01" + b"a" * depth + b"."),
    ],
)
def test_nesting(tmp_path, reader, nested):
    path = tmp_path / "deep"
    path.write_bytes(nested(limits.NESTING))
    assert len(reader(path)) == 1
    for depth in (limits.NESTING + 1, 100_000):
        path.write_bytes(nested(depth))
        with pytest.raises(CsmapError, match="nested deeper"):
            reader(path)


@pytest.mark.parametrize(
    "form", [b'{"detections": [{"points": [%s[0,0]]}]}', b'{"results": {"a": [{"pts": [%s[NaN,0]]}]}}']
)
def test_a_giant_curve_is_refused_before_it_is_parsed(tmp_path, form):
    (tmp_path / "d.json").write_bytes(form % (b"[0.5,0.5]," * (limits.FRAME_BYTES // 9)))

    def read():
        with pytest.raises(CsmapError, match="one frame is larger than the limit"):
            read_drives(tmp_path)

    assert peak_bytes(read) < 6 * limits.FRAME_BYTES


def test_a_gzip_bomb_is_refused_within_bounded_memory(tmp_path):
    (tmp_path / "d.jsonl.gz").write_bytes(gzip.compress(b'{"pose":') + gzip.compress(b" " * 2**22) * 256)

    def read():
        with pytest.raises(CsmapError, match="unpacks to more than the limit"):
            read_drives(tmp_path)

    assert peak_bytes(read) < 1.5 * limits.EXPANSION_FLOOR


def test_a_parquet_bomb_is_refused(tmp_path):
    rows = pa.table({"x": np.zeros(10**6), "y": np.zeros(10**6)})
    with pa.parquet.ParquetWriter(tmp_path / "t.parquet", rows.schema) as writer:
        for _ in range(10):
            writer.write_table(rows)
    with pytest.raises(CsmapError, match="unpacks to more than the limit"):
        read_tracks(tmp_path / "t.parquet")


def test_a_pickle_cannot_multiply_or_allocate_at_will(tmp_path):
    doubled = [0]
    for _ in range(60):
        doubled = [doubled, doubled]
    cases = {pickle.dumps(doubled): "unpacks to more", b"\x80\x02]r\xff\xff\xff\x7f.": "memo"}
    for data, cause in cases.items():
        (tmp_path / "p.pkl").write_bytes(data)
        with pytest.raises(CsmapError, match=cause):
            read_pickle(tmp_path / "p.pkl")


@pytest.mark.parametrize("definition", ['"aaaaaaaa"', 'SYSTEM "neighbour.txt"'])
def test_xml_entities(tmp_path, definition):
    (tmp_path / "a.gpx").write_text(f"<!DOCTYPE gpx [<!ENTITY e {definition}>]><gpx>&e;</gpx>")
    with pytest.raises(CsmapError, match="entities"):
        read_tracks(tmp_path)


def test_large_results_are_parsed_a_frame_at_a_time(scene):
    results = scene.maptr_results()
    for frame in results:
        frame["vectors"] += [
            frame["vectors"][-1] | {"pts": np.random.default_rng(0).random((20, 2)).tolist()}
        ] * 50
    path, tables = scene.folder / "r.json", scene.nuscenes()
    path.write_text(json.dumps({"results": results * 30}))
    with pytest.warns(match="copies"):
        assert peak_bytes(lambda: read_drives(path, poses=tables)) < 2.5 * path.stat().st_size
