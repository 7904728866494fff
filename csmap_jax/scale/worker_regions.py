"""Runs a stage on one region, in this process or in a worker's."""

import functools
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax

from csmap_jax.errors import collected_warnings
from csmap_jax.records import Drive, Region
from csmap_jax.scale.serialisation import pack_typed
from csmap_jax.scale.stage import Outcome, Stage
from csmap_jax.scale.state import LazyDrives
from csmap_jax.workers import Worker

_SHARED_OPTIONS = (
    "jax_enable_x64",
    "jax_compilation_cache_dir",
    "jax_persistent_cache_min_compile_time_secs",
)


def packed_outcome(
    stage: Stage, drives: Iterable[Drive], region: Region, inputs: Any, worker: Worker | None = None
) -> bytes:
    """A worker reads the drives from a temporary file, so that it too holds only one at a time."""
    if worker is None:
        with collected_warnings() as messages:
            return pack_typed(Outcome(stage(drives, region, inputs), messages))
    with tempfile.TemporaryDirectory(prefix="csmap-") as folder:
        with (path := Path(folder, "drives")).open("wb") as file:
            file.writelines(map(pickle.dumps, drives))
        options = {name: jax.config.values[name] for name in _SHARED_OPTIONS}
        return worker.submit(_in_worker, pickle.dumps(stage), path, region, inputs, options).result()


def _in_worker(stage: bytes, path: Path, region: Region, inputs: Any, options: dict[str, Any]) -> bytes:
    def load() -> Iterator[Drive]:
        with path.open("rb") as file:
            while file.peek(1):
                yield pickle.load(file)

    for name, value in options.items():
        jax.config.update(name, value)
    return packed_outcome(_stage(stage), LazyDrives(load), region, inputs)


_stage = functools.lru_cache(1)(pickle.loads)  # A stage may load a prior, which later regions need too.
