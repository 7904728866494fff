"""A state folder: the frames and tracks seen so far, and what was computed from them.

It is one SQLite file, whose transactions survive a kill or a full disk and whose lock keeps a second
writer out. A run without a folder uses a temporary file in the same way.
"""

import hashlib
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.georeference import Place
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.records import Bounds, Drive, Track
from csmap_jax.runtime import source_digest
from csmap_jax.scale.serialisation import PackedFrame, pack, unpack, unpack_drive

VERSION = 1
FILE_NAME = "state.sqlite"
CELL = 32.0  # metres; frames are found by the cell of their pose
_APPLICATION = int.from_bytes(b"csmp")
_PATIENCE = 3.0  # seconds that a second writer waits
# `city` is the name in lower case, or empty. Frames and tracks are never changed or removed.
_TABLES = (
    "facts (name TEXT PRIMARY KEY, value BLOB)",
    "cities (city TEXT PRIMARY KEY, spelling TEXT)",
    "drives (city TEXT, drive TEXT, frames INT, detections INT, time REAL, x REAL, y REAL,"
    " PRIMARY KEY (city, drive))",
    "cells (city TEXT, i INT, j INT, frames INT, reach REAL, PRIMARY KEY (city, i, j))",
    "frames (id INTEGER PRIMARY KEY, digest BLOB UNIQUE, city TEXT, i INT, j INT, drive TEXT,"
    " time REAL, x REAL, y REAL, reach REAL, data BLOB)",
    "tracks (digest BLOB PRIMARY KEY, city TEXT, data BLOB)",
    "results (kind TEXT, digest BLOB, data BLOB, PRIMARY KEY (kind, digest))",
)
_INDICES = ("by_cell ON frames (city, i, j, x, y, reach, time, drive)", "by_drive ON frames (city, drive)")


class DriveEntry(NamedTuple):
    name: str
    frames: int
    detections: int
    time: float  # of its first frame, as are x and y
    x: float
    y: float


@contextmanager
def open_state(folder: PathLike | None = None) -> Iterator["State"]:
    """The state in `folder`, which is made if need be, and is locked until the block ends."""
    if folder is not None and Path(folder).exists() and not Path(folder).is_dir():
        raise CsmapError(f"{folder} is a file, and the state needs a folder")
    path = None if folder is None else Path(folder, FILE_NAME)
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with closing(sqlite3.connect(path or "", _PATIENCE, isolation_level=None)) as database:
            yield State(database, path)
    except sqlite3.Error as error:
        raise CsmapError(_explained(error, path)) from error


def _explained(error: sqlite3.Error, path: Path | None) -> str:
    code, name = getattr(error, "sqlite_errorcode", 0) & 0xFF, path or "the temporary file (see TMPDIR)"
    if code == sqlite3.SQLITE_BUSY:
        return f"{name} is in use by another run. Nothing was added: run again when that one has ended"
    if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
        return f"{name} is damaged, or is not a csmap state: {error}"
    return f"cannot write {name} ({error}): is the disk full or read-only? What it held is kept, so run again"


