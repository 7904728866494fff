"""A state: the frames and tracks received so far, and the cached results computed from them.

A run without `--state` uses a temporary one in the same way.
"""

import hashlib
import sqlite3
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.errors import CsmapError
from csmap_jax.formats.georeference import Place
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.records import Bounds, Drive, Track
from csmap_jax.runtime import source_digest
from csmap_jax.scale import database
from csmap_jax.scale import serialisation as codec
from csmap_jax.scale.serialisation import PackedFrame, pack, unpack

CELL = 32.0  # metres; frames are indexed by the cell of their pose
_CHECKSUM_BYTES = 4  # of a frame's digest; a cell's sum of them stays exact in float64
_SUMMARY_OF_CELLS = "SELECT city, i, j, sum(checksum), max(reach) FROM frames WHERE city = ?"


class DriveEntry(NamedTuple):
    name: str
    frames: int
    detections: int
    time: float  # of its first frame, as are x and y
    x: float
    y: float


@dataclass(frozen=True)
class LazyDrives:
    """Drives that are loaded one at a time, and can be iterated more than once."""

    load: Callable[[], Iterator[Drive]]

    def __iter__(self) -> Iterator[Drive]:
        return self.load()


@dataclass(frozen=True, eq=False)
class LazyTracks(Sequence[Track]):
    """Tracks that are loaded as they are asked for."""

    rows: Int[np.ndarray, "tracks"]
    load: Callable[[int], Track]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        return (
            replace(self, rows=self.rows[index])
            if isinstance(index, slice)
            else self.load(int(self.rows[index]))
        )


def city_key(city: str | None) -> str:
    return (city or "").casefold()


def _track_digest(city: str, track: Track) -> bytes:
    return hashlib.sha256(pack([city, track.xy, track.times])).digest()[:16]


@contextmanager
def open_state(folder: PathLike | None = None) -> Iterator["State"]:
    """The state in `folder`, which is created if necessary and stays locked until the block ends."""
    if folder is not None and Path(folder).exists() and not Path(folder).is_dir():
        raise CsmapError(f"{folder} is a file, and the state needs a folder")
    path = None if folder is None else Path(folder, database.FILE_NAME)
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
    with database.connect(path) as connection:
        yield State(connection, path)


