"""A state: the frames and tracks received so far, and the cached results computed from them.

A run is one transaction, so a failed one changes nothing. A run without `--state` uses a temporary state.
"""

import hashlib
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from csmap_jax.formats.georeference import Place
from csmap_jax.formats.remote import PathLike
from csmap_jax.formats.staging import created
from csmap_jax.records import DEFAULT_SCHEMA, Drive, Schema, Track
from csmap_jax.scale import database, migration
from csmap_jax.scale.cache import Cache
from csmap_jax.scale.frames import HEADER, Frames, PackedDrive, pack_drive
from csmap_jax.scale.serialisation import pack, unpack

_ADD = "INSERT INTO frames VALUES (NULL,?,?,?,?,?,?,?,?) ON CONFLICT DO UPDATE SET id = id RETURNING id"
_FRAME_ROW = [("name", object), ("id", int), ("count", int), ("content", int), ("header", f"V{8 * HEADER}")]


@contextmanager
def open_state(folder: PathLike | None = None) -> Iterator["State"]:
    """The state in `folder`, locked for the block. Its changes are kept only if the block succeeds."""
    path = None if folder is None else Path(folder, database.FILE_NAME)
    with nullcontext() if path is None else created(path.parent), database.connect(path) as connection:
        state = State(connection, path)
        try:
            yield state
            state.commit()
        except Exception:  # After an interruption or a kill, the next run reuses the finished regions.
            if state.cache:
                state.cache.drop_uncommitted()
            if path and state.is_new:
                with suppress(OSError):
                    path.unlink()
            raise


def city_key(city: str | None) -> str:
    return (city or "").casefold()


@dataclass(frozen=True, eq=False)
class LazyTracks(Sequence[Track]):
    """Tracks that are loaded as they are asked for."""

    sql: Callable[..., sqlite3.Cursor]
    rows: list[int]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return replace(self, rows=self.rows[index])
        (data,) = self.sql("SELECT data FROM tracks WHERE rowid = ?", (self.rows[index],)).fetchone()
        return Track(**unpack(data))


