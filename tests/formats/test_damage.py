"""Damaged input may give a message or a sound result, but never another exception."""

import gzip
import json
import os
import random
import re

import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest
import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.formats.drives.reader import read_drives
from csmap_jax.formats.geojson import read_map, write_map
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.tracks.reader import read_tracks
from csmap_jax.records import MapLine, VectorMap

pytestmark = pytest.mark.filterwarnings("error", "ignore::csmap_jax.errors.CsmapWarning")

TRIALS = int(os.environ.get("CSMAP_DAMAGE_TRIALS", 60))  # Raise it after changing a reader.
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1e308,
    10**400,
    np.nan,
    np.inf,
    "",
    "x",
    "1,5",
    "\ud800",
    [],
    {},
    [[]],
    [[1, 2]],
    [{}],
]
ODD_WORDS = [
    b"",
    b"nan",
    b"1e999",
    b"-1e308",
    b'"',
    b"\n",
    b",",
    b";",
    b"\0",
    b"\xff",
    b"9" * 30,
    b"1/2/3",
    b"0",
]


def damage(data, rng):
    start = rng.randrange(len(data))
    kind = rng.randrange(6)
    if kind == 0:
        return data[:start]
    if kind == 1:
        return data[:start] + data[max(0, start + rng.randint(-40, 40)) :]
    if kind == 2:
        return data[:start] + rng.randbytes(1) + data[start + 1 :]
    if kind == 3 or not data.startswith((b"{", b"[")):
        word = rng.choice(list(re.finditer(rb"[\w.:-]+", data)))
        return data[: word.start()] + rng.choice(ODD_WORDS) + data[word.end() :]
    documents = [json.loads(line) for line in (data.splitlines() if b'"pose"' in data else [data])]
    parent = documents
    while True:
        key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        if not (isinstance(parent[key], dict | list) and parent[key] and rng.random() < 0.85):
            break
        parent = parent[key]
    parent[key] = rng.choice(ODD_VALUES)
    return "\n".join(json.dumps(document) for document in documents).encode()


def drives_case(path, poses=None, victim=None):
    def check():
        for drive in read_drives(path, poses=poses):
            assert all(
                np.isfinite(array).all() for array in (drive.times, drive.poses, drive.points, drive.scores)
            )
            assert (np.diff(drive.offsets) >= 2).all()
            assert drive.offsets[-1] == len(drive.points)

    return victim or path, check


def tracks_case(path):
    def check():
        for track in read_tracks(path)[0]:
            assert np.isfinite(track.xy).all()
            assert track.times is None or (np.diff(track.times) > 0).all()

    return path, check


def geographic_table(scene):
    times = [f"2024-05-01T12:00:0{i}" for i in range(5)]
    return scene.csv(
        token=scene.tokens, id="aaabb", time=times, lat=49 + scene.yaws / 1e3, lon=[8.4] * 5, heading=[0] * 5
    )


def parquet(scene):
    pyarrow.parquet.write_table(pyarrow.csv.read_csv(geographic_table(scene)), scene.folder / "t.parquet")
    return scene.folder / "t.parquet"


def gpx(scene):
    points = "".join(
        f'<trkpt lat="49.00{i}" lon="8"><time>2024-05-01T12:00:0{i}Z</time></trkpt>' for i in range(3)
    )
    (scene.folder / "a.gpx").write_text(
        f'<?xml version="1.0" encoding="latin1"?><gpx><trk><trkseg>{points}</trkseg></trk></gpx>'
    )
    return scene.folder / "a.gpx"


def gzipped(path):
    path.write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    return path


def map_case(scene):
    path, line = scene.folder / "m.geojson", MapLine("divider", np.eye(2))
    write_map(
        path, VectorMap((line,), {"known": (shapely.box(0, 0, 9, 9),)}, "a"), Georeference.from_origin(49, 8)
    )

    def check():
        assert all(np.isfinite(line.points).all() for line in read_map(path).lines)

    return path, check


CASES = {
    "drives": lambda s: drives_case(s.drive_file()),
    "gzip": lambda s: drives_case(gzipped(s.drive_file())),
    "maptr": lambda s: drives_case(s.maptr("3d", av2=True), s.av2()),
    "submission": lambda s: drives_case(s.submission(), s.csv()),
    "hdmapnet": lambda s: drives_case(s.hdmapnet(), s.csv()),
    "pickle": lambda s: drives_case(s.pickled()),
    "pose table": lambda s: drives_case(s.hdmapnet(), s.csv(), s.csv()),
    "geographic poses": lambda s: drives_case(s.hdmapnet(), geographic_table(s), geographic_table(s)),
    "ego poses": lambda s: drives_case(s.maptr(), s.nuscenes(), s.nuscenes() / "v1.0-mini" / "ego_pose.json"),
    "samples": lambda s: drives_case(s.maptr(), s.nuscenes(), s.nuscenes() / "v1.0-mini" / "sample.json"),
    "feather": lambda s: drives_case(s.submission(av2=True), s.av2(), next(s.av2().rglob("*.feather"))),
    "metric tracks": lambda s: tracks_case(s.csv()),
    "geographic tracks": lambda s: tracks_case(geographic_table(s)),
    "parquet": lambda s: tracks_case(parquet(s)),
    "gpx": lambda s: tracks_case(gpx(s)),
    "map": map_case,
}


@pytest.mark.parametrize("case", CASES)
def test_damage_gives_a_message_or_a_sound_result(scene, case):
    victim, check = CASES[case](scene)
    check()
    whole, refusals = victim.read_bytes(), 0
    for seed in range(TRIALS):
        victim.write_bytes(damage(whole, random.Random(seed)))
        try:
            check()
        except CsmapError as error:
            refusals += 1
            assert len(str(error)) < 1500
    assert refusals > TRIALS / 10
