"""Reads drives into a state, a batch at a time."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Iterator

from ml_collections import ConfigDict

from csmap_jax.errors import CsmapError
from csmap_jax.formats.drives.batches import in_batches
from csmap_jax.formats.drives.frames import NothingToRead
from csmap_jax.formats.drives.reader import find_drive_files, read_batch
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.poses.sources import read_poses
from csmap_jax.formats.settings import file_settings
from csmap_jax.records import Drive
from csmap_jax.scale.serialisation import pack_frames
from csmap_jax.scale.state import State
from csmap_jax.vector import screening

DriveInputs = PathLike | Drive | Iterable[PathLike] | Iterable[Drive]
_LOG = logging.getLogger("csmap")


def as_items(inputs: DriveInputs, poses: PathLike | None) -> tuple[list[PathLike], list[Drive]]:
    """The paths among the inputs, and the drives. Only one kind may be given."""
    items = [inputs] if isinstance(inputs, str | os.PathLike | Drive) else list(inputs)
    drives = [item for item in items if isinstance(item, Drive)]
    if drives and (len(drives) < len(items) or poses is not None):
        raise CsmapError("Drive objects carry their own poses, and cannot be mixed with files")
    return [item for item in items if not isinstance(item, Drive)], drives


def take_in(
    state: State, inputs: DriveInputs, poses: PathLike | None, given: Georeference | None, config: ConfigDict
) -> None:
    """Adds all of the inputs or, if any is faulty, none."""
    paths, drives = as_items(inputs, poses)
    rejected: screening.Rejected = Counter()
    with state.transaction():
        state.place = state.place.told(given)
        if drives:
            state.place = state.place.after(state.place.for_reading)
        elif not paths and state.cities("drives"):
            return
        new = sum(
            state.add_frames(
                drive.city, drive.name, pack_frames(drive, screening.usable_frames(drive, rejected))
            )
            for drive in drives or _read(state, paths, poses, config)
        )
    screening.report(rejected)
    _LOG.info("added %d new frames", new)


def _read(state: State, paths: list[PathLike], poses: PathLike | None, config: ConfigDict) -> Iterator[Drive]:
    settings, skipped = file_settings(config), Skipped()
    files = find_drive_files(paths, settings)
    table = None if poses is None else read_poses(poses, settings, skipped)
    empty, found = None, False
    for batch in in_batches(files, settings):
        try:
            reading = read_batch(batch, table, state.place.for_reading, settings, skipped)
        except NothingToRead as error:
            empty = empty or error
            continue
        state.place, found = state.place.after(reading.georeference), True
        yield from reading.drives
    if empty and not found:
        raise empty
    skipped.warn()
