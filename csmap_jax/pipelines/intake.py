"""Reads everything that a mapping run was given, and divides it into the maps to make."""

import logging
import os
import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from csmap_jax.errors import CsmapError
from csmap_jax.formats.changes import read_changes
from csmap_jax.formats.georeference import from_options
from csmap_jax.formats.remote import PathLike, local_copy
from csmap_jax.formats.staging import safe_name
from csmap_jax.pipelines.outputs import by_city, city_folder
from csmap_jax.pipelines.reading import add_drives, add_tracks
from csmap_jax.pipelines.run import Request, Run
from csmap_jax.scale.city import City
from csmap_jax.scale.executors import Executor
from csmap_jax.scale.revisions import held_drives
from csmap_jax.scale.state import State

PROJECTOR_FILE = "map_projector_info.yaml"
_LOG = logging.getLogger("csmap")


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
        raise CsmapError('--beam needs Apache Beam: install the extra, with pip install ".[beam]"') from error
    return on_beam(out, beam)


def with_base_map(request: Request, state: State, stack: ExitStack) -> Request:
    """The request with its base map and decisions as local files, which `stack` holds.

    A state keeps the base map and its projector file, for the runs that name none.
    """
    path, decisions = None, request.decisions
    if request.base_map is not None:
        path = None if request.base_map == "none" else stack.enter_context(local_copy(request.base_map))
        files = [path, path.with_name(PROJECTOR_FILE)] if path and path.is_file() and state.persistent else []
        state.facts["base map"] = [(file.name, file.read_bytes()) for file in files if file.is_file()]
    elif kept := state.facts.get("base map"):
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="csmap-")))
        for name, content in reversed(kept):
            (path := folder / Path(name).name).write_bytes(content)
        _LOG.info("updating the state's copy of the base map %s", kept[0][0])
    if decisions is not None and path is None:
        raise CsmapError("--decisions are about the changes to a base map, so they need --base-map")
    if decisions is not None and decisions != "all":
        decisions = stack.enter_context(local_copy(decisions))
        read_changes(decisions)  # A faulty file is refused before the work.
    try:
        return replace(request, base_map=path, decisions=decisions) if request.base_map or path else request
    except CsmapError as error:
        raise CsmapError(f"the state has a base map, and {error}. Drop it with --base-map none") from None


def take_in(
    request: Request, executor: Executor, state: State, stack: ExitStack
) -> tuple[Run, dict[str, City]]:
    """Brings the state up to date, and reads the maps that go with it. `stack` holds their downloads."""
    state.place, files = state.place.told(from_options(request.origin, request.crs)), request.settings.files
    if request.inputs or not (request.forget or state.cities("drives")):
        add_drives(state, request.inputs, request.poses, files, executor)
    if request.tracks:
        add_tracks(state, request.tracks, files)
    if again := sorted(held_drives(state).intersection(request.forget)):
        raise CsmapError(f"{again[0]} is to be forgotten, but the input would add it again: leave it out")
    names, georeference = state.cities("drives") or [None], state.place.georeference
    if len(names) > 1 and (request.sd_map is not None or request.base_map is not None):
        kind = "a base map" if request.sd_map is None else "an SD map"
        raise CsmapError(f"{kind} belongs to one city, and the input has several: choose one with --city")
    cities = {
        folder: City(state, name, request.settings, drive, executor, request.progress)
        for folder, (name, drive) in _folders(state, names, request.per_drive).items()
    }
    roads, base = request.sd_map, None
    if isinstance(roads, str | os.PathLike):
        from csmap_jax.formats.sd_map import read_sd_map

        roads = read_sd_map(stack.enter_context(local_copy(roads)), georeference)
    if request.base_map is not None:
        from csmap_jax.pipelines.updating import open_base_map

        base = open_base_map(request.base_map, cities[""], georeference)
        if georeference is None and base.georeference:  # The results stay in the drives' metres.
            georeference = replace(base.georeference, geographic=False)
    return Run(request, georeference, () if roads is None else roads, base), cities


def _folders(state: State, cities: Sequence[str | None], per_drive: bool) -> dict[str, tuple[Any, Any]]:
    """Each map's city and drive. A drive's folder is below its city's only if the name is not unique."""
    if not per_drive:
        return {folder: (city, None) for folder, city in by_city(cities).items()}
    drives = [(city, name) for city in cities for name in state.drive_names(city)]
    uses = Counter(name for _, name in drives)
    folders = {f"{city_folder(c)}/" * (uses[name] > 1) + safe_name(name): (c, name) for c, name in drives}
    return {folder: folders[folder] for folder in sorted(folders)}
