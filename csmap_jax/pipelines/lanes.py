"""`csmap lanes`: tracks in, centerlines out."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from csmap_jax.config import ConfigSource, resolve_config
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.folders import Inputs, safe_name
from csmap_jax.formats.georeference import Georeference, Origin, from_options
from csmap_jax.formats.tracks import read_tracks_by_city
from csmap_jax.pipelines.outputs import write_results
from csmap_jax.records import Track, VectorMap
from csmap_jax.runtime import enable_compile_cache
from csmap_jax.topology.centerlines import Roi, as_region, find_centerlines
from csmap_jax.topology.settings import check_settings


def lanes(
    inputs: Inputs | list[Track],
    out: str | os.PathLike[str] | None = None,
    *,
    roi: Roi = None,
    origin: Origin = None,
    crs: str | None = None,
    config: ConfigSource = None,
) -> VectorMap | dict[str | None, VectorMap]:
    """Finds the centerlines, in metres, of files, folders or a list of tracks. Writes them if given `out`.

    `roi` is X0,Y0,X1,Y1 in the input's coordinates, so longitude comes first for geographic input.
    Input from several cities gives a dict by city, and is written to `out/<city>/`.
    """
    settings, region = resolve_config(config), as_region(roi)
    check_settings(settings.lanes)
    enable_compile_cache()
    cities: dict[str | None, list[Track]]
    if isinstance(inputs, list | tuple) and all(isinstance(item, Track) for item in inputs):
        cities, georeference = {None: list(inputs)}, from_options(origin, crs)
    else:
        cities, georeference = read_tracks_by_city(inputs, origin=origin, crs=crs, config=settings)  # type: ignore[arg-type]
    if len(cities) > 1 and georeference is not None and not georeference.geographic:
        raise CsmapError("one --origin or --crs cannot place several cities: choose one with --city")

    results, faults = {}, []
    for city, tracks in cities.items():
        try:
            found = find_centerlines(tracks, settings, _in_metres(region, georeference, tracks))
            results[city] = replace(found, city=city)
        except CsmapError as error:
            if len(cities) == 1:
                raise
            faults.append(f"{city or 'no city'}: {error}")
    if not results:
        raise CsmapError("; ".join(faults))
    for fault in faults:
        warn(f"no centerlines for {fault}")
    for city, result in results.items() if out is not None else ():
        folder = Path(out or ".", safe_name(city or "no-city") if len(cities) > 1 else "")
        write_results(
            folder, result, settings, stem="centerlines", tracks=cities[city], georeference=georeference
        )
    return results if len(cities) > 1 else next(iter(results.values()))


def _in_metres(
    region: shapely.Polygon | None, georeference: Georeference | None, tracks: list[Track]
) -> shapely.Polygon | None:
    """With geographic input, a region is in degrees if it holds some of the tracks' degrees, else metres."""
    if region is None or georeference is None or not georeference.geographic:
        return region
    lonlat = georeference.to_lonlat(np.concatenate([track.xy for track in tracks]))
    # A box of metres about the origin may also hold those numbers, but no junction is a degree wide.
    west, south, east, north = region.bounds
    if max(east - west, north - south) < 1 and shapely.intersects_xy(region.buffer(1), lonlat).any():
        return shapely.transform(region, georeference.from_lonlat).convex_hull
    return region
