"""The results that a state keeps, so that a later run computes only what has changed."""

import hashlib
import shutil
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any

from csmap_jax.formats.staging import write_file
from csmap_jax.runtime import source_digest
from csmap_jax.scale.serialisation import pack, pack_typed, unpack

Key = tuple[str, str]  # the kind of result, and a digest of what it was computed from


class Cache:
    """New results wait in files until the run commits, so those of a killed run are not lost.

    Without a folder nothing is kept. Several threads may call `put` at once.
    """

    def __init__(self, sql: Callable[..., sqlite3.Cursor], folder: Path | None):
        self._sql, self._uncommitted = sql, folder and folder / ".uncommitted-results"
        self._used: set[Key] = set()

    def key(self, kind: str, inputs: Any) -> Key | None:
        if self._uncommitted is None:
            return None
        self._used.add(key := (kind, hashlib.sha256(pack_typed([source_digest(), kind, inputs])).hexdigest()))
        return key

    def get(self, key: Key | None) -> bytes | None:
        if key is None:
            return None
        if (path := self._path(key)).is_file() and (data := path.read_bytes()):
            return data
        row = self._sql("SELECT data FROM results WHERE kind = ? AND digest = ?", key).fetchone()
        return row and row[0]

    def put(self, key: Key | None, data: bytes) -> None:
        if key is not None:
            self._path(key).parent.mkdir(exist_ok=True)
            write_file(self._path(key), [data])

    def recall(self, kind: str, inputs: Any, compute: Callable[[], Any]) -> Any:
        """A `Memo`: the result of `compute`, cached by `inputs`."""
        if (data := self.get(key := self.key(kind, inputs))) is None:
            self.put(key, data := pack(compute()))
        return unpack(data)

    def save(self, *, keep_other_kinds: bool) -> None:
        """Stores the new results, and drops those that this run did not ask for, if it used their kind."""
        kinds = {kind for kind, _ in self._used}
        for key in set(self._sql("SELECT kind, digest FROM results")) - self._used:
            if key[0] in kinds or not keep_other_kinds:
                self._sql("DELETE FROM results WHERE kind = ? AND digest = ?", key)
        for key in self._used:
            if self._path(key).is_file():
                self._sql("REPLACE INTO results VALUES (?,?,?)", (*key, self.get(key)))

    def drop_uncommitted(self) -> None:
        if self._uncommitted is not None and self._uncommitted.exists():
            shutil.rmtree(self._uncommitted)

    def _path(self, key: Key) -> Path:
        return Path(self._uncommitted or "", key[1])
