"""The executor for Apache Beam. The launcher and the workers exchange files in a folder within `--out`."""

import itertools
import os
import socket
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import apache_beam as beam
import cloudpickle
from apache_beam.options.pipeline_options import PipelineOptions, S3Options, StandardOptions

from csmap_jax.errors import CsmapError, reissued, with_warnings
from csmap_jax.formats import remote
from csmap_jax.formats.staging import STAGE_PREFIX, created
from csmap_jax.runtime import set_jax_options
from csmap_jax.scale.executors import Done, Executor, Stage, Task, loaded, spooled
from csmap_jax.scale.frames import Load, PackedDrive
from csmap_jax.scale.serialisation import pack_typed, unpack_typed

# The arguments of boto3's client. Beam's options have "s3_" before them, and no "aws_".
_S3_OPTIONS = "aws_access_key_id aws_secret_access_key aws_session_token endpoint_url region_name verify"
Dealt = tuple[int, Any]  # a task's number, and some of its frames' ids and detections


@contextmanager
def on_beam(out: remote.PathLike, options: Sequence[str]) -> Iterator["BeamExecutor"]:
    executor = BeamExecutor(f"{remote.absolute(out)}/{STAGE_PREFIX}beam-{uuid.uuid4().hex}", options)
    with remote.s3_client(executor.s3), created(Path("" if remote.is_url(out) else out)):
        try:
            executor.put("launched", True)  # An `out` that cannot be written fails here, before any job.
            yield executor
        finally:
            with suppress(CsmapError):
                remote.remove(executor.folder)


class BeamExecutor(Executor):
    """Each call is one Beam job. Writing a file again replaces it, so a runner may retry any step."""

    remote = True

    def __init__(self, folder: str, options: Sequence[str]):
        self.folder, self._options = folder, list(options)
        self._launcher = socket.gethostname(), os.getpid()
        given = PipelineOptions(self._options).view_as(S3Options)
        s3 = {name: getattr(given, "s3_" + name.removeprefix("aws_")) for name in _S3_OPTIONS.split()}
        self.s3 = {name: value for name, value in s3.items() if value}

    def put(self, name: str, value: Any) -> None:
        with remote.opened(self.folder) as (files, root):
            files.get_mapper(root)[name] = pack_typed(value)

    def get(self, name: str) -> Any:
        with remote.opened(f"{self.folder}/{name}") as (files, path):
            return unpack_typed(files.cat_file(path))

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return list(self._job(lambda item, _: function(item), items))

    def keep(self, drives: list[PackedDrive]) -> list[PackedDrive]:
        """The detections stay in the exchange folder, and the state gets their file and row."""
        name, rows = f"frames-{uuid.uuid4().hex[:12]}", itertools.count()
        self.put(name, [data for drive in drives for data in drive.data])
        return [one._replace(data=[f"{name} {next(rows)}".encode() for _ in one.data]) for one in drives]

    def run_regions(self, stage: Stage, tasks: Sequence[Task], load: Load, done: Done) -> None:
        """Each file of detections is read once, and its frames are shuffled to the regions that need them."""
        wanted: dict[str, dict[int, list[tuple[int, int]]]] = defaultdict(lambda: defaultdict(list))
        for number, task in enumerate(tasks):
            for frame, place in zip(ids := task.frames.ids.tolist(), load(ids), strict=True):
                name, row = place.decode().split()
                wanted[name][number].append((frame, int(row)))
        for name, rows in wanted.items():
            self.put(f"{name}-wanted", rows)

        def run(task: Task, parts: Iterable[list[tuple[int, bytes]]]) -> bytes:
            with spooled(itertools.chain.from_iterable(parts)) as spool:
                return task.run(stage, spool)

        for number, data in enumerate(self._job(run, tasks, list(wanted))):
            done(number, data)

    def _deal(self, name: str) -> Iterator[Dealt]:
        with remote.s3_client(self.s3):
            data, wanted = self.get(name), self.get(f"{name}-wanted")
        return ((number, [(frame, data[row]) for frame, row in rows]) for number, rows in wanted.items())

    def _perform(self, task: tuple[int, Iterable[Any]], job: str, function: bytes) -> None:
        """On a worker: stores a task's result and warnings, or its error."""
        number, parts = task
        if (socket.gethostname(), os.getpid()) != self._launcher:  # Workers may have to share a GPU.
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
            set_jax_options({"jax_platforms": os.environ.get("JAX_PLATFORMS") or "cpu"})
        with remote.s3_client(self.s3):
            if not remote.files_below(f"{self.folder}/launched"):
                return  # The launcher notices the missing result, and names the cause.
            try:
                outcome = with_warnings(loaded(function), self.get(f"{job}/input-{number}"), parts)
            except CsmapError as error:
                self.put(f"{job}/error", str(error))
                raise
            self.put(f"{job}/outputs/{number}", outcome)

    def _job(
        self, call: Callable[..., Any], items: Sequence[Any], files: Sequence[str] = ()
    ) -> Iterator[Any]:
        """Makes the call with each item, and with the detections that these files have for it."""
        job, options = uuid.uuid4().hex[:8], PipelineOptions(self._options)
        for number, item in enumerate(items):  # As files, large inputs stay out of the job's graph.
            self.put(f"{job}/input-{number}", item)
        if options.view_as(StandardOptions).runner in (None, "DirectRunner"):  # Both download a program.
            options.view_as(StandardOptions).runner = "FnApiRunner"
        try:
            root, empty = beam.Pipeline(options=options), [(number, ()) for number in range(len(items))]
            tasks = root | "Tasks" >> beam.Create(empty).with_output_types(Dealt)
            frames = root | "Files" >> beam.Create(files) | beam.FlatMap(self._deal).with_output_types(Dealt)
            grouped = (tasks, frames) | beam.Flatten() | beam.GroupByKey()
            _ = grouped | beam.Map(self._perform, job, cloudpickle.dumps(call))
            running = root.run()
            running.wait_until_finish()
        except Exception as error:  # Each runner wraps a worker's failure in its own way.
            cause = f"the Beam job failed: {type(error).__name__}: {str(error).strip()[-500:]}"
            reported = remote.files_below(f"{self.folder}/{job}/error")
            raise CsmapError(self.get(f"{job}/error") if reported else cause) from error
        if running.state != "DONE":
            raise CsmapError(f"the Beam job ended in the state {running.state}, so nothing was written")
        if (found := len(remote.files_below(f"{self.folder}/{job}/outputs"))) != len(items):
            raise CsmapError(
                f"the Beam job ended with only {found} of its {len(items)} results in {self.folder}. "
                "--out must be a URL, or a folder that the launcher and every worker share"
            )
        return (reissued(self.get(f"{job}/outputs/{number}")) for number in range(len(items)))
