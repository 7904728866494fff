"""The executor for Apache Beam. The launcher and the workers exchange files in a folder within `--out`."""

import os
import socket
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import apache_beam as beam
import cloudpickle
import fsspec
from apache_beam.options.pipeline_options import PipelineOptions, S3Options, StandardOptions

from csmap_jax.errors import CsmapError, reissued, with_warnings
from csmap_jax.formats import remote
from csmap_jax.formats.staging import STAGE_PREFIX, created
from csmap_jax.runtime import set_jax_options
from csmap_jax.scale.executors import Done, Executor, Stage, Task, loaded, read_spans, write_spans
from csmap_jax.scale.frames import Load, PackedDrive
from csmap_jax.scale.serialisation import pack, pack_typed, unpack, unpack_typed

# The arguments of boto3's client. Beam's options have "s3_" before them, and no "aws_".
_S3_OPTIONS = "aws_access_key_id aws_secret_access_key aws_session_token endpoint_url region_name verify"


@contextmanager
def on_beam(out: remote.PathLike, options: Sequence[str]) -> Iterator["BeamExecutor"]:
    executor = BeamExecutor(f"{remote.absolute(out)}/{STAGE_PREFIX}beam-{uuid.uuid4().hex}", options)
    with created(Path("" if remote.is_url(out) else out)):
        before = fsspec.config.conf
        executor.configure_storage()
        try:
            executor.put("launched", True)  # An `out` that cannot be written fails here, before any job.
            yield executor
        finally:
            with suppress(CsmapError):
                remote.remove(executor.folder)
            fsspec.config.conf = before


class BeamExecutor(Executor):
    """Each call is one Beam job. Writing a file again replaces it, so a runner may retry any step."""

    remote = True

    def __init__(self, folder: str, options: Sequence[str]):
        self.folder, self._options = folder, list(options)
        self._launcher = socket.gethostname(), os.getpid()
        given = PipelineOptions(self._options).view_as(S3Options)
        s3 = {name: getattr(given, "s3_" + name.removeprefix("aws_")) for name in _S3_OPTIONS.split()}
        self._s3 = {name: value for name, value in s3.items() if value}

    def configure_storage(self) -> None:
        """Adds Beam's S3 options to fsspec's defaults in this process."""
        if self._s3:
            s3 = fsspec.config.conf.get("s3", {}) | {"client_kwargs": self._s3}
            fsspec.config.conf = fsspec.config.conf | {"s3": s3}

    def put(self, name: str, value: Any) -> None:
        with remote.opened(self.folder) as (files, root):
            files.get_mapper(root)[name] = pack_typed(value)

    def get(self, name: str) -> Any:
        with remote.opened(f"{self.folder}/{name}") as (files, path):
            return unpack_typed(files.cat_file(path))

    def keep(self, drives: list[PackedDrive]) -> list[PackedDrive]:
        """The detections stay in the exchange folder, and the state gets their spans."""
        detections = (data for drive in drives for data in drive.data)
        spans = map(pack, write_spans(f"{self.folder}/frames-{uuid.uuid4().hex}", detections))
        return [drive._replace(data=[next(spans) for _ in drive.data]) for drive in drives]

    def run_regions(self, stage: Stage, tasks: Sequence[Task], load: Load, done: Done) -> None:
        def with_spans(task: Task) -> tuple[Task, dict[int, Any]]:
            ids = task.frames.ids.tolist()
            return task, dict(zip(ids, map(unpack, load(ids)), strict=True))

        results = self.map(lambda x: x[0].run(stage, partial(read_spans, x[1])), map(with_spans, tasks))
        for number, data in enumerate(results):
            done(number, data)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        job, options, count = uuid.uuid4().hex[:8], PipelineOptions(self._options), 0
        for count, item in enumerate(items, 1):  # As files, large inputs stay out of the job's graph.
            self.put(f"{job}/input-{count - 1}", item)
        if options.view_as(StandardOptions).runner in (None, "DirectRunner"):  # Both download a program.
            options.view_as(StandardOptions).runner = "FnApiRunner"
        try:
            pipeline = beam.Pipeline(options=options)
            numbers = pipeline | beam.Create(range(count), reshuffle=True)
            _ = numbers | beam.Map(self._perform, job, cloudpickle.dumps(function))
            running = pipeline.run()
            running.wait_until_finish()
        except Exception as error:  # Each runner wraps a worker's failure in its own way.
            cause = f"the Beam job failed: {type(error).__name__}: {str(error).strip()[-500:]}"
            reported = remote.files_below(f"{self.folder}/{job}/error")
            raise CsmapError(self.get(f"{job}/error") if reported else cause) from error
        if running.state != "DONE":
            raise CsmapError(f"the Beam job ended in the state {running.state}, so nothing was written")
        if (found := len(remote.files_below(f"{self.folder}/{job}/outputs"))) != count:
            raise CsmapError(
                f"the Beam job ended with only {found} of its {count} results in {self.folder}. "
                "--out must be a URL, or a folder that the launcher and every worker share"
            )
        return (reissued(self.get(f"{job}/outputs/{number}")) for number in range(count))

    def _perform(self, number: int, job: str, function: bytes) -> None:
        """On a worker: stores a task's result and warnings, or its error."""
        if (socket.gethostname(), os.getpid()) != self._launcher:  # Workers may have to share a GPU.
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
            set_jax_options({"jax_platforms": os.environ.get("JAX_PLATFORMS") or "cpu"})
            self.configure_storage()
        if not remote.files_below(f"{self.folder}/launched"):
            return  # The launcher notices the missing result, and names the cause.
        try:
            outcome = with_warnings(loaded(function), self.get(f"{job}/input-{number}"))
        except CsmapError as error:
            self.put(f"{job}/error", str(error))
            raise
        self.put(f"{job}/outputs/{number}", outcome)
