"""`csmap lanes`: tracks in, centerlines out."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import shapely
from tqdm import tqdm

from csmap_jax.config import ConfigSource, load_settings
from csmap_jax.errors import CsmapError, collected_warnings, warn
from csmap_jax.formats.georeference import Origin, from_options
from csmap_jax.formats.remote import PathLike, is_url
from csmap_jax.geometry.ragged import evenly
from csmap_jax.lane_graph.tracks_only import Roi, as_polygon, find_centerlines
from csmap_jax.pipelines.editions import numbered
from csmap_jax.pipelines.intake import executor_for
from csmap_jax.pipelines.outputs import Writer, by_city, city_folder, local_results
from csmap_jax.pipelines.reading import TrackInputs, add_tracks, as_list
from csmap_jax.pipelines.result import Result
from csmap_jax.records import Track, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.scale.state import State, open_state
from csmap_jax.topology.trajax_backend import load_trajax

_SAMPLE = 2000  # tracks that show whether a region is in degrees


def lanes(
    inputs: TrackInputs = (),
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
    settings, region = load_settings(config), as_polygon(roi)
    if settings.lanes.refinement.backend == "trajax":
        load_trajax()
    if state is not None and beam is not None:
        raise CsmapError("choose one of --state and --beam")
    with ExitStack() as stack:
        executor, store = stack.enter_context(executor_for(out, beam)), stack.enter_context(open_state(state))
        local = None if out is None else stack.enter_context(local_results(out))
        store.place = store.place.told(from_options(origin, crs))
        if items := as_list(inputs):
            add_tracks(store, items, settings.files)
        cities, georeference = by_city(store.cities("tracks") or [None]), store.place.georeference
        if len(cities) > 1 and georeference is not None and not georeference.geographic:
            raise CsmapError("one --origin or --crs cannot place several cities: choose one with --city")
        guarded = partial(Writer, stem="centerlines", folders=cities, georeference=georeference, inputs=items)
        writer = None if local is None else guarded(local, settings)

        def each(find: Callable[[Any], Any], squares: Iterable[Any]) -> Iterable[Any]:
            if beam is not None:
                return executor.map(find, list(squares))
            return map(find, tqdm(squares, "lanes", unit="square", disable=not progress, leave=False))

        find = partial(find_centerlines, settings=settings, memo=store.recall, each=each)
        results = {
            name: _with_ids(numbered(one, store, local and local / name, "centerlines"))
            for name, one in _by_folder(cities, store, region, find).items()
        }
        if writer is not None:
            earlier = [city_folder(name) for name in store.cities("cities")]
            writer.write(results, earlier=earlier, ready=None if is_url(out) else store.commit)
    return results[""].map if "" in results else {one.map.city: one.map for one in results.values()}


def _by_folder(
    cities: dict[str, str | None],
    state: State,
    region: shapely.Polygon | None,
    find: Callable[..., VectorMap],
) -> dict[str, Result]:
    """A city with no centerlines is a warning, as long as another has some."""
    results, faults, georeference = {}, [], state.place.georeference
    for folder, city in cities.items():
        tracks = state.tracks(city)
        try:
            with collected_warnings(pass_on=True, prefix=folder and f"{folder}: ") as messages:
                found = find(tracks, roi=_in_metres(region, georeference, tracks))
            results[folder] = Result(
                replace(found, city=city, georeference=georeference), tracks=tracks, warnings=messages
            )
        except CsmapError as error:
            faults.append(f"{city or 'no city'}: {error}" if folder else str(error))
    if not results:
        raise CsmapError("; ".join(faults))
    for fault in faults:
        warn(f"no centerlines for {fault}")
    return results


def _with_ids(result: Result) -> Result:
    """Names each route by its lasting id, wherever it was named by its place in the list."""
    found, graph = result.map, result.map.lanes or LaneGraph()
    ids, lines = [int(line.id or 0) for line in found.lines], []
    for line, number in zip(found.lines, ids, strict=True):
        named = {"id": number, "successors": [ids[index] for index in line.properties["successors"]]}
        lines.append(replace(line, properties={**line.properties, **named}))
    named_lanes = tuple(replace(lane, routes=tuple(ids[n] for n in lane.routes)) for lane in graph.lanes)
    return replace(result, map=replace(found, lines=tuple(lines), lanes=replace(graph, lanes=named_lanes)))


def _in_metres(
    region: shapely.Polygon | None, georeference: Georeference | None, tracks: Sequence[Track]
) -> shapely.Polygon | None:
    """With geographic input, a region is in degrees if it holds some of the tracks' degrees, else metres."""
    if region is None or georeference is None or not georeference.geographic:
        return region
    lonlat = georeference.to_lonlat(
        np.concatenate([tracks[n].xy for n in evenly(len(tracks), _SAMPLE).tolist()])
    )
    # A box of metres about the origin may also hold those numbers, but no junction is a degree wide.
    west, south, east, north = region.bounds
    if max(east - west, north - south) < 1 and shapely.intersects_xy(region.buffer(1), lonlat).any():
        return shapely.transform(region, georeference.from_lonlat).convex_hull
    return region
