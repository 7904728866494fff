"""A stage on Beam: shuffles the frames to the regions that they see, and runs the stage on each region."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
import numpy as np

from csmap_jax.geometry.lattice import Lattice, Square
from csmap_jax.records import Region
from csmap_jax.scale import beam_files
from csmap_jax.scale.beam_runs import Job
from csmap_jax.scale.city import City
from csmap_jax.scale.serialisation import PackedFrame
from csmap_jax.scale.stage import Outcome, Stage
from csmap_jax.scale.state import city_key, open_state

Frames = list[tuple]  # one drive's `PackedFrame`s, as plain tuples, which Beam encodes quickly


def on_beam(
    city: City,
    stage: Stage,
    inputs: Mapping[Square, Any],
    *,
    batches: Sequence[str],
    folder: str,
    options: Sequence[str],
) -> dict[Square, Outcome]:
    """`batches` name the files in the exchange `folder` that hold the city's frames, as (city, `Frames`)."""
    lattice, numbers = city.lattice(stage.halo), {square: number for number, square in enumerate(inputs)}
    job = Job.create(folder, [(lattice.region(square), value) for square, value in inputs.items()])
    name = city.name  # The workers' functions must not refer to `city`, which holds an open state.

    def build(root: beam.Pipeline) -> object:
        dealt = beam.FlatMap(_deal, folder, city_key(name), lattice, numbers)
        frames = root | "Batches" >> beam.Create(batches) | "Deal" >> dealt.with_output_types(tuple[int, Any])
        # Every region reports, even one that no frame turns out to see.
        regions = root | "Regions" >> beam.Create([(number, []) for number in numbers.values()])
        grouped = (frames, regions) | beam.Flatten() | beam.GroupByKey()
        return grouped | stage.name >> beam.MapTuple(
            lambda number, parts: _run(number, parts, job, stage, name)
        )

    job.run(options, len(numbers), build)
    return {square: job.outcome(number) for square, number in numbers.items()}


def _deal(
    batch: str, folder: str, city: str, lattice: Lattice, numbers: Mapping[Square, int]
) -> Iterator[tuple[int, Frames]]:
    for own_city, frames in beam_files.get(folder, batch):
        if city_key(own_city) == city and frames:
            places = np.array([frame[2:5] for frame in frames])
            for square, rows in lattice.seen_from(places[:, :2], places[:, 2]).items():
                yield numbers[square], [frames[row] for row in rows]


def _run(number: int, parts: Iterable[Frames], job: Job, stage: Stage, city: str | None) -> None:
    def task(given: tuple[Region, Any]) -> Any:
        # A temporary state joins a drive's parts, drops copies, and keeps a busy region out of memory.
        with open_state() as state:
            with state.transaction():
                for frames in filter(None, parts):
                    state.add_frames(city, frames[0][0], (PackedFrame(*frame) for frame in frames))
            return stage(state.drives_seeing(city, given[0].window, state.cells(city)), *given)

    job.perform(number, task)
