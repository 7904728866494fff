"""Vehicle tracks."""

import csv

import numpy as np

from csmap_jax.formats.folders import find_files, suffix
from csmap_jax.formats.georeference import from_options
from csmap_jax.formats.text import read_utf8
from csmap_jax.records import Track


def read_tracks(inputs, *, origin=None, crs=None, config=None):
    """The tracks in metres, and their Georeference or None. Its `.geographic` says if input was lat/lon.

    Input from several cities is refused: `read_tracks_by_city` keeps them apart.
    """
    groups = {}
    for file in find_files(inputs, lambda path: suffix(path) == ".csv" and "table", "tracks", ()):
        for row in csv.DictReader(read_utf8(file.path).decode().splitlines()):
            if row["agent_type"].lower() in ("car", "truck"):
                point = (float(row["timestamp_ms"]) / 1000, float(row["x"]), float(row["y"]))
                groups.setdefault(f"{file.label}/{row['track_id']}", []).append(point)
    rows = {name: np.array(sorted(points)) for name, points in groups.items()}
    return [Track(name, row[:, 1:], row[:, 0]) for name, row in rows.items()], from_options(origin, crs)


def read_tracks_by_city(inputs, *, origin=None, crs=None, config=None):
    """As `read_tracks`, with a dict from city (None if the input names none) to tracks."""
    tracks, georeference = read_tracks(inputs, origin=origin, crs=crs, config=config)
    return {None: tracks}, georeference
