"""`csmap lanes`: tracks in, centerlines out."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.config.files import FileSettings
from csmap_jax.config.lanes import LaneSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.drives.batches import in_batches
from csmap_jax.formats.drives.frames import NothingToRead
from csmap_jax.formats.georeference import Origin, from_options
from csmap_jax.formats.parsing.folders import Inputs
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.settings import file_settings
from csmap_jax.formats.tracks.reader import find_track_files, read_files
from csmap_jax.pipelines.outputs import city_folder, shared_folder, write_results
from csmap_jax.records import Track, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.runtime import enable_compile_cache
from csmap_jax.scale.state import State, open_state
from csmap_jax.topology.centerlines import find_centerlines
from csmap_jax.topology.roi import Roi, as_polygon
from csmap_jax.topology.trajax_backend import load_trajax

Tracks = tuple[Mapping[str | None, Sequence[Track]], Georeference | None]
_SAMPLE = 10_000  # tracks that show whether a region is in degrees
_LOG = logging.getLogger("csmap")


def lanes(
    inputs: Inputs | list[Track] = (),
    out: PathLike | None = None,
    *,
    roi: Roi = None,
    origin: Origin = None,
    crs: str | None = None,
    state: PathLike | None = None,
    beam: Sequence[str] | None = None,
    config: ConfigSource = None,
    progress: bool = False,
) -> VectorMap | dict[str | None, VectorMap]:
    """Finds the centerlines, in metres, of files, folders or a list of tracks. Writes them if given `out`.

    `roi` is X0,Y0,X1,Y1 in the input's coordinates, so longitude comes first for geographic input.
    `state`, `beam` and `progress` are as for `map`.
    Input from several cities gives a dict by city, and is written to `out/<city>/`.
    """
    settings, region, given = resolve_config(config), as_polygon(roi), from_options(origin, crs)
    if LaneSettings.of(settings.lanes, "lanes.").refinement.backend == "trajax":
        load_trajax()
    if state is not None and beam is not None:
        raise CsmapError("choose one of --state and --beam")
    enable_compile_cache()
    find = partial(find_centerlines, config=settings, progress=progress)
    with ExitStack() as stack:
        if beam is not None:
            from csmap_jax.pipelines.beam import routes_on_beam
            from csmap_jax.scale.beam_files import local_copy, local_results

            find = partial(find, cluster_all=partial(routes_on_beam, out=shared_folder(out), options=beam))
            items: Any = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
            inputs = [stack.enter_context(local_copy(item)) for item in items]
            out = stack.enter_context(local_results(shared_folder(out)))
        files = file_settings(settings)
        batches = _batches(inputs, files, optional=state is not None)
        if state is None and len(batches) == 1:
            cities, georeference = _read(batches[0], given, files)
        else:
            store = stack.enter_context(open_state(state))
            cities, georeference = _stored(store, batches, given, files)
            find = partial(find, memo=store.recall)
        results = _by_city(cities, georeference, region, find)
        if state is not None:
            store.forget_unused()
        for city, result in results.items() if out is not None else ():
            folder = Path(out or ".", city_folder(city) if len(cities) > 1 else "")
            write_results(
                folder, result, settings, stem="centerlines", tracks=cities[city], georeference=georeference
            )
    return results if len(cities) > 1 else next(iter(results.values()))


def _batches(inputs: Inputs | list[Track], files: FileSettings, *, optional: bool) -> list[Sequence[Any]]:
    """Files that are read together, or all the given tracks as one batch."""
    if isinstance(inputs, list | tuple) and all(isinstance(item, Track) for item in inputs):
        return [inputs] if inputs or not optional else []
    return list(in_batches(find_track_files(inputs, files), files))  # type: ignore[arg-type]


def _read(batch: Sequence[Any], given: Georeference | None, files: FileSettings) -> Tracks:
    if all(isinstance(item, Track) for item in batch):
        return {None: batch}, given
    reading = read_files(list(batch), given, files)
    return reading.cities, reading.georeference


def _stored(
    store: State, batches: Sequence[Sequence[Any]], given: Georeference | None, files: FileSettings
) -> Tracks:
    """Adds the batches to the state, and returns all of its tracks, to be loaded one at a time."""
    added, faults = 0, []
    with store.transaction():
        store.place = store.place.told(given)
        for batch in batches:
            try:
                cities, georeference = _read(batch, store.place.for_reading, files)
            except NothingToRead as error:
                faults.append(error)
                continue
            store.place = store.place.after(georeference)
            added += sum(store.add_tracks(*entry) for entry in cities.items())
        if faults and len(faults) == len(batches):
            raise faults[0]
    if batches:
        _LOG.info("added %d new tracks", added)
    return {
        city: store.lazy_tracks(city) for city in store.cities("tracks") or [None]
    }, store.place.georeference


def _by_city(
    cities: Mapping[str | None, Sequence[Track]],
    georeference: Georeference | None,
    region: shapely.Polygon | None,
    find: Callable[..., VectorMap],
) -> dict[str | None, VectorMap]:
    """A city with too few tracks is a warning, as long as another has enough."""
    if len(cities) > 1 and georeference is not None and not georeference.geographic:
        raise CsmapError("one --origin or --crs cannot place several cities: choose one with --city")
    results, faults = {}, []
    for city, tracks in cities.items():
        try:
            results[city] = replace(find(tracks, roi=_in_metres(region, georeference, tracks)), city=city)
        except CsmapError as error:
            if len(cities) == 1:
                raise
            faults.append(f"{city or 'no city'}: {error}")
    if not results:
        raise CsmapError("; ".join(faults))
    for fault in faults:
        warn(f"no centerlines for {fault}")
    return results


def _in_metres(
    region: shapely.Polygon | None, georeference: Georeference | None, tracks: Sequence[Track]
) -> shapely.Polygon | None:
    """With geographic input, a region is in degrees if it holds some of the tracks' degrees, else metres."""
    if region is None or georeference is None or not georeference.geographic:
        return region
    lonlat = georeference.to_lonlat(
        np.concatenate([track.xy for track in tracks[:: 1 + len(tracks) // _SAMPLE]])
    )
    # A box of metres about the origin may also hold those numbers, but no junction is a degree wide.
    west, south, east, north = region.bounds
    if max(east - west, north - south) < 1 and shapely.intersects_xy(region.buffer(1), lonlat).any():
        return shapely.transform(region, georeference.from_lonlat).convex_hull
    return region
