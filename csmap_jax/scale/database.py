"""The SQLite file of a state folder: its tables, its version and its errors.

SQLite's transactions survive a kill or a full disk, and its lock keeps a second writer out.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from csmap_jax.errors import CsmapError

VERSION = 2
FILE_NAME = "state.sqlite"
_APPLICATION = int.from_bytes(b"csmp")
_LOCK_TIMEOUT = 3.0  # seconds
# `city` is the case-folded name, or empty. `drives` and `cells` summarise `frames`.
# A result's bounds are those of the frames that it was computed from, or NULL if they are not known.
_SCHEMA = (
    "TABLE facts (name TEXT PRIMARY KEY, value BLOB)",
    "TABLE cities (city TEXT PRIMARY KEY, spelling TEXT)",
    "TABLE drives (city TEXT, drive TEXT, frames INT, detections INT, time REAL, x REAL, y REAL,"
    " PRIMARY KEY (city, drive))",
    "TABLE cells (city TEXT, i INT, j INT, checksum INT, reach REAL, PRIMARY KEY (city, i, j))",
    "TABLE frames (id INTEGER PRIMARY KEY, digest BLOB UNIQUE, checksum INT, city TEXT, i INT, j INT,"
    " drive TEXT, time REAL, x REAL, y REAL, reach REAL, detections INT, content BLOB, data BLOB)",
    "TABLE tracks (digest BLOB PRIMARY KEY, city TEXT, drive TEXT, data BLOB)",
    "TABLE results (kind TEXT, digest BLOB, x0 REAL, y0 REAL, x1 REAL, y1 REAL, data BLOB,"
    " PRIMARY KEY (kind, digest))",
    "INDEX frames_by_cell ON frames (city, i, j, x, y, reach, time, drive, checksum)",
    "INDEX frames_by_drive ON frames (city, drive, time)",
)


@contextmanager
def connect(path: Path | None) -> Iterator[sqlite3.Connection]:
    """Opens the file, or a temporary one, and raises SQLite's errors as `CsmapError`."""
    try:
        database = sqlite3.connect(path or "", _LOCK_TIMEOUT, isolation_level=None, check_same_thread=False)
        with closing(database):
            yield database
    except sqlite3.Error as error:
        raise CsmapError(_explained(error, path)) from error


def stored_version(database: sqlite3.Connection, path: Path | None) -> int:
    """The file's format version, or 0 if it is empty. Other programs' files and newer ones are refused."""
    application, version, tables = database.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if not application and not tables:
        return 0
    if application != _APPLICATION or version < 1:
        raise CsmapError(f"{path} is not a csmap state")
    if version > VERSION:
        raise CsmapError(f"{path} has format version {version}, and this csmap reads {VERSION}: upgrade it")
    return version


def create_tables(database: sqlite3.Connection) -> None:
    for statement in _SCHEMA:
        kind, definition = statement.split(" ", 1)
        database.execute(f"CREATE {kind} IF NOT EXISTS {definition}")
    database.execute(f"PRAGMA application_id = {_APPLICATION}")
    database.execute(f"PRAGMA user_version = {VERSION}")


def _explained(error: sqlite3.Error, path: Path | None) -> str:
    code, name = getattr(error, "sqlite_errorcode", 0) & 0xFF, path or "the temporary file (see TMPDIR)"
    if code == sqlite3.SQLITE_BUSY:
        return f"{name} is in use by another run. Nothing was added: run again when that one has ended"
    if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
        return f"{name} is damaged, or is not a csmap state: {error}"
    return f"cannot write {name} ({error}): is the disk full or read-only? What it held is kept, so run again"
