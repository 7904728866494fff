"""The executor for Apache Beam. The launcher and the workers exchange files in a folder within `--out`."""

import functools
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
from apache_beam.runners.runner import PipelineState

from csmap_jax import process
from csmap_jax.errors import CsmapError, collected_warnings, warn
from csmap_jax.formats import remote
from csmap_jax.formats.staging import STAGE_PREFIX, created
from csmap_jax.scale.executors import Done, Executor, Task, loaded, spooled
from csmap_jax.scale.frames import Load, PackedDrive
from csmap_jax.scale.serialisation import pack_typed, unpack_typed
from csmap_jax.scale.stage import Stage

# Beam's default runner and its DirectRunner both download a program, Prism. This one is in the package.
_LOCAL_RUNNER = "FnApiRunner"
_S3_OPTIONS = {  # Beam's names, and boto3's
    "s3_access_key_id": "aws_access_key_id",
    "s3_secret_access_key": "aws_secret_access_key",
    "s3_session_token": "aws_session_token",
    "s3_endpoint_url": "endpoint_url",
    "s3_region_name": "region_name",
    "s3_verify": "verify",
}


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
        self.folder, self._options, self._launcher = folder, list(options), _this_process()
        given = PipelineOptions(self._options).view_as(S3Options)
        self.s3 = {ours: value for name, ours in _S3_OPTIONS.items() if (value := getattr(given, name))}

    def put(self, name: str, value: Any) -> None:
        remote.write_bytes(f"{self.folder}/{name}", pack_typed(value))

    def get(self, name: str) -> Any:
        return unpack_typed(remote.read_bytes(f"{self.folder}/{name}"))

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return list(self._job(lambda item, _: function(item), items))

    def keep(self, drives: list[PackedDrive]) -> list[PackedDrive]:
        """The detections stay in the exchange folder, and the state gets their file and row."""
        name, rows = f"frames-{uuid.uuid4().hex[:12]}", itertools.count()
        self.put(name, [data for drive in drives for data in drive.data])
        return [
            drive._replace(data=[f"{name} {next(rows)}".encode() for _ in drive.data]) for drive in drives
        ]

    def run_regions(self, stage: Stage, tasks: Sequence[Task], load: Load, done: Done) -> None:
        """Each file of detections is read once, and its frames are shuffled to the regions that need them."""
        wanted: dict[str, dict[int, list[tuple[int, int]]]] = defaultdict(lambda: defaultdict(list))
        for number, task in enumerate(tasks):
            for frame, place in zip(ids := task.frames.ids.tolist(), load(ids), strict=True):
                name, row = place.decode().split()
                wanted[name][number].append((frame, int(row)))
        for name, rows in wanted.items():
            self.put(f"{name}-wanted", rows)
        for number, data in enumerate(self._job(functools.partial(_run_region, stage), tasks, list(wanted))):
            done(number, data)

    def _deal(self, name: str) -> Iterator[tuple[int, list[tuple[int, bytes]]]]:
        with remote.s3_client(self.s3):
            data, wanted = self.get(name), self.get(f"{name}-wanted")
        return ((number, [(frame, data[row]) for frame, row in rows]) for number, rows in wanted.items())

    def _perform(self, task: tuple[int, Iterable[Any]], job: str, function: bytes) -> None:
        """On a worker: stores a task's result and warnings, or its error."""
        number, parts = task
        if _this_process() != self._launcher:
            process.share_accelerators()
        with remote.s3_client(self.s3):
            if not remote.exists(f"{self.folder}/launched"):
                return  # The launcher notices the missing result, and names the cause.
            try:
                with collected_warnings() as messages:
                    result = loaded(function)(self.get(f"{job}/input-{number}"), parts)
            except CsmapError as error:
                self.put(f"{job}/error", str(error))
                raise
            self.put(f"{job}/outputs/{number}", (result, messages))

    def _job(
        self, function: Callable[..., Any], items: Sequence[Any], dealt: Sequence[str] = ()
    ) -> Iterator[Any]:
        """Calls `function` with each item, and with the detections that the files `dealt` have for it."""
        job, options = uuid.uuid4().hex[:8], PipelineOptions(self._options)
        for number, item in enumerate(items):  # As files, large inputs stay out of the job's graph.
            self.put(f"{job}/input-{number}", item)
        if options.view_as(StandardOptions).runner in (None, "DirectRunner"):
            options.view_as(StandardOptions).runner = _LOCAL_RUNNER
        try:
            root, pairs = beam.Pipeline(options=options), tuple[int, Any]
            tasks = root | "Tasks" >> beam.Create([(n, []) for n in range(len(items))]).with_output_types(
                pairs
            )
            frames = root | "Files" >> beam.Create(dealt) | beam.FlatMap(self._deal).with_output_types(pairs)
            grouped = (tasks, frames) | beam.Flatten() | beam.GroupByKey()
            _ = grouped | beam.Map(self._perform, job, cloudpickle.dumps(function))
            running = root.run()
            running.wait_until_finish()
        except Exception as error:  # Each runner wraps a worker's failure in its own way.
            cause = f"the Beam job failed: {type(error).__name__}: {str(error).strip()[-500:]}"
            reported = remote.exists(f"{self.folder}/{job}/error")
            raise CsmapError(self.get(f"{job}/error") if reported else cause) from error
        if running.state != PipelineState.DONE:
            raise CsmapError(
                f"the Beam job ended in the state {running.state}, not DONE, so nothing was written"
            )
        if (found := len(remote.files_below(f"{self.folder}/{job}/outputs"))) != len(items):
            raise CsmapError(
                f"the Beam job ended with only {found} of its {len(items)} results in {self.folder}. "
                "--out must be a URL, or a folder that the launcher and every worker share"
            )
        for number in range(len(items)):
            result, messages = self.get(f"{job}/outputs/{number}")
            for message in messages:
                warn(message)
            yield result


def _run_region(stage: Stage, task: Task, parts: Iterable[list[tuple[int, bytes]]]) -> bytes:
    with spooled(itertools.chain.from_iterable(parts)) as load:
        return task.run(stage, load)


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
