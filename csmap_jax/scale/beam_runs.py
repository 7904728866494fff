"""Runs a Beam pipeline, and brings its workers' warnings and errors back as csmap's own."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions

from csmap_jax.errors import CsmapError, collected_warnings
from csmap_jax.scale.beam_files import get_all, put

# Beam's default and its DirectRunner both download a runner, Prism. This one is part of the package.
_LOCAL_RUNNER = "FnApiRunner"


@contextmanager
def pipeline(options: Sequence[str], folder: str) -> Iterator[beam.Pipeline]:
    """Runs when the block ends, and waits. `folder` is the exchange that the workers report to."""
    parsed = PipelineOptions(list(options))
    if parsed.view_as(StandardOptions).runner in (None, "DirectRunner"):
        parsed.view_as(StandardOptions).runner = _LOCAL_RUNNER
    try:
        with beam.Pipeline(options=parsed) as built:
            yield built
    except Exception as error:  # Each runner wraps a worker's failure in its own way.
        if faults := get_all(folder, "fault-"):
            raise CsmapError(faults[0]) from error
        raise


@contextmanager
def reported(folder: str, name: str) -> Iterator[dict[str, Any]]:
    """What a worker puts in the dictionary goes to the launcher under `name`, with its `warnings`."""
    try:
        with collected_warnings() as messages:
            report: dict[str, Any] = {"warnings": messages}
            yield report
    except CsmapError as error:
        put(folder, f"fault-{name}", str(error))
        raise
    put(folder, name, report)
