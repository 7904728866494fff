"""The results that a state keeps, so that a later run computes only what has changed."""

import hashlib
import shutil
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any

from csmap_jax.formats.staging import write_file
from csmap_jax.runtime import source_digest
from csmap_jax.scale.serialisation import pack, unpack

Key = tuple[str, str]  # the kind of result, and a digest of what it was computed from
_ONE = "FROM results WHERE kind = ? AND digest = ?"


class Cache:
    """New results wait in files until the run commits, so those of a killed run are not lost."""

    def __init__(self, sql: Callable[..., sqlite3.Cursor], folder: Path):
        self._sql, self._uncommitted, self._used = sql, folder / ".uncommitted-results", set[Key]()

    def key(self, kind: str, inputs: Any) -> Key:
        self._used.add(key := (kind, hashlib.sha256(pack([source_digest(), kind, inputs])).hexdigest()))
        return key

    def get(self, key: Key) -> bytes:
        """Empty if there is no such result."""
        if (path := self._uncommitted / key[1]).is_file():
            return path.read_bytes()
        return b"".join(data for (data,) in self._sql(f"SELECT data {_ONE}", key))

    def put(self, key: Key, data: bytes) -> None:
        self._uncommitted.mkdir(exist_ok=True)
        write_file(self._uncommitted / key[1], [data])

    def recall(self, kind: str, inputs: Any, compute: Callable[[], Any]) -> Any:
        """A `Memo`: the result of `compute`, cached by `inputs`."""
        if not (data := self.get(key := self.key(kind, inputs))):
            self.put(key, data := pack(compute()))
        return unpack(data)

    def save(self, *, keep_other_kinds: bool) -> None:
        """Stores the new results, and drops those that this run did not ask for, if it used their kind."""
        kinds, stored = {kind for kind, _ in self._used}, set(self._sql("SELECT kind, digest FROM results"))
        for key in stored - self._used:
            if key[0] in kinds or not keep_other_kinds:
                self._sql(f"DELETE {_ONE}", key)
        for key in self._used - stored:
            if data := self.get(key):
                self._sql("INSERT INTO results VALUES (?,?,?)", (*key, data))

    def drop_uncommitted(self) -> None:
        if self._uncommitted.exists():
            shutil.rmtree(self._uncommitted)