class State:
    """`facts` are further values that it keeps, by name."""

    def __init__(self, connection: sqlite3.Connection, path: Path | None):
        self._connection, self.sql, self.persistent = connection, connection.execute, path is not None
        self.cache = None if path is None else Cache(self.sql, path.parent)
        self.recall = self.cache.recall if self.cache else None
        self.forgetting = False  # whether to drop all that earlier runs derived and this one does not need
        self.sql(f"PRAGMA secure_delete = {int(self.persistent)}")
        self.sql("BEGIN EXCLUSIVE")
        self.sql("CREATE TEMP TABLE sent (id INTEGER PRIMARY KEY)")  # the frames that this run was given
        version = database.stored_version(connection, path)
        self.is_new = version == 0  # until it commits
        if self.is_new:
            database.create_tables(connection)
        elif version < database.VERSION:
            for city, old in migration.upgrade(connection, version):
                self.add_drive(pack_drive(old)) if isinstance(old, Drive) else self.add_tracks(city, [old])
            self.sql("DELETE FROM sent")
        self.facts = {name: unpack(value) for name, value in self.sql("SELECT * FROM facts")}
        self.place = Place.from_fields(self.facts["place"]) if "place" in self.facts else Place()

    def commit(self) -> None:
        """Keeps the run's changes. Nothing may be changed afterwards."""
        if self.cache and self._connection.in_transaction:
            for name, value in (self.facts | {"place": self.place}).items():
                self.sql("REPLACE INTO facts VALUES (?,?)", (name, pack(value)))
            self.cache.save(keep_other_kinds=not self.forgetting)
            self._connection.commit()
            self.is_new = False
            self.cache.drop_uncommitted()

    def cities(self, table: str) -> list[str | None]:
        """The cities that have "drives" or "tracks", or with "cities" all that ever had either."""
        query = f"SELECT spelling FROM cities WHERE city IN (SELECT city FROM {table}) ORDER BY city"
        return [spelling or None for (spelling,) in self.sql(query)]

    def add_drive(self, drive: PackedDrive) -> int:
        """Returns how many frames were new. A frame is identified by its drive's name and its content."""
        key, added = (self._add_city(drive.city), drive.name), 0
        held = self.sql("SELECT schema FROM drives WHERE city = ? AND drive = ?", key).fetchall()
        schema = _common([drive.schema, *(Schema(**unpack(data)) for (data,) in held)])
        self.sql("REPLACE INTO drives VALUES (?,?,?)", (*key, pack(schema)))
        columns = drive.headers.astype("<f8"), drive.contents, drive.counts, drive.data
        for header, content, count, data in zip(*columns, strict=True):
            frame = self.sql(_ADD, (*key, *header[:3].tolist(), header.tobytes(), content, count)).fetchone()
            added += self.sql("INSERT OR IGNORE INTO detections VALUES (?,?)", (*frame, data)).rowcount
            self.sql("INSERT OR IGNORE INTO sent VALUES (?)", frame)
        return added

    def drive_names(self, city: str | None) -> list[str]:
        rows = self.sql("SELECT drive FROM drives WHERE city = ? ORDER BY drive", (city_key(city),))
        return [name for (name,) in rows]

    def frames(self, city: str | None, only: str | None = None) -> Frames:
        """The frames of all of a city's drives, or of `only` one."""
        own = "WHERE city = :city" + " AND drive = :only" * (only is not None)
        chosen, names = {"city": city_key(city), "only": only}, dict[str, str]()
        schemas = self.sql(f"SELECT DISTINCT schema FROM drives {own}", chosen)
        rows = self.sql(
            f"SELECT drive, id, detections, content, header FROM frames {own}"
            " ORDER BY drive, time, x, y, header, content",
            chosen,
        )
        table = np.fromiter(((names.setdefault(row[0], row[0]), *row[1:]) for row in rows), _FRAME_ROW)
        schema = _common([Schema(**unpack(data)) for (data,) in schemas])
        drives, ids, counts, contents, headers = (table[column].copy() for column, _ in _FRAME_ROW)
        return Frames(city, schema, drives, ids, counts, contents, headers.view("<f8").reshape(-1, HEADER))

    def detections(self, ids: Sequence[int]) -> Iterator[bytes]:
        query = "SELECT data FROM json_each(?) wanted CROSS JOIN detections ON detections.id = wanted.value"
        return (data for (data,) in self.sql(query, (str(list(ids)),)))

    def add_tracks(self, city: str | None, tracks: Iterable[Track]) -> int:
        """Returns how many were new. A track is identified by its positions and times, not by its name."""
        key = self._add_city(city)
        return self._connection.executemany(
            "INSERT INTO tracks VALUES (?,?,?,?) ON CONFLICT (digest) DO UPDATE"
            " SET drive = excluded.drive, data = excluded.data"
            " WHERE drive IS NULL AND excluded.drive NOT NULL",
            ((track_digest(key, track), key, track.drive, pack(track)) for track in tracks),
        ).rowcount

    def tracks(self, city: str | None) -> LazyTracks:
        """In an order that does not depend on when each came."""
        rows = self.sql("SELECT rowid FROM tracks WHERE city = ? ORDER BY digest", (city_key(city),))
        return LazyTracks(self.sql, [row for (row,) in rows])

    def _add_city(self, city: str | None) -> str:
        query = "INSERT INTO cities VALUES (?,?) ON CONFLICT DO UPDATE SET spelling = max(spelling, ?)"
        self.sql(query, (city_key(city), city or "", city or ""))
        return city_key(city)


def track_digest(city: str | None, track: Track) -> bytes:
    return hashlib.sha256(pack([city_key(city), track.xy, track.times])).digest()[:16]


def _common(schemas: Sequence[Schema]) -> Schema:
    """The schema that all share, or else one with all their classes, whatever their order."""
    return schemas[0] if len(set(schemas)) == 1 else DEFAULT_SCHEMA.joined(*schemas)
