"""The SQLite file of a state folder: its tables, its version and its errors.

SQLite's transactions survive a kill or a full disk, and its lock keeps a second writer out.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from csmap_jax.errors import CsmapError

VERSION = 3
FILE_NAME = "state.sqlite"
_APPLICATION = int.from_bytes(b"csmp")
_LOCK_TIMEOUT = 3.0  # seconds
# `city` is the case-folded name, or empty. `scale.frames` describes a frame's header and detections.
_SCHEMA = (
    "TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value BLOB)",
    "TABLE IF NOT EXISTS cities (city TEXT PRIMARY KEY, spelling TEXT)",
    "TABLE drives (city TEXT, drive TEXT, schema BLOB, PRIMARY KEY (city, drive))",
    "TABLE frames (id INTEGER PRIMARY KEY, city TEXT, drive TEXT, time REAL, x REAL, y REAL, header BLOB,"
    " content INT, detections INT, UNIQUE (city, drive, time, x, y, header, content, detections))",
    "INDEX frames_by_content ON frames (content, time)",
    "TABLE detections (id INTEGER PRIMARY KEY, data BLOB)",
    "TRIGGER with_frame AFTER DELETE ON frames BEGIN DELETE FROM detections WHERE id = old.id; END",
    "TABLE tracks (digest BLOB PRIMARY KEY, city TEXT, drive TEXT, data BLOB)",
    "TABLE editions (city TEXT, command TEXT, data BLOB, PRIMARY KEY (city, command))",
    "TABLE results (kind TEXT, digest TEXT, data BLOB, PRIMARY KEY (kind, digest))",
)


@contextmanager
def connect(path: Path | None) -> Iterator[sqlite3.Connection]:
    """Opens the file, or a temporary one, and raises SQLite's errors as `CsmapError`."""
    try:
        with closing(sqlite3.connect(path or "", _LOCK_TIMEOUT, isolation_level=None)) as database:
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
    for definition in _SCHEMA:
        database.execute(f"CREATE {definition}")
    database.execute(f"PRAGMA application_id = {_APPLICATION}")
    database.execute(f"PRAGMA user_version = {VERSION}")


def _explained(error: sqlite3.Error, path: Path | None) -> str:
    code, name = getattr(error, "sqlite_errorcode", 0) & 0xFF, path or "the temporary file (see TMPDIR)"
    if code == sqlite3.SQLITE_BUSY:
        return f"{name} is in use by another run. Nothing was added: run again when that one has ended"
    if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
        return f"{name} is damaged, or is not a csmap state: {error}"
    return f"cannot write {name} ({error}): is the disk full or read-only? What it held is kept, so run again"
