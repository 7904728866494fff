"""Reads everything that a mapping run was given, and divides it into the maps to make."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from csmap_jax.errors import CsmapError, collected_warnings
from csmap_jax.formats.georeference import from_options
from csmap_jax.formats.sd_map import read_sd_map
from csmap_jax.formats.staging import safe_name
from csmap_jax.pipelines.backend import Backend
from csmap_jax.pipelines.outputs import by_city, city_folder
from csmap_jax.pipelines.request import Request
from csmap_jax.pipelines.run import Run
from csmap_jax.pipelines.updating import open_base_map
from csmap_jax.scale.city import City
from csmap_jax.scale.revisions import forget_drives, reconcile
from csmap_jax.scale.state import State


def take_in(request: Request, backend: Backend, state: State) -> tuple[Run, dict[str, City], list[str]]:
    """Brings the state up to date, then reads the maps that go with it, in the drives' metres."""
    with collected_warnings(pass_on=True) as messages:
        _update_state(request, backend, state)
        names, georeference = state.cities("drives") or [None], state.place.georeference
        if len(names) > 1 and (request.has_sd_map or request.base_map is not None):
            kind = "an SD map" if request.has_sd_map else "a base map"
            raise CsmapError(f"{kind} belongs to one city, and the input has several: choose one with --city")
        cities, roads, base = _cities(request, backend, state, names), request.sd_map, None
        if isinstance(roads, str | os.PathLike):
            roads = read_sd_map(backend.local_input(roads), georeference)
        if request.base_map is not None:
            base = open_base_map(backend.local_input(request.base_map), cities[""], georeference)
            if georeference is None and base.georeference:  # The results stay in the drives' metres.
                georeference = replace(base.georeference, geographic=False)
    return Run(request, georeference, () if roads is None else roads, base), cities, messages


def _cities(request: Request, backend: Backend, state: State, names: Sequence[str | None]) -> dict[str, City]:
    parts = (
        _by_drive(state, names) if request.per_drive else {k: (c, None) for k, c in by_city(names).items()}
    )
    return {
        folder: City(state, name, request.settings, drive, backend.run_regions, request.progress)
        for folder, (name, drive) in parts.items()
    }


def _update_state(request: Request, backend: Backend, state: State) -> None:
    """Adds all of the inputs or, if any is faulty, none."""
    given = from_options(request.origin, request.crs)
    if request.forget:
        forget_drives(state, [request.forget] if isinstance(request.forget, str) else request.forget)
    with state.transaction():
        state.place = state.place.told(given)
        if request.inputs or not (request.forget or state.cities("drives")):
            backend.add_drives(state, request.inputs, request.poses, request.settings.files)
            reconcile(state)
        if request.tracks:
            backend.add_tracks(state, request.tracks, request.settings.files)


def _by_drive(state: State, cities: Sequence[str | None]) -> Mapping[str, tuple[str | None, str | None]]:
    """A drive's folder is its name. It goes below its city's only if another city has the same name."""
    drives = [(city, entry.name) for city in cities for entry in state.drive_entries(city)]
    uses = Counter(name for _, name in drives)
    folders = {f"{city_folder(c)}/" * (uses[name] > 1) + safe_name(name): (c, name) for c, name in drives}
    return {folder: folders[folder] for folder in sorted(folders)}
