"""Reads everything that a mapping run was given, and divides it into the maps to make."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace

from csmap_jax.errors import CsmapError
from csmap_jax.formats import remote
from csmap_jax.formats.georeference import from_options
from csmap_jax.formats.remote import PathLike
from csmap_jax.formats.sd_map import read_sd_map
from csmap_jax.formats.staging import safe_name
from csmap_jax.pipelines.outputs import by_city, city_folder
from csmap_jax.pipelines.reading import add_drives, add_tracks
from csmap_jax.pipelines.request import Request
from csmap_jax.pipelines.run import Run
from csmap_jax.pipelines.updating import open_base_map
from csmap_jax.scale.city import City
from csmap_jax.scale.executors import Executor
from csmap_jax.scale.revisions import held_drives
from csmap_jax.scale.state import State


def executor_for(
    out: PathLike | None, beam: Sequence[str] | None, processes: int = 0
) -> AbstractContextManager[Executor]:
    """This machine's cores, or Beam with these options. Its workers exchange their files within `out`."""
    if beam is None:
        return nullcontext(Executor(processes))
    if out is None:
        raise CsmapError("a run on Beam needs a folder for its results, which its workers can write to")
    try:
        from csmap_jax.scale.beam import on_beam
    except ImportError as error:
        raise CsmapError(
            '--beam needs Apache Beam: install csmap\'s extra, as in pip install ".[beam]"'
        ) from error
    return on_beam(out, beam)


def take_in(
    request: Request, executor: Executor, state: State, stack: ExitStack
) -> tuple[Run, dict[str, City]]:
    """Brings the state up to date, and reads the maps that go with it. `stack` holds their downloads."""
    _update_state(request, executor, state)
    names, georeference = state.cities("drives") or [None], state.place.georeference
    if len(names) > 1 and (request.has_sd_map or request.base_map is not None):
        kind = "an SD map" if request.has_sd_map else "a base map"
        raise CsmapError(f"{kind} belongs to one city, and the input has several: choose one with --city")
    parts = (
        _by_drive(state, names) if request.per_drive else {k: (c, None) for k, c in by_city(names).items()}
    )
    cities = {
        folder: City(state, name, request.settings, drive, executor, request.progress)
        for folder, (name, drive) in parts.items()
    }
    roads, base = request.sd_map, None
    if isinstance(roads, str | os.PathLike):
        roads = read_sd_map(stack.enter_context(remote.local_copy(roads)), georeference)
    if request.base_map is not None:
        base = open_base_map(
            stack.enter_context(remote.local_copy(request.base_map)), cities[""], georeference
        )
        if georeference is None and base.georeference:  # The results stay in the drives' metres.
            georeference = replace(base.georeference, geographic=False)
    return Run(request, georeference, () if roads is None else roads, base), cities


def _update_state(request: Request, executor: Executor, state: State) -> None:
    state.place = state.place.told(from_options(request.origin, request.crs))
    if request.inputs or not (request.forget or state.cities("drives")):
        add_drives(state, request.inputs, request.poses, request.settings.files, executor)
    if request.tracks:
        add_tracks(state, request.tracks, request.settings.files)
    if again := sorted(held_drives(state).intersection(request.forget)):
        raise CsmapError(
            f"{again[0]} is to be forgotten, but the input would add it again. "
            "Nothing was changed: leave it out of the input"
        )


def _by_drive(state: State, cities: Sequence[str | None]) -> dict[str, tuple[str | None, str | None]]:
    """A drive's folder is its name. It goes below its city's only if another city has the same name."""
    drives = [(city, name) for city in cities for name in state.drive_names(city)]
    uses = Counter(name for _, name in drives)
    folders = {f"{city_folder(c)}/" * (uses[name] > 1) + safe_name(name): (c, name) for c, name in drives}
    return {folder: folders[folder] for folder in sorted(folders)}
