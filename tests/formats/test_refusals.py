"""What cannot be read or written is named, with a step that helps."""

import errno
import io
import re
import zipfile

import pytest

from csmap_jax.errors import CsmapError
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.geojson import read_map
from csmap_jax.formats.hd_maps import read_hd_map
from csmap_jax.formats.staging import staged, write_file
from csmap_jax.formats.tracks.reader import read_tracks


def archive(member):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as file:
        file.writestr(member, "x")
    return data.getvalue()


@pytest.mark.parametrize(
    ("reader", "name"),
    [(read_tracks, "t.parquet"), (read_drives, "d.jsonl"), (read_map, "m.geojson"), (read_hd_map, "m.osm")],
)
def test_every_reader_names_a_git_lfs_pointer(tmp_path, reader, name):
    (tmp_path / name).write_text("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n")
    with pytest.raises(CsmapError, match="Git LFS pointer: `git lfs pull`"):
        reader(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "guess"),
    [
        (archive("xl/workbook.xml"), "an Excel workbook: save"),
        (archive("tracks.csv"), "an archive: unpack"),
        (b"#ROSBAG V2.0\n\0", "a ROS bag: .*rostopic echo"),
        (b"<!DOCTYPE html><html>", "a web page"),
        ("<net version='1'>".encode("utf-16"), "a SUMO network: .*netconvert"),
        (b"t,geometry\n0,POINT (1 2)\n", "a table with a geometry column"),
        (b'<osm version="0.6"/>', "a Lanelet2 map"),
        (b"<log><fix/><fix/></log>", "XML with the elements log, fix"),
        (b'{"trips": [{"gps": 1}]}', "JSON with the fields trips, gps"),
        (b"Wagen;Ost;Nord\n1;2;3\n", "a table with the columns Wagen, Ost, Nord: try --columns"),
        (b"\1\0\2\3\4", "a binary file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_says_what_the_file_seems_to_be(tmp_path, content, guess):
    (tmp_path / "input").write_bytes(content)
    for inputs in (tmp_path, tmp_path / "input"):
        with pytest.raises(CsmapError, match=f"seems to be {guess}"):
            read_tracks(inputs)


def test_the_suggested_columns_work(tmp_path):
    (tmp_path / "t.csv").write_text("t,vel_x,vel_y,ego_x,ego_y\n0,9,0,1,2\n1,9,0,10,2\n")
    with pytest.raises(CsmapError) as refusal:
        read_tracks(tmp_path)
    columns = re.search(r"try --columns (\S+)", str(refusal.value))[1]
    assert read_tracks(tmp_path, config={"files.columns": columns})[0][0].xy.tolist() == [[1, 2], [10, 2]]


def test_a_failed_write_names_the_result(tmp_path):
    def chunks():
        yield b"half"
        raise OSError(errno.ENOSPC, "No space left on device")

    expected = re.escape(f"cannot write {tmp_path / 'out' / 'city' / 'map.geojson'}: No space")
    with pytest.raises(CsmapError, match=expected) as failure, staged(tmp_path / "out") as stage:
        write_file(stage / "city" / "map.geojson", chunks())
    assert isinstance(failure.value, OSError)
    assert not list(tmp_path.iterdir())
    with pytest.raises(FileNotFoundError), staged(tmp_path):
        (tmp_path / "missing input").read_text()
