"""Where a run reads, computes and writes. The default is this process, reading one batch at a time."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats.drives.batches import in_batches
from csmap_jax.formats.drives.frames import NothingToRead
from csmap_jax.formats.drives.reader import find_drive_files, pose_table, read_batch
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.geometry.lattice import Square
from csmap_jax.records import Drive, Track
from csmap_jax.scale.city import City, in_process
from csmap_jax.scale.revisions import store_tracks
from csmap_jax.scale.serialisation import pack_frames
from csmap_jax.scale.stage import Outcome, Stage
from csmap_jax.scale.state import State
from csmap_jax.vector import screening

DriveInputs = PathLike | Drive | Iterable[PathLike] | Iterable[Drive]
TrackInputs = PathLike | Track | Iterable[PathLike] | Iterable[Track]
Record = TypeVar("Record", Drive, Track)
_LOG = logging.getLogger("csmap")


def split_inputs(inputs: Any, kind: type[Record]) -> tuple[list[PathLike], list[Record]]:
    """The paths among the inputs, and the records. Only one of the two may be given."""
    items: list[Any] = [inputs] if isinstance(inputs, (str, os.PathLike, kind)) else list(inputs)
    records = [item for item in items if isinstance(item, kind)]
    if records and len(records) < len(items):
        raise CsmapError(f"{kind.__name__} objects cannot be mixed with files")
    return [item for item in items if not isinstance(item, kind)], records


class Backend:
    """Runs everything in this process. `pipelines.beam` has the subclass that uses workers."""

    def local_copy(self, path: Any) -> AbstractContextManager[Any]:
        """An input file or folder, as a local path."""
        return nullcontext(path)

    def local_input(self, path: PathLike) -> PathLike:
        """The same, kept until the run ends."""
        return path

    def local_results(self, out: PathLike) -> AbstractContextManager[Path]:
        """A local folder whose files end up in `out`."""
        return nullcontext(Path(out))

    def run_regions(self, city: City, stage: Stage, inputs: Mapping[Square, Any]) -> dict[Square, Outcome]:
        return in_process(city, stage, inputs)

    def add_drives(
        self, state: State, inputs: DriveInputs, poses: PathLike | None, files: FileSettings
    ) -> None:
        paths, drives = split_inputs(inputs, Drive)
        if drives and poses is not None:
            raise CsmapError("Drive objects carry their own poses, so they cannot go with `poses`")
        if drives:
            state.place = state.place.after(state.place.for_reading)
        rejected: screening.Rejected = Counter()
        new = sum(
            state.add_frames(
                drive.city, drive.name, pack_frames(drive, screening.usable_frames(drive, rejected))
            )
            for drive in drives or _read_drives(state, paths, poses, files)
        )
        screening.report(rejected)
        _LOG.info("added %d new frames", new)

    def add_tracks(self, state: State, inputs: TrackInputs, files: FileSettings) -> None:
        paths, tracks = split_inputs(inputs, Track)
        cities: Mapping[str | None, list[Track]] = {None: tracks}
        if paths:
            from csmap_jax.formats.tracks import reader as track_reader  # It imports Arrow.

            found = track_reader.find_track_files([self.local_input(path) for path in paths], files)
            reading = track_reader.read_files(found, state.place.for_reading, files)
            cities, state.place = reading.cities, state.place.after(reading.georeference)
        store_tracks(state, cities)


def backend_for(out: PathLike | None, beam: Sequence[str] | None) -> AbstractContextManager[Backend]:
    """This process, or Beam with these options. Its workers exchange their files within `out`."""
    if beam is None:
        return nullcontext(Backend())
    from csmap_jax.pipelines.beam import beam_backend

    if out is None:
        raise CsmapError("a run on Beam needs a folder for its results, which its workers can write to")
    return beam_backend(out, beam)


def _read_drives(
    state: State, paths: list[PathLike], poses: PathLike | None, files: FileSettings
) -> Iterator[Drive]:
    found, skipped = find_drive_files(paths, files), Skipped()
    table = pose_table(poses, files, skipped)
    empty, any_read = None, False
    for batch in in_batches(found, files):
        try:
            reading = read_batch(batch, table, state.place.for_reading, files, skipped)
        except NothingToRead as error:
            empty = empty or error
            continue
        state.place, any_read = state.place.after(reading.georeference), True
        yield from reading.drives
    if empty and not any_read:
        raise empty
    skipped.warn()
