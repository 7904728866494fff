"""The mapping pipeline on Beam: read batches, shuffle frames to their regions, and map each region."""

import functools
import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import apache_beam as beam
import numpy as np

from csmap_jax import runtime
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.drives.frames import NothingToRead
from csmap_jax.formats.drives.reader import Reading, find_drive_files, read_batch
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.poses.lookup import PoseTable
from csmap_jax.formats.poses.sources import read_poses
from csmap_jax.formats.settings import file_settings
from csmap_jax.scale.beam_files import local_copy
from csmap_jax.scale.beam_runs import reported
from csmap_jax.scale.lattice import Lattice, Start
from csmap_jax.scale.recipe import Recipe
from csmap_jax.scale.serialisation import PackedFrame, pack, pack_frames
from csmap_jax.scale.state import city_key, open_state
from csmap_jax.vector import screening

Source = list[InputFile] | str  # a batch of files that all workers mount, or one file's URL
Frames = list[tuple]  # PackedFrames of one drive, as the plain tuples that Beam encodes quickly
RegionKey = tuple[str, int, int]  # the city's key, and the square


@dataclass(frozen=True, eq=False)
class Job:
    recipe: Recipe  # whose prior is a shared name, and has not been loaded
    halo: float
    poses: str | None
    georeference: Georeference | None
    exchange: str

    def read(self, source: Source) -> Reading:
        settings, skipped = file_settings(self.recipe.config), Skipped()
        with ExitStack() as copies:
            if isinstance(source, str):
                folder = Path(copies.enter_context(local_copy(source))).parent
                try:
                    source = find_drive_files(folder, settings)
                except CsmapError:
                    warn(f"passed over an unrelated file: {source}")
                    raise NothingToRead(f"{source}: found no drives") from None
            reading = read_batch(source, self._pose_table, self.georeference, settings, skipped)
        skipped.warn()
        return reading

    def lattice(self, start: Start) -> Lattice:
        return self.recipe.lattice([start], self.halo)

    @functools.cached_property
    def _pose_table(self) -> PoseTable | None:
        """Parsed once for each worker."""
        if self.poses is None:
            return None
        skipped = Skipped()
        with local_copy(self.poses) as path:
            table = read_poses(path, file_settings(self.recipe.config), skipped)
        skipped.warn()
        return table

    @functools.cached_property
    def loaded(self) -> Recipe:
        """The recipe with its prior, once for each worker."""
        runtime.enable_compile_cache()
        with local_copy(self.recipe.prior_folder) as folder:
            return replace(self.recipe, prior_folder=folder).load()


def map_regions(pipeline: beam.Pipeline, sources: Sequence[Source], job: Job) -> None:
    """Leaves a report "batch-..." for each source, and "region-..." for each region, in the exchange."""
    drives = (
        pipeline
        | "Sources" >> beam.Create(list(enumerate(sources)))
        | "Read" >> beam.FlatMap(_read, job).with_output_types(tuple[str, Frames])
    )
    starts = drives | "Starts" >> beam.MapTuple(_start) | "Earliest" >> beam.CombinePerKey(_earliest)
    anchors = beam.pvalue.AsDict(starts)
    (
        drives
        | "Deal" >> beam.FlatMap(_deal, anchors, job).with_output_types(tuple[RegionKey, Frames])
        | "Gather" >> beam.GroupByKey()
        | "Map" >> beam.Map(_map, anchors, job)
    )


def _read(numbered: tuple[int, Source], job: Job) -> Iterator[tuple[str, Frames]]:
    (number, source), drives = numbered, []
    with reported(job.exchange, f"batch-{number:09d}") as report:
        try:
            reading = job.read(source)
        except NothingToRead as error:
            report["empty"] = str(error)
        else:
            rejected: screening.Rejected = Counter()
            for drive in reading.drives:
                frames = pack_frames(drive, screening.usable_frames(drive, rejected))
                drives.append((city_key(drive.city), [tuple(frame) for frame in frames]))
            screening.report(rejected)
            report["geographic"] = bool(reading.georeference and reading.georeference.geographic)
            report["drives"] = [(drive.city, len(drive.classes)) for drive in reading.drives]
    yield from (drive for drive in drives if drive[1])


def _start(city: str, frames: Frames) -> tuple[str, Start]:
    return city, min((time, drive, x, y) for drive, time, x, y, *_ in frames)


def _earliest(starts: Iterable[Start]) -> Start:
    return min(starts, default=(np.inf, "", 0.0, 0.0))


def _deal(
    drive: tuple[str, Frames], starts: Mapping[str, Start], job: Job
) -> Iterator[tuple[RegionKey, Frames]]:
    city, frames = drive
    places = np.array([frame[2:5] for frame in frames])
    for square, rows in job.lattice(starts[city]).seen_from(places[:, :2], places[:, 2]).items():
        yield (city, *square), [frames[row] for row in rows]


def _map(gathered: tuple[RegionKey, Iterable[Frames]], starts: Mapping[str, Start], job: Job) -> None:
    key, parts = gathered
    city, square, lattice = key[0], key[1:], job.lattice(starts[key[0]])
    # A temporary state joins a drive's parts, drops copies, and keeps a busy region out of memory.
    with (
        reported(job.exchange, f"region-{hashlib.sha256(pack(key)).hexdigest()}") as report,
        open_state() as state,
    ):
        with state.transaction():
            for frames in parts:
                state.add_frames(city, frames[0][0], (PackedFrame(*frame) for frame in frames))
        drives = state.drives_seeing(city, lattice.region(square).window, state.cells(city))
        report |= {"key": key, "start": starts[city], "lines": job.loaded.map_region(drives, lattice, square)}
