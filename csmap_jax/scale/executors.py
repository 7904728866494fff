"""Where a stage's regions are computed: on this machine's cores, or through `scale.beam` on a cluster's."""

import functools
import gc
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import cloudpickle

from csmap_jax import runtime, workers
from csmap_jax.errors import with_warnings
from csmap_jax.records import Drive, Region
from csmap_jax.scale.frames import Drives, Frames, Load, PackedDrive
from csmap_jax.scale.serialisation import pack_typed

_WORTH_WORKERS = 2000  # frames; fewer are mapped by the time that a worker has started
Done = Callable[[int, bytes], None]  # takes a task's number, and what its `run` returned
loaded = functools.lru_cache(1)(pickle.loads)  # A stage may load a prior, which later regions need too.


class Stage(Protocol):
    """Work on one region. It is a pure function, so its result can be cached or computed elsewhere."""

    @property
    def name(self) -> str: ...

    @property
    def halo(self) -> float: ...

    @property
    def fingerprint(self) -> Any:
        """All else that the result depends on. With None, it is not cached or sent to local workers."""

    def __call__(self, drives: Iterable[Drive], region: Region, inputs: Any) -> Any:
        """`drives` hold the frames that see into `region.window`, and can be iterated more than once."""


class Task(NamedTuple):
    """A stage's arguments for one region."""

    frames: Frames
    region: Region
    inputs: Any

    def run(self, stage: Stage | bytes, load: Load) -> bytes:
        """The stage's result and its warnings, packed. A worker gets the stage as a pickle."""
        function = loaded(stage) if isinstance(stage, bytes) else stage
        outcome = with_warnings(function, Drives(self.frames, load), self.region, self.inputs)
        gc.collect(1)  # Cycles would keep each region's arrays, as the command line collects rarely.
        return pack_typed(outcome)


class Executor:
    """Works in this process, and shares regions with worker processes."""

    remote = False  # whether files are read, and their detections kept, elsewhere

    def __init__(self, processes: int = 0):
        self._processes = processes

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterable[Any]:
        """The function's result for each item. Results are arrays, plain values and csmap's records."""
        return map(function, items)

    def keep(self, drives: list[PackedDrive]) -> list[PackedDrive]:
        """What the state should hold of drives that were just read."""
        return drives

    def run_regions(self, stage: Stage, tasks: Sequence[Task], load: Load, done: Done) -> None:
        if self._processes == 1 or sum(len(task.frames) for task in tasks[1:]) > _WORTH_WORKERS:
            workers.start(self._processes)
        pickled = functools.cache(lambda: cloudpickle.dumps(stage))

        def run(number: int, in_worker: bool) -> None:
            task = tasks[number]
            if not in_worker:
                return done(number, task.run(stage, load))
            with spooled((frame, b"".join(load([frame]))) for frame in task.frames.ids.tolist()) as spool:
                return done(number, workers.submit(task.run, pickled(), spool)())

        largest_first = sorted(range(len(tasks)), key=lambda number: -len(tasks[number].frames))
        workers.share_out(run, largest_first, alone=stage.fingerprint is None)
        runtime.release_freed_memory()


@contextmanager
def spooled(detections: Iterable[tuple[int, bytes]]) -> Iterator[Load]:
    """Puts frames' detections into a temporary file, so that a worker too holds only one drive at a time."""
    with tempfile.TemporaryDirectory(prefix="csmap-") as folder:
        with (path := Path(folder, "detections")).open("wb") as file:
            spans = {frame: (file.tell(), file.write(data)) for frame, data in detections}
        yield functools.partial(_read_spans, path, spans)


def _read_spans(path: Path, spans: dict[int, tuple[int, int]], ids: Sequence[int]) -> Iterator[bytes]:
    with path.open("rb") as file:
        for start, size in map(spans.__getitem__, ids):
            file.seek(start)
            yield file.read(size)