class State:
    """Several threads may use `drives_seeing` and `recall` at once. All else belongs to one thread."""

    def __init__(self, connection: sqlite3.Connection, path: Path | None):
        self._connection, self.sql, self.persistent = connection, connection.execute, path is not None
        self._lock = threading.Lock()
        self._used: defaultdict[str, set[bytes]] = defaultdict(set)
        self.sql("PRAGMA locking_mode = EXCLUSIVE")
        self.sql(f"PRAGMA secure_delete = {int(self.persistent)}")
        # The frames that this run was given, and where the current transaction has changed any.
        self.sql("CREATE TEMP TABLE sent (digest BLOB PRIMARY KEY) WITHOUT ROWID")
        self.sql("CREATE TEMP TABLE changed (city, drive, i, j, PRIMARY KEY (city, drive, i, j))")
        with self.transaction():
            version = database.stored_version(connection, path)
            if version == 0:
                database.create_tables(connection)
            elif version == 1:
                self._migrate_from_version_1()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """The block's changes are kept whole or not at all."""
        self.sql("BEGIN EXCLUSIVE")
        with self._connection:
            yield
            self._update_summaries()

    @property
    def place(self) -> Place:
        data = self._value("SELECT value FROM facts WHERE name = 'place'")
        return Place() if data is None else Place.from_fields(unpack(data))

    @place.setter
    def place(self, place: Place) -> None:
        self.sql("REPLACE INTO facts VALUES ('place', ?)", (pack(place),))

    def cities(self, table: str) -> list[str | None]:
        """The cities that have "drives", or "tracks"."""
        query = f"SELECT spelling FROM cities WHERE city IN (SELECT city FROM {table}) ORDER BY city"
        return [spelling or None for (spelling,) in self.sql(query)]

    def add_frames(self, city: str | None, drive: str, frames: Iterable[PackedFrame]) -> int:
        """Returns how many were new. A frame is identified by its drive's name and its content."""
        key, added, cells = self._add_city(city), 0, set()
        name = pack([key, drive])
        for frame in frames:
            digest = hashlib.sha256(name + frame.data[: codec.POSE_BYTES] + frame.content).digest()[:16]
            cells.add(cell := (int(frame.x // CELL), int(frame.y // CELL)))
            row = (digest, int.from_bytes(digest[:_CHECKSUM_BYTES]), key, *cell, *frame)
            added += self.sql(f"INSERT OR IGNORE INTO frames VALUES (NULL{',?' * len(row)})", row).rowcount
            self.sql("INSERT OR IGNORE INTO sent VALUES (?)", (digest,))
        for cell in cells:
            self.sql("INSERT OR IGNORE INTO changed VALUES (?,?,?,?)", (key, drive, *cell))
        self.sql("INSERT OR IGNORE INTO drives VALUES (?,?,0,0,?,0,0)", (key, drive, np.inf))
        return added

    def remove_frames(self, condition: str, *arguments: object) -> int:
        """Removes the frames that meet an SQL condition, and returns their number.

        The cached results that they may have influenced go too, whichever method they belong to.
        """
        self.sql(
            f"WITH gone AS MATERIALIZED (SELECT x, y, reach FROM frames WHERE {condition})"
            " DELETE FROM results WHERE EXISTS (SELECT 1 FROM gone WHERE x0 IS NULL"
            " OR x + reach >= x0 AND y + reach >= y0 AND x - reach <= x1 AND y - reach <= y1)",
            arguments,
        )
        self.sql(
            f"INSERT OR IGNORE INTO changed SELECT city, drive, i, j FROM frames WHERE {condition}", arguments
        )
        return self.sql(f"DELETE FROM frames WHERE {condition}", arguments).rowcount

    def drive_entries(self, city: str | None) -> list[DriveEntry]:
        query = "SELECT drive, frames, detections, time, x, y FROM drives WHERE city = ? ORDER BY drive"
        return [DriveEntry(*row) for row in self.sql(query, (city_key(city),))]

    def cells(self, city: str | None, drive: str | None = None) -> Float[np.ndarray, "cells 4"]:
        """Each occupied cell's centre, the checksum of its frames, and how far from the centre they see."""
        if drive is None:
            rows = self.sql("SELECT * FROM cells WHERE city = ? ORDER BY i, j", (city_key(city),))
        else:
            rows = self.sql(f"{_SUMMARY_OF_CELLS} AND drive = ? GROUP BY +i, +j", (city_key(city), drive))
        i, j, checksum, reach = np.reshape([row[1:] for row in rows], (-1, 4)).T
        return np.column_stack([(i + 0.5) * CELL, (j + 0.5) * CELL, checksum, reach + CELL / 2])

    def drives_seeing(
        self, city: str | None, window: Bounds, cells: Float[np.ndarray, "n 4"], only: str | None = None
    ) -> LazyDrives:
        """The frames in these `cells` that can see into `window`, of all drives or `only` one."""
        frames = defaultdict(list)
        for cell in (cells[:, :2] // CELL).tolist():
            for drive, *row in self._rows(
                "SELECT drive, time, x, y, id FROM frames INDEXED BY frames_by_cell"
                " WHERE city = ? AND i = ? AND j = ? AND drive = coalesce(?, drive)"
                " AND x + reach >= ? AND y + reach >= ? AND x - reach <= ? AND y - reach <= ?",
                *(city_key(city), *cell, only, *window),
            ):
                frames[drive].append(row)
        ids = {drive: np.array([row[-1] for row in sorted(frames[drive])]) for drive in sorted(frames)}
        return LazyDrives(lambda: (self._drive(city, drive, own.tolist()) for drive, own in ids.items()))

    def drive(self, city: str | None, name: str, most_frames: int = -1, *, detections: bool = True) -> Drive:
        column = "data" if detections else f"substr(data, 1, {codec.POSE_BYTES})"
        query = f"SELECT {column} FROM frames WHERE city = ? AND drive = ? ORDER BY time, x, y LIMIT ?"
        rows, end = (
            self.sql(query, (city_key(city), name, most_frames)),
            b"" if detections else codec.NO_DETECTIONS,
        )
        return codec.unpack_drive(name, city, (data + end for (data,) in rows))

    def add_tracks(self, city: str | None, tracks: Iterable[Track]) -> int:
        """Returns how many were new. A track is identified by its positions and times, not by its name."""
        key = self._add_city(city)
        rows = ((_track_digest(key, track), key, track.drive, pack(track)) for track in tracks)
        return self._connection.executemany(
            "INSERT INTO tracks VALUES (?,?,?,?) ON CONFLICT (digest) DO UPDATE"
            " SET drive = excluded.drive, data = excluded.data"
            " WHERE drive IS NULL AND excluded.drive NOT NULL",
            rows,
        ).rowcount

    def tracks(self, city: str | None) -> list[Track]:
        return list(self.lazy_tracks(city))

    def lazy_tracks(self, city: str | None) -> "LazyTracks":
        rows = self.sql("SELECT rowid FROM tracks WHERE city = ? ORDER BY rowid", (city_key(city),))
        return LazyTracks(
            np.fromiter((row for (row,) in rows), int),
            lambda row: Track(**unpack(self._value("SELECT data FROM tracks WHERE rowid = ?", row))),
        )

    def remove_tracks(self, city: str | None, tracks: Iterable[Track]) -> None:
        digests = [(_track_digest(city_key(city), track),) for track in tracks]
        self._connection.executemany("DELETE FROM tracks WHERE digest = ?", digests)

    def recall(self, kind: str, inputs: Any, compute: Callable[[], Any], window: Bounds | None = None) -> Any:
        """A `Memo`: the result of `compute`, cached by `inputs` and by csmap's source code.

        `window` says that it depends only on frames that see into those bounds.
        """
        if not self.persistent:
            return unpack(pack(compute()))
        digest = hashlib.sha256(pack([source_digest(), inputs])).digest()
        self._used[kind].add(digest)
        data = self._value("SELECT data FROM results WHERE kind = ? AND digest = ?", kind, digest)
        if data is None:
            data = pack(compute())
            self._rows(
                "REPLACE INTO results VALUES (?,?,?,?,?,?,?)", kind, digest, *(window or [None] * 4), data
            )
        return unpack(data)

    def forget_unused(self) -> None:
        """Drops outdated results: those of a kind that this run used, but that it did not ask for."""
        with self.transaction():
            rows = self.sql("SELECT kind, digest FROM results").fetchall()
            stale = [(kind, digest) for kind, digest in rows if digest not in self._used.get(kind, {digest})]
            self._connection.executemany("DELETE FROM results WHERE kind = ? AND digest = ?", stale)

    def _update_summaries(self) -> None:
        for cell in self.sql("SELECT DISTINCT city, i, j FROM changed").fetchall():
            self.sql("DELETE FROM cells WHERE city = ? AND i = ? AND j = ?", cell)
            self.sql(f"INSERT INTO cells {_SUMMARY_OF_CELLS} AND i = ? AND j = ? GROUP BY i, j", cell)
        for drive in self.sql("SELECT DISTINCT city, drive FROM changed").fetchall():
            own = "FROM frames WHERE city = ?1 AND drive = ?2"
            self.sql(
                f"REPLACE INTO drives SELECT ?1, ?2, * FROM (SELECT count(*), sum(detections) {own}),"
                f" (SELECT time, x, y {own} ORDER BY time, x, y LIMIT 1)",
                drive,
            )
        self.sql("DELETE FROM changed")

    def _migrate_from_version_1(self) -> None:
        """Version 1 had no pose sigma, no checksums, and no drive for a track. Its results are recomputed."""
        for table in ("frames", "tracks"):
            self.sql(f"ALTER TABLE {table} RENAME TO old_{table}")
        for table in ("cells", "results"):
            self.sql(f"DROP TABLE {table}")
        database.create_tables(self._connection)
        sigma, at = np.array(np.nan, "<f8").tobytes(), codec.POSE_BYTES - 8
        for city, drive in self.sql("SELECT city, drive FROM drives").fetchall():
            rows = self.sql("SELECT reach, data FROM old_frames WHERE city = ? AND drive = ?", (city, drive))
            frames = (codec.frame_from_data(drive, reach, old[:at] + sigma + old[at:]) for reach, old in rows)
            self.add_frames(self._value("SELECT spelling FROM cities WHERE city = ?", city), drive, frames)
        drives = {name for (name,) in self.sql("SELECT drive FROM drives")}
        for digest, city, data in self.sql("SELECT digest, city, data FROM old_tracks ORDER BY rowid"):
            track = Track(**unpack(data))  # named as its drive, or as file/drive/id
            owner = next(
                (name for name in (track.name, *track.name.split("/")[1:-1]) if name in drives), None
            )
            self.sql(
                "INSERT INTO tracks VALUES (?,?,?,?)",
                (digest, city, owner, pack(replace(track, drive=owner))),
            )
        for statement in ("DROP TABLE old_frames", "DROP TABLE old_tracks", "DELETE FROM sent"):
            self.sql(statement)

    def _drive(self, city: str | None, name: str, ids: Sequence[int]) -> Drive:
        query = "SELECT data FROM json_each(?) AS wanted CROSS JOIN frames ON frames.id = wanted.value"
        return codec.unpack_drive(name, city, (data for (data,) in self._rows(query, str(list(ids)))))

    def _add_city(self, city: str | None) -> str:
        self.sql(
            "INSERT INTO cities VALUES (?,?) ON CONFLICT (city) DO UPDATE"
            " SET spelling = max(spelling, excluded.spelling)",
            (city_key(city), city or ""),
        )
        return city_key(city)

    def _value(self, query: str, *arguments: object) -> Any:
        rows = self._rows(query, *arguments)
        return rows[0][0] if rows else None

    def _rows(self, query: str, *arguments: object) -> list[Any]:
        with self._lock:
            return self.sql(query, arguments).fetchall()
