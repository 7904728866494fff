"""`--beam`: workers read the files and run the stages. The launcher keeps only the poses, and writes."""

import functools
import posixpath
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from csmap_jax.errors import CsmapError, collected_warnings, warn

try:
    from csmap_jax.scale import beam_files, beam_regions, beam_runs
except ImportError as error:
    raise CsmapError(
        '--beam needs Apache Beam: install csmap with its extra, as in pip install ".[beam]"'
    ) from error

from csmap_jax.config.files import FileSettings
from csmap_jax.config.lanes import LaneSettings
from csmap_jax.formats.drives.batches import in_batches
from csmap_jax.formats.drives.frames import NothingToRead
from csmap_jax.formats.drives.reader import Reading, find_drive_files, read_batch
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.poses.lookup import PoseTable
from csmap_jax.formats.poses.sources import is_pose_file, read_poses
from csmap_jax.geometry.lattice import Square
from csmap_jax.pipelines.backend import Backend, DriveInputs, split_inputs
from csmap_jax.records import Drive
from csmap_jax.records.georeference import Georeference
from csmap_jax.scale.city import City
from csmap_jax.scale.serialisation import PackedFrame, pack_frames
from csmap_jax.scale.stage import Outcome, Stage
from csmap_jax.scale.state import State, city_key
from csmap_jax.topology.centerlines import Passages, zone_routes
from csmap_jax.topology.routes import Route
from csmap_jax.vector import screening


class RemoteFile(NamedTuple):
    url: str
    label: str  # names the drives that the file leaves unnamed


Source = list[InputFile] | RemoteFile  # a batch of files that every worker mounts, or one file's URL


@contextmanager
def beam_backend(out: PathLike, options: Sequence[str]) -> Iterator[Backend]:
    beam_files.configure(options)
    with beam_files.exchange(out) as folder, ExitStack() as downloads:
        yield _BeamBackend(folder, options, downloads)


class _BeamBackend(Backend):
    local_copy = staticmethod(beam_files.local_copy)

    def __init__(self, folder: str, options: Sequence[str], downloads: ExitStack):
        self._folder, self._options, self._downloads = folder, options, downloads
        self._batches: defaultdict[str, set[str]] = defaultdict(set)  # the files with each city's frames

    def local_input(self, path: PathLike) -> PathLike:
        return self._downloads.enter_context(self.local_copy(path))

    def local_results(self, out: PathLike) -> AbstractContextManager[Path]:
        return beam_files.local_results(out, existing=["poses.csv"])  # It may be the user's own.

    def add_drives(
        self, state: State, inputs: DriveInputs, poses: PathLike | None, files: FileSettings
    ) -> None:
        """The state gets the frames without their detections, which stay in the exchange folder."""
        sources = _sources(inputs, files)
        reader = _Reader(
            self._folder, files, poses and beam_files.shared_name(poses), state.place.for_reading
        )
        state.place = state.place.after(reader.first_georeference(sources))
        reader = replace(reader, georeference=state.place.for_reading)
        job = beam_runs.run_tasks(reader.store, list(enumerate(sources)), self._folder, self._options)
        for number in range(len(sources)):
            (georeference, drives), messages, _ = job.outcome(number)
            for message in messages:
                warn(message)
            if drives:
                state.place = state.place.after(georeference)
            for city, name, frames in drives:
                state.add_frames(city, name, (PackedFrame(*frame) for frame in frames))
                self._batches[city_key(city)].add(f"frames-{number}")

    def run_regions(self, city: City, stage: Stage, inputs: Mapping[Square, Any]) -> dict[Square, Outcome]:
        batches = sorted(self._batches[city_key(city.name)])
        return beam_regions.on_beam(
            city, stage, inputs, batches=batches, folder=self._folder, options=self._options
        )