class State:
    def __init__(self, database: sqlite3.Connection, path: Path | None):
        self._database, self._sql, self._lasting = database, database.execute, path is not None
        self._used: defaultdict[str, set[bytes]] = defaultdict(set)
        self._sql("PRAGMA locking_mode = EXCLUSIVE")
        with self.transaction():
            application, version = (
                self._value(f"PRAGMA {name}") for name in ("application_id", "user_version")
            )
            if not application and not self._value("SELECT count(*) FROM sqlite_master"):
                self._create()
            elif application != _APPLICATION:
                raise CsmapError(f"{path} is not a csmap state")
            elif version != VERSION:
                raise CsmapError(
                    f"{path} has format version {version}, and this csmap reads {VERSION}: upgrade it"
                )

    def _create(self) -> None:
        for statement in (
            *(f"TABLE {table}" for table in _TABLES),
            *(f"INDEX {index}" for index in _INDICES),
        ):
            self._sql(f"CREATE {statement}")
        self._sql(f"PRAGMA application_id = {_APPLICATION}")
        self._sql(f"PRAGMA user_version = {VERSION}")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """What is added within the block is kept whole or not at all."""
        self._sql("BEGIN EXCLUSIVE")
        with self._database:
            yield

    @property
    def place(self) -> Place:
        data = self._value("SELECT value FROM facts WHERE name = 'place'")
        return Place() if data is None else Place.from_fields(unpack(data))

    @place.setter
    def place(self, place: Place) -> None:
        self._sql("REPLACE INTO facts VALUES ('place', ?)", (pack(place),))

    def cities(self, table: str) -> list[str | None]:
        """Those that have "drives", or "tracks"."""
        rows = self._sql(
            f"SELECT spelling FROM cities WHERE city IN (SELECT city FROM {table}) ORDER BY city"
        )
        return [spelling or None for (spelling,) in rows]

    def add_frames(self, city: str | None, drive: str, frames: Iterable[PackedFrame]) -> int:
        """Returns how many of this drive's frames were new."""
        key, added = self._add_city(city), []
        named = hashlib.sha256(pack([key, drive]))
        cells: defaultdict[tuple[float, float], list[float]] = defaultdict(list)
        for frame in frames:
            digest, cell = named.copy(), (frame.x // CELL, frame.y // CELL)
            digest.update(frame.data)
            row = (digest.digest()[:16], key, *cell, *frame[:5], frame.data)
            if self._sql("INSERT OR IGNORE INTO frames VALUES (NULL,?,?,?,?,?,?,?,?,?,?)", row).rowcount:
                added.append(frame._replace(data=b""))
                cells[cell].append(frame.reach)
        self._database.executemany(
            "INSERT INTO cells VALUES (?,?,?,?,?) ON CONFLICT (city, i, j) DO UPDATE"
            " SET frames = frames + excluded.frames, reach = max(reach, excluded.reach)",
            [(key, *cell, len(reaches), max(reaches)) for cell, reaches in cells.items()],
        )
        query = "SELECT frames, detections, time, x, y FROM drives WHERE city = ? AND drive = ?"
        count, detections, *first = self._sql(query, (key, drive)).fetchone() or (0, 0, np.inf, 0.0, 0.0)
        totals = count + len(added), detections + sum(frame.detections for frame in added)
        start = min([tuple(first), *((frame.time, frame.x, frame.y) for frame in added)])
        self._sql("REPLACE INTO drives VALUES (?,?,?,?,?,?,?)", (key, drive, *totals, *start))
        return len(added)

    def drive_entries(self, city: str | None) -> list[DriveEntry]:
        query = "SELECT drive, frames, detections, time, x, y FROM drives WHERE city = ? ORDER BY drive"
        return [DriveEntry(*row) for row in self._sql(query, (city_key(city),))]

    def cells(self, city: str | None) -> Float[np.ndarray, "cells 4"]:
        """Each occupied cell's centre, its number of frames, and how far from that centre they can see."""
        rows = self._sql("SELECT i, j, frames, reach FROM cells WHERE city = ?", (city_key(city),)).fetchall()
        i, j, frames, reach = np.reshape(rows, (-1, 4)).T
        return np.column_stack([(i + 0.5) * CELL, (j + 0.5) * CELL, frames, reach + CELL / 2])

    def drives_seeing(
        self, city: str | None, window: Bounds, cells: Float[np.ndarray, "n 4"]
    ) -> Iterable[Drive]:
        """The frames in these of `cells` that can see into `window`. They are read anew for each pass."""
        frames = defaultdict(list)
        for cell in (cells[:, :2] // CELL).tolist():
            for drive, *row in self._sql(
                "SELECT drive, time, x, y, id FROM frames WHERE city = ? AND i = ? AND j = ?"
                " AND x + reach >= ? AND y + reach >= ? AND x - reach <= ? AND y - reach <= ?",
                (city_key(city), *cell, *window),
            ):
                frames[drive].append(row)
        ids = {drive: np.array([row[-1] for row in sorted(frames[drive])]) for drive in sorted(frames)}
        return _Passes(lambda: (self._drive(city, drive, own.tolist()) for drive, own in ids.items()))

    def drive(self, city: str | None, name: str, most_frames: int = -1) -> Drive:
        query = "SELECT id FROM frames WHERE city = ? AND drive = ? ORDER BY time, x, y LIMIT ?"
        return self._drive(
            city, name, [row[0] for row in self._sql(query, (city_key(city), name, most_frames))]
        )

    def _drive(self, city: str | None, name: str, ids: Sequence[int]) -> Drive:
        return unpack_drive(name, city, (self._value("SELECT data FROM frames WHERE id = ?", i) for i in ids))

    def add_tracks(self, city: str | None, tracks: Iterable[Track]) -> int:
        """Returns how many were new. A track is known by its positions and times, whatever its name."""
        key = self._add_city(city)
        rows = ((hashlib.sha256(pack([key, t.xy, t.times])).digest()[:16], key, pack(t)) for t in tracks)
        return self._database.executemany("INSERT OR IGNORE INTO tracks VALUES (?,?,?)", rows).rowcount

    def tracks(self, city: str | None) -> list[Track]:
        rows = self._sql("SELECT data FROM tracks WHERE city = ? ORDER BY rowid", (city_key(city),))
        return [Track(**unpack(data)) for (data,) in rows]

    def recall(self, kind: str, inputs: Any, compute: Callable[[], Any]) -> Any:
        """What `compute` gave for these inputs with this very code, as `unpack` returns it. A `Memo`."""
        digest = hashlib.sha256(pack([source_digest(), inputs])).digest()
        self._used[kind].add(digest)
        data = self._value("SELECT data FROM results WHERE kind = ? AND digest = ?", kind, digest)
        if data is None:
            data = pack(compute())
            if self._lasting:
                self._sql("INSERT INTO results VALUES (?,?,?)", (kind, digest, data))
        return unpack(data)

    def forget_unused(self) -> None:
        """Drops the results that this run has outdated: those of its kinds that it did not ask for."""
        with self.transaction():
            rows = self._sql("SELECT kind, digest FROM results").fetchall()
            stale = [(kind, digest) for kind, digest in rows if digest not in self._used.get(kind, {digest})]
            self._database.executemany("DELETE FROM results WHERE kind = ? AND digest = ?", stale)

    def _add_city(self, city: str | None) -> str:
        self._sql(
            "INSERT INTO cities VALUES (?,?) ON CONFLICT (city) DO UPDATE"
            " SET spelling = max(spelling, excluded.spelling)",
            (city_key(city), city or ""),
        )
        return city_key(city)

    def _value(self, query: str, *arguments: object) -> Any:
        row = self._sql(query, arguments).fetchone()
        return None if row is None else row[0]


def city_key(city: str | None) -> str:
    return (city or "").casefold()


@dataclass(frozen=True)
class _Passes:
    begin: Callable[[], Iterator[Drive]]

    def __iter__(self) -> Iterator[Drive]:
        return self.begin()
