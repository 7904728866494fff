"""Runs one Beam job, and checks that it finished and that every task reported back."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions
from apache_beam.runners.runner import PipelineState

from csmap_jax import runtime
from csmap_jax.errors import CsmapError, collected_warnings
from csmap_jax.scale import beam_files
from csmap_jax.scale.stage import Outcome

# Beam's default runner and its DirectRunner both download a program, Prism. This one is in the package.
_LOCAL_RUNNER = "FnApiRunner"


@dataclass(frozen=True)
class Job:
    """A job's files in the exchange folder. Tasks are numbered from 0."""

    folder: str
    name: str

    @classmethod
    def create(cls, folder: str, inputs: Sequence[Any]) -> "Job":
        """Stores each task's input, which keeps large values out of the job's graph."""
        job = cls(folder, uuid.uuid4().hex[:8])
        for number, value in enumerate(inputs):
            beam_files.put(folder, f"{job.name}-input-{number}", value)
        return job

    def perform(self, number: int, task: Callable[[Any], Any]) -> None:
        """On a worker: applies `task` to the input, and stores its result and warnings, or its error."""
        if not beam_files.names(self.folder, "launched"):
            return  # The launcher notices the missing result, and names the cause.
        runtime.enable_compile_cache()
        try:
            with collected_warnings() as messages:
                result = task(beam_files.get(self.folder, f"{self.name}-input-{number}"))
        except CsmapError as error:
            beam_files.put(self.folder, f"{self.name}-error-{number}", str(error))
            raise
        beam_files.put(self.folder, f"{self.name}-output-{number}", Outcome(result, messages))

    def run(self, options: Sequence[str], tasks: int, build: Callable[[beam.Pipeline], object]) -> None:
        """Runs the pipeline that `build` makes, which must `perform` each of the tasks."""
        parsed = PipelineOptions(list(options))
        if parsed.view_as(StandardOptions).runner in (None, "DirectRunner"):
            parsed.view_as(StandardOptions).runner = _LOCAL_RUNNER
        try:
            pipeline = beam.Pipeline(options=parsed)
            build(pipeline)
            running = pipeline.run()
            running.wait_until_finish()
        except Exception as error:  # Each runner wraps a worker's failure in its own way.
            errors = beam_files.names(self.folder, f"{self.name}-error-")
            cause = f"the Beam job failed: {type(error).__name__}: {str(error).strip()[-500:]}"
            raise CsmapError(beam_files.get(self.folder, errors[0]) if errors else cause) from error
        if running.state != PipelineState.DONE:
            raise CsmapError(
                f"the Beam job ended in the state {running.state}, not DONE, so nothing was written"
            )
        if (found := len(beam_files.names(self.folder, f"{self.name}-output-"))) != tasks:
            raise CsmapError(
                f"the Beam job ended with only {found} of its {tasks} results in {self.folder}. "
                "--out must be a URL, or a folder that the launcher and every worker share"
            )

    def outcome(self, number: int) -> Outcome:
        return beam_files.get(self.folder, f"{self.name}-output-{number}")


def run_tasks(task: Callable[[Any], Any], inputs: Sequence[Any], folder: str, options: Sequence[str]) -> Job:
    """Applies `task` to each input on the workers, and returns the finished job."""
    job = Job.create(folder, inputs)
    job.run(
        options,
        len(inputs),
        lambda root: root | beam.Create(range(len(inputs))) | beam.Map(job.perform, task),
    )
    return job
