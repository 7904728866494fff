"""Reads the frames and tracks of a state of version 1 or 2."""

import sqlite3
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csmap_jax.records import Drive, Track
from csmap_jax.scale import database
from csmap_jax.scale.serialisation import unpack
from csmap_jax.vector.screening import screen


def upgrade(connection: sqlite3.Connection, version: int) -> Iterator[tuple[str | None, Drive | Track]]:
    """Makes today's tables, and yields what to add to them, with its city. Cached results are dropped."""
    sql, tables = connection.execute, ("drives", "frames", "tracks", "cells", "results")
    for table in tables:
        sql(f"ALTER TABLE {table} RENAME TO old_{table}")
    database.create_tables(connection)
    drives = list(sql("SELECT city, drive, nullif(spelling, '') FROM old_drives JOIN cities USING (city)"))
    for key, name, city in drives:
        rows = sql("SELECT data FROM old_frames WHERE city = ? AND drive = ?", (key, name))
        yield city, screen(_drive(name, city, [data for (data,) in rows], version), Counter())
    names = {name for _, name, _ in drives}
    query = "SELECT nullif(spelling, ''), data FROM old_tracks JOIN cities USING (city)"
    for city, data in sql(query).fetchall():
        track = Track(**unpack(data))
        if version == 1:  # A track was named as its drive, or as file/drive/id.
            candidates = (track.name, *track.name.split("/")[1:-1])
            track = replace(track, drive=next((name for name in candidates if name in names), None))
        yield city, track
    for table in tables:
        sql(f"DROP TABLE old_{table}")


def _drive(name: str, city: str | None, frames: list[bytes], version: int) -> Drive:
    """A frame is time, pose, range, sigma (from version 2) and a count; then three columns; then points."""
    size = 8 + version
    headers, columns, points = [np.zeros(0)], [np.zeros((3, 0))], [np.zeros(0)]
    for values in (np.frombuffer(data, "<f8") for data in frames):
        end = size + 3 * int(values[size - 1])
        headers.append(values[:size])
        columns.append(values[size:end].reshape(3, -1))
        points.append(values[end:])
    table, (classes, scores, counts) = np.concatenate(headers).reshape(-1, size), np.hstack(columns)
    return Drive(
        name,
        *(table[:, 0], table[:, 1:4], table[:, 4:8]),
        frame_of=np.repeat(np.arange(len(table)), table[:, -1].astype(int)),
        classes=classes.astype(int),
        scores=scores,
        offsets=np.r_[0, np.cumsum(counts.astype(int))],
        points=np.concatenate(points).reshape(-1, 2),
        city=city,
        sigmas=table[:, 8] if version == 2 else None,
    )
