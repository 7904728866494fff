"""Where a stage's regions are computed: on this machine's cores, or through `scale.beam` on a cluster's."""

import functools
import gc
import itertools
import pickle
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import cloudpickle

from csmap_jax import runtime, workers
from csmap_jax.errors import with_warnings
from csmap_jax.formats import remote
from csmap_jax.records import Drive, Region
from csmap_jax.scale.frames import Drives, Frames, Load, PackedDrive
from csmap_jax.scale.serialisation import pack_typed

_WORTH_WORKERS = 2000  # frames; fewer are mapped by the time that a worker has started
_READ_AHEAD = 2**18  # bytes, which hold about one pass through a region
Done = Callable[[int, bytes], None]  # takes a task's number, and what its `run` returned
Span = tuple[str, int, int]  # a file or URL, and the start and size of one frame's detections in it
loaded = functools.lru_cache(1)(pickle.loads)  # A stage may load a prior, which later regions need too.


class Stage(Protocol):
    """Work on one region. It is a pure function, so its result can be cached or computed elsewhere."""

    @property
    def name(self) -> str: ...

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
        if stage.fingerprint is None:
            for number, task in enumerate(tasks):
                done(number, task.run(stage, load))
            return
        if self._processes == 1 or sum(len(task.frames) for task in tasks[1:]) > _WORTH_WORKERS:
            workers.start(self._processes)
        pickled = functools.cache(lambda: cloudpickle.dumps(stage))

        def call(number: int, in_worker: bool) -> Callable[[], bytes]:
            """A worker gets the detections as a file, so that it too holds only one drive at a time."""
            if not in_worker:
                return functools.partial(tasks[number].run, stage, load)
            ids = tasks[number].frames.ids.tolist()
            spans = dict(zip(ids, write_spans(f"{folder}/{number}", load(ids)), strict=True))
            return functools.partial(tasks[number].run, pickled(), functools.partial(read_spans, spans))

        def finish(number: int, data: bytes) -> None:
            Path(folder, str(number)).unlink(missing_ok=True)
            done(number, data)

        with tempfile.TemporaryDirectory(prefix="csmap-") as folder:
            workers.share_out(sorted(range(len(tasks)), key=lambda n: -len(tasks[n].frames)), call, finish)
        runtime.release_freed_memory()


def write_spans(location: str, detections: Iterable[bytes]) -> list[Span]:
    with remote.opened(location) as (files, path), files.open(path, "wb") as file:
        return [(location, file.tell(), file.write(data)) for data in detections]


def read_spans(spans: Mapping[int, Span], ids: Sequence[int]) -> Iterable[bytes]:
    """With the spans by frame id, this is a `Load`."""
    for location, own in itertools.groupby(map(spans.__getitem__, ids), lambda span: span[0]):
        with remote.opened(location) as (files, path), files.open(path, block_size=_READ_AHEAD) as file:
            for _, start, size in own:
                file.seek(start)
                yield file.read(size)