@dataclass(frozen=True, eq=False)
class _Reader:
    folder: str
    files: FileSettings
    poses: PathLike | None
    georeference: Georeference | None

    def first_georeference(self, sources: Sequence[Source]) -> Georeference | None:
        """All workers must use the same metres, so the launcher reads until it knows them."""
        errors = []
        for source in sources:
            try:
                with collected_warnings():
                    return self._read(source).georeference
            except NothingToRead as error:
                errors.append(error)
        raise errors[0]

    def store(self, numbered: tuple[int, Source]) -> tuple[Georeference | None, list[Any]]:
        """On a worker: stores a source's frames, and returns them without their detections."""
        try:
            reading = self._read(numbered[1])
        except NothingToRead:
            return None, []
        rejected: screening.Rejected = Counter()
        drives = [(d, list(pack_frames(d, screening.usable_frames(d, rejected)))) for d in reading.drives]
        screening.report(rejected)
        stored = [(drive.city, [tuple(frame) for frame in frames]) for drive, frames in drives]
        beam_files.put(self.folder, f"frames-{numbered[0]}", stored)
        poses = [(d.city, d.name, [tuple(f.without_detections()) for f in frames]) for d, frames in drives]
        return reading.georeference, poses

    def _read(self, source: Source) -> Reading:
        skipped = Skipped()
        with tempfile.TemporaryDirectory() as scratch:
            if isinstance(source, RemoteFile):
                url = source.url
                beam_files.download(url, Path(scratch, posixpath.basename(url)))
                try:
                    source = [
                        replace(file, label=source.label) for file in find_drive_files(scratch, self.files)
                    ]
                except CsmapError:
                    warn(f"passed over an unrelated file: {url}")
                    raise NothingToRead(f"{url}: found no drives") from None
            reading = read_batch(source, self._pose_table, self.georeference, self.files, skipped)
        skipped.warn()
        return reading

    @functools.cached_property
    def _pose_table(self) -> PoseTable | None:
        if self.poses is None:
            return None
        skipped = Skipped()
        with beam_files.local_copy(self.poses, is_pose_file) as path:
            table = read_poses(path, self.files, skipped)
        skipped.warn()
        return table


def _sources(inputs: DriveInputs, files: FileSettings) -> list[Source]:
    paths, drives = split_inputs(inputs, Drive)
    if drives:
        raise CsmapError(
            "Beam's workers read files, not Drive objects: write them with formats.drives.write_drives"
        )
    local = [Path(path).absolute() for path in paths if not beam_files.is_url(path)]
    mounted = find_drive_files(local, files) if local or not paths else []
    found = {url for path in filter(beam_files.is_url, paths) for url in beam_files.files_below(str(path))}
    urls = sorted(filter(beam_files.is_data, found))
    if not mounted and not urls:
        raise CsmapError(f"{paths[0]}: found only images and videos, and no drives")
    # As for local files, the label is the stem if that is unique, or else the path below the common folder.
    stems = [PurePosixPath(url.removesuffix(".gz")).stem for url in urls]
    uses = Counter([*stems, *(file.label for file in mounted)])
    root = "" if mounted else posixpath.commonprefix(urls).rpartition("/")[0] + "/"
    labels = [
        stem if uses[stem] == 1 else url.removeprefix(root) for url, stem in zip(urls, stems, strict=True)
    ]
    return [*in_batches(mounted, files), *map(RemoteFile, urls, labels)]


def routes_on_beam(
    zones: Sequence[Passages], settings: LaneSettings, out: PathLike, options: Sequence[str]
) -> list[list[Route]]:
    """Clusters each junction's tracks on a worker."""
    beam_files.configure(options)
    with beam_files.exchange(out) as folder:
        job = beam_runs.run_tasks(functools.partial(zone_routes, settings=settings), zones, folder, options)
        outcomes = [job.outcome(number) for number in range(len(zones))]
    for message in dict.fromkeys(message for outcome in outcomes for message in outcome.warnings):
        warn(message)
    return [outcome.result for outcome in outcomes]
