"""`csmap map`: reads drives, maps each city or each drive, and writes the results."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from tqdm import tqdm

from csmap_jax import runtime
from csmap_jax.config import ConfigSource, generative, regions, resolve_config, vector
from csmap_jax.errors import CsmapError, collected_warnings, warn
from csmap_jax.formats.georeference import Origin, from_options
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.staging import safe_name
from csmap_jax.pipelines.intake import DriveInputs, take_in
from csmap_jax.pipelines.outputs import by_city, city_folder, shared_folder, write_maps
from csmap_jax.records import Drive, VectorMap
from csmap_jax.scale.recipe import METHODS, Recipe
from csmap_jax.scale.state import State, open_state
from csmap_jax.scale.streaming import map_city, map_drives

Sheet = tuple[str | None, str | None]  # what one map is of: a city, and perhaps one drive in it
_SHOWN_FRAMES = 2000


def map(
    inputs: DriveInputs = (),
    out: PathLike | None = None,
    *,
    method: str = "generative",
    per_drive: bool = False,
    poses: PathLike | None = None,
    sd_map: PathLike | None = None,
    prior: PathLike | None = None,
    observed_only: bool = False,
    origin: Origin = None,
    crs: str | None = None,
    state: PathLike | None = None,
    beam: Sequence[str] | None = None,
    config: ConfigSource = None,
    progress: bool = False,
) -> VectorMap | dict[str, VectorMap]:
    """Maps drives, given as files, folders or `Drive`s, and writes the results to `out` if there is one.

    `prior` is a trained prior's folder, in place of the shipped one. `observed_only` leaves its guesses out.
    `state` is a folder that keeps the drives, and the map is of all that it holds. `beam` is a list of
    Apache Beam's options, perhaps empty, and runs the job there.
    Returns the map. With `per_drive` or several cities, returns the maps by their folders within `out`.
    """
    settings = resolve_config(config, {"generative.tracing.observed_only": True} if observed_only else None)
    recipe, given = Recipe(method, settings, prior), from_options(origin, crs)
    _check(recipe, out, sd_map, per_drive, state, beam)
    runtime.enable_compile_cache()
    if beam is not None:
        from csmap_jax.pipelines.beam import map_on_beam

        maps = map_on_beam(
            inputs, shared_folder(out), recipe, poses=poses, sd_map=sd_map, given=given, options=beam
        )
        return maps.get("", maps)

    recipe = recipe.load()  # A prior that does not fit is refused before any reading.
    with open_state(state) as store:
        take_in(store, inputs, poses, given, settings)
        cities, georeference = store.cities("drives"), store.place.georeference
        recipe = recipe.with_sd_map(sd_map, georeference)
        recipe.check_cities(len(cities))
        sheets = _by_drive(store, cities) if per_drive else {k: (c, None) for k, c in by_city(cities).items()}
        maps = {}
        for name in tqdm(
            sheets, desc="maps", unit="map", disable=not progress or len(sheets) == 1, leave=False
        ):
            with collected_warnings() as messages:
                maps[name] = _map_sheet(store, sheets[name], recipe, progress)
            for message in messages:
                warn(f"{name}: {message}" if name else message)
        store.forget_unused()
        if out is not None:
            write_maps(Path(out), maps, settings, georeference, partial(_shown, store, sheets), progress)
    return maps.get("", maps)


def _check(
    recipe: Recipe,
    out: PathLike | None,
    sd_map: PathLike | None,
    per_drive: bool,
    state: PathLike | None,
    beam: Sequence[str] | None,
) -> None:
    for section in (vector, regions, generative):
        section.check(recipe.config)
    if recipe.method not in METHODS:
        raise CsmapError(f"unknown method {recipe.method!r}: choose from {', '.join(METHODS)}")
    if recipe.method != "generative" and (sd_map is not None or recipe.prior_folder is not None):
        raise CsmapError(f"--sd-map and --prior go with --method generative, not {recipe.method}")
    if per_drive and recipe.config.outputs.hrmapnet:
        raise CsmapError("HRMapNet's file holds one map for each city, so it cannot go with --per-drive")
    if per_drive + (state is not None) + (beam is not None) > 1:
        raise CsmapError("choose one of --per-drive, --state and --beam")
    if out is not None and Path(out).exists() and not Path(out).is_dir():
        raise CsmapError(f"{out} is a file, and the results need a folder")


def _by_drive(store: State, cities: Sequence[str | None]) -> dict[str, Sheet]:
    """A drive's folder is its name, below its city's only if another city has a drive of that name."""
    sheets = [(city, entry.name) for city in cities for entry in store.drive_entries(city)]
    uses = Counter(name for _, name in sheets)
    folders = {f"{city_folder(c)}/" * (uses[name] > 1) + safe_name(name): (c, name) for c, name in sheets}
    return {folder: folders[folder] for folder in sorted(folders)}


def _map_sheet(store: State, sheet: Sheet, recipe: Recipe, progress: bool) -> VectorMap:
    city, name = sheet
    if name is not None:
        return map_drives([store.drive(city, name)], recipe)
    return map_city(store, city, recipe, progress=progress)


def _shown(store: State, sheets: Mapping[str, Sheet], folder: str) -> tuple[list[Drive], int]:
    city, name = sheets[folder]
    if name is not None:
        drive = store.drive(city, name)
        return [drive], len(drive.classes)
    entries = store.drive_entries(city)
    stride = 1 + sum(entry.frames for entry in entries) // _SHOWN_FRAMES
    drives = [store.drive(city, entry.name, _SHOWN_FRAMES) for entry in entries[::stride]]
    return drives, sum(entry.detections for entry in entries)
