"""Reads drives and tracks into a state, one batch of files at a time."""

import logging
import mimetypes
import os
import posixpath
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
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
from csmap_jax.scale.frames import pack_drive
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
    content: Any = ()  # packed drives, or tracks by city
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
    batches = _Reader(executor, files, poses and remote.absolute(poses)).batches(as_list(inputs), state)
    _add(state, batches, lambda drives: sum(map(state.add_drive, drives)), "frames")
    reconcile(state)


def add_tracks(state: State, inputs: TrackInputs, files: FileSettings) -> None:
    from csmap_jax.formats.tracks.reader import find_track_files, read_files  # It is slow to import.

    def read(batch: list[InputFile]) -> Batch:
        try:
            reading = read_files(batch, state.place.for_reading, files)
        except NothingToRead as error:
            return Batch(fault=str(error))
        return Batch(reading.georeference, reading.cities)

    items = as_list(inputs)
    if all(isinstance(item, Track) for item in items):
        return _LOG.info("added %d new tracks", store_tracks(state, {None: items}))
    with ExitStack() as downloads:
        paths = [downloads.enter_context(remote.local_copy(path, _is_data)) for path in items]
        batches = map(read, in_batches(find_track_files(paths, files), files))
        _add(state, batches, partial(store_tracks, state), "tracks")


def _add(state: State, batches: Iterable[Batch], store: Callable[[Any], int], noun: str) -> None:
    added, faults = 0, []
    for batch in batches:
        faults.append(batch.fault)
        if not batch.fault:
            state.place = state.place.after(batch.georeference)
            added += store(batch.content)
    if all(faults):
        raise NothingToRead(faults[0])
    _LOG.info("added %d new %s", added, noun)


@dataclass(eq=False)
class _Reader:
    """Turns files into packed drives, here or on a worker."""

    executor: Executor
    files: FileSettings
    poses: PathLike | None
    skipped: Skipped = field(default_factory=Skipped)
    rejected: screening.Rejected = field(default_factory=Counter)

    def batches(self, items: list[Any], state: State) -> Iterator[Batch]:
        in_memory = bool(items) and isinstance(items[0], Drive)
        if in_memory and self.poses is not None:
            raise CsmapError("Drive objects carry their own poses, so they cannot go with `poses`")
        sources = items if in_memory else _sources(items, self.files, absolute=self.executor.remote)
        # All workers must use the same metres, so the launcher reads until it knows them.
        while sources and (in_memory or not self.executor.remote or not state.place.begun):
            yield self._read(sources.pop(0), state.place.for_reading)
        self._report()
        if sources:  # A copy leaves the table of poses behind.
            yield from self.executor.map(partial(replace(self)._read_alone, state.place.for_reading), sources)

    def _read(self, source: Drive | list[InputFile] | RemoteFile, known: Georeference | None) -> Batch:
        if isinstance(source, RemoteFile):
            with remote.local_copy(source.url) as path:
                try:
                    found = find_drive_files(path.parent, self.files)
                except CsmapError:
                    warn(f"passed over an unrelated file: {source.url}")
                    return Batch(fault=f"{source.url}: found no drives")
                return self._read([replace(file, label=source.label) for file in found], known)
        if isinstance(source, Drive):
            drives = [source]
        else:
            try:
                drives, known = read_batch(source, self._pose_table, known, self.files, self.skipped)[:2]
            except NothingToRead as error:
                return Batch(fault=str(error))
        packed = [pack_drive(screening.screen(drive, self.rejected)) for drive in drives]
        return Batch(known, self.executor.keep(packed))

    def _read_alone(self, known: Georeference | None, source: Any) -> Batch:
        """On a worker, which reports what it skipped in each batch."""
        batch = self._read(source, known)
        self._report()
        return batch

    def _report(self) -> None:
        self.skipped.warn()
        screening.report(self.rejected)
        self.skipped, self.rejected = Skipped(), Counter()

    @cached_property
    def _pose_table(self) -> PoseTable | None:
        if self.poses is None:
            return None
        from csmap_jax.formats.poses.sources import is_pose_file, read_poses  # It is slow to import.

        with remote.local_copy(self.poses, lambda name: _is_data(name) and is_pose_file(name)) as path:
            return read_poses(path, self.files, self.skipped)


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
    stems = {url: PurePosixPath(url.removesuffix(".gz")).stem for url in sorted(urls)}
    uses = Counter([*stems.values(), *(file.label for file in mounted)])
    common = "" if mounted else posixpath.commonprefix(list(stems)).rpartition("/")[0] + "/"
    labels = [stem if uses[stem] == 1 else url.removeprefix(common) for url, stem in stems.items()]
    return [*in_batches(mounted, files), *map(RemoteFile, stems, labels)]


def _is_data(name: str) -> bool:
    """Whether a file is not hidden, nor an image or a video, which are most of a data set's bytes."""
    return "/." not in f"/{name}" and not (mimetypes.guess_type(name)[0] or "").startswith(("image", "video"))
