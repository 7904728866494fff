"""Reads drives and tracks into a state, one batch of files at a time."""

import logging
import mimetypes
import os
import posixpath
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import remote
from csmap_jax.formats.drives.batches import in_batches
from csmap_jax.formats.drives.reader import find_drive_files, read_batch
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.poses.lookup import PoseTable
from csmap_jax.formats.poses.placing import NothingToRead
from csmap_jax.formats.remote import PathLike
from csmap_jax.records import Drive, Track
from csmap_jax.records.georeference import Georeference
from csmap_jax.scale.executors import Executor
from csmap_jax.scale.frames import PackedDrive, pack_drive
from csmap_jax.scale.revisions import reconcile, store_tracks
from csmap_jax.scale.state import State
from csmap_jax.vector import screening

DriveInputs = PathLike | Drive | Iterable[PathLike] | Iterable[Drive]
TrackInputs = PathLike | Track | Iterable[PathLike] | Iterable[Track]
_LOG = logging.getLogger("csmap")


class RemoteFile(NamedTuple):
    url: str
    label: str  # names the drives that the file leaves unnamed


class Batch(NamedTuple):
    georeference: Georeference | None = None
    drives: Sequence[PackedDrive] = ()
    fault: str | None = None  # why there was nothing to read


def as_list(inputs: Any) -> list[Any]:
    """One path or record, or several of either, as a list."""
    items = [inputs] if isinstance(inputs, str | os.PathLike | Drive | Track) else list(inputs or ())
    if len({isinstance(item, Drive | Track) for item in items}) > 1:
        raise CsmapError("Drive and Track objects cannot be mixed with files")
    return items


def add_drives(
    state: State, inputs: DriveInputs, poses: PathLike | None, files: FileSettings, executor: Executor
) -> None:
    """Screens the drives and adds them, in place of any frames that they correct."""
    items, added, faults = as_list(inputs), 0, []
    reader = _Reader(executor, files, poses and remote.absolute(poses))
    for batch in _batches(items, reader, state):
        faults.append(batch.fault)
        if not batch.fault:
            state.place = state.place.after(batch.georeference)
            added += sum(map(state.add_drive, batch.drives))
    if all(faults):
        raise NothingToRead(faults[0])
    reader.report()
    _LOG.info("added %d new frames", added)
    reconcile(state)


def add_tracks(state: State, inputs: TrackInputs, files: FileSettings) -> None:
    from csmap_jax.formats.tracks.reader import find_track_files, read_files  # It imports Arrow.

    items, added, faults = as_list(inputs), 0, []
    with ExitStack() as downloads:
        if all(isinstance(item, Track) for item in items):
            added, batches = store_tracks(state, {None: items}), []
        else:
            paths = [downloads.enter_context(remote.local_copy(path, _is_data)) for path in items]
            batches = list(in_batches(find_track_files(paths, files), files))
        for batch in batches:
            try:
                reading = read_files(batch, state.place.for_reading, files)
            except NothingToRead as error:
                faults.append(error)
                continue
            state.place = state.place.after(reading.georeference)
            added += store_tracks(state, reading.cities)
    if faults and len(faults) == len(batches):
        raise faults[0]
    _LOG.info("added %d new tracks", added)


@dataclass(eq=False)
class _Reader:
    """Turns files into packed drives, here or on a worker."""

    executor: Executor
    files: FileSettings
    poses: PathLike | None
    skipped: Skipped = field(default_factory=Skipped)
    rejected: screening.Rejected = field(default_factory=Counter)

    def read(self, source: list[InputFile] | RemoteFile, georeference: Georeference | None) -> Batch:
        with ExitStack() as download:
            if isinstance(source, RemoteFile):
                url, label = source
                folder = download.enter_context(remote.local_copy(url)).parent
                try:
                    source = [replace(file, label=label) for file in find_drive_files(folder, self.files)]
                except CsmapError:
                    warn(f"passed over an unrelated file: {url}")
                    return Batch(fault=f"{url}: found no drives")
            try:
                reading = read_batch(source, self._pose_table, georeference, self.files, self.skipped)
            except NothingToRead as error:
                return Batch(fault=str(error))
        return self.packed(reading.drives, reading.georeference)

    def packed(self, drives: Iterable[Drive], georeference: Georeference | None) -> Batch:
        screened = (screening.screen(drive, self.rejected) for drive in drives)
        return Batch(georeference, self.executor.keep(list(map(pack_drive, screened))))

    def read_alone(self, job: tuple[Any, Georeference | None]) -> Batch:
        """On a worker, which reports what it skipped in each batch."""
        batch = self.read(*job)
        self.report()
        return batch

    def report(self) -> None:
        self.skipped.warn()
        screening.report(self.rejected)
        self.skipped, self.rejected = Skipped(), Counter()

    @cached_property
    def _pose_table(self) -> PoseTable | None:
        if self.poses is None:
            return None
        from csmap_jax.formats.poses.sources import is_pose_file, read_poses  # It imports Arrow.

        with remote.local_copy(self.poses, lambda name: _is_data(name) and is_pose_file(name)) as path:
            return read_poses(path, self.files, self.skipped)


def _batches(items: list[Any], reader: _Reader, state: State) -> Iterator[Batch]:
    if items and isinstance(items[0], Drive):
        if reader.poses is not None:
            raise CsmapError("Drive objects carry their own poses, so they cannot go with `poses`")
        yield from (reader.packed([drive], state.place.for_reading) for drive in items)
        return
    sources = _sources(items, reader.files, absolute=reader.executor.remote)
    # All workers must use the same metres, so the launcher reads until it knows them.
    while sources and not (reader.executor.remote and state.place.begun):
        yield reader.read(sources.pop(0), state.place.for_reading)
    if sources:
        fresh = _Reader(reader.executor, reader.files, reader.poses)
        yield from reader.executor.map(fresh.read_alone, [(one, state.place.for_reading) for one in sources])


def _sources(paths: list[PathLike], files: FileSettings, *, absolute: bool) -> list[Any]:
    """Batches of local files, and the files at URLs one by one."""
    local = [Path(path).absolute() if absolute else path for path in paths if not remote.is_url(path)]
    mounted, urls = find_drive_files(local, files) if local or not paths else [], set()
    for root in map(remote.absolute, filter(remote.is_url, paths)):
        names = [name for name in remote.files_below(root) if _is_data(name)]
        if not names:
            raise CsmapError(f"{root}: no such file, and no folder of drives")
        urls |= {f"{root}/{name}".rstrip("/") for name in names}
    # As for local files, the label is the stem if that is unique, or else the path below the common folder.
    stems: Mapping[str, str] = {url: PurePosixPath(url.removesuffix(".gz")).stem for url in sorted(urls)}
    uses = Counter([*stems.values(), *(file.label for file in mounted)])
    common = "" if mounted else posixpath.commonprefix(list(stems)).rpartition("/")[0] + "/"
    labels = [stem if uses[stem] == 1 else url.removeprefix(common) for url, stem in stems.items()]
    return [*in_batches(mounted, files), *map(RemoteFile, stems, labels)]


def _is_data(name: str) -> bool:
    """Whether a file is not hidden, nor an image or a video, which are most of a data set's bytes."""
    return "/." not in f"/{name}" and not (mimetypes.guess_type(name)[0] or "").startswith(("image", "video"))
