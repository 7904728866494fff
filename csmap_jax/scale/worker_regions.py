"""Runs a stage on one region, in this process or in a worker's."""

import functools
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from csmap_jax.errors import collected_warnings
from csmap_jax.records import Drive, Region
from csmap_jax.runtime import jax_options, use_jax_options
from csmap_jax.scale.serialisation import pack_typed
from csmap_jax.scale.stage import Outcome, Stage
from csmap_jax.scale.state import LazyDrives
from csmap_jax.workers import Worker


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
        return worker.submit(_in_worker, pickle.dumps(stage), path, region, inputs, jax_options()).result()


def _in_worker(stage: bytes, path: Path, region: Region, inputs: Any, options: dict[str, Any]) -> bytes:
    def load() -> Iterator[Drive]:
        with path.open("rb") as file:
            while file.peek(1):
                yield pickle.load(file)

    use_jax_options(options)
    return packed_outcome(_stage(stage), LazyDrives(load), region, inputs)


_stage = functools.lru_cache(1)(pickle.loads)  # A stage may load a prior, which later regions need too.
