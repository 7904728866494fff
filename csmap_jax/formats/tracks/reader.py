"""Vehicle tracks from tables, position logs and the poses of drive files."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csmap_jax.config import ConfigSource
from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError
from csmap_jax.formats.drives import reader as drives
from csmap_jax.formats.georeference import Origin, from_options
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import SIDE_FILE, InputFile, Inputs, find_files
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.poses.placing import NothingToRead, check_one_kind, chosen_cities, in_metres
from csmap_jax.formats.tables import reader as tables
from csmap_jax.formats.tracks.tables import RawTrack, is_side_file, read_track_table
from csmap_jax.records import Track
from csmap_jax.records.georeference import Georeference

WANTED = "tracks (a table with columns x,y or lat,lon, GPX, KML, NMEA, GeoJSON, SUMO or drives)"
SUFFIXES = (*tables.SUFFIXES, ".jsonl")
_SAME_PLACE, _SAME_LANE = 2.0, 1.25  # metres from the mean of a time's rows, and to its side


class Reading(NamedTuple):
    cities: dict[str | None, list[Track]]
    georeference: Georeference | None
    files: list[dict[str, object]]  # what was recognised in each


def read_tracks(
    inputs: Inputs, *, origin: Origin = None, crs: str | None = None, config: ConfigSource = None
) -> tuple[list[Track], Georeference | None]:
    """Reads the tracks of one city. Input from several is refused: see `read_tracks_by_city`.

    Args:
        inputs: Files, or folders to search.
        origin: The latitude and longitude of (0, 0), with x east and y north.
        crs: The projected system of x and y, instead of an origin.
        config: Its `files` section overrides what is recognised.

    Returns:
        The tracks in metres and seconds, and their georeference if one is known. That is `geographic` if
        the input was in degrees.
    """
    cities, georeference = read_tracks_by_city(inputs, origin=origin, crs=crs, config=config)
    if len(cities) > 1:
        names = values.some([city or "none named" for city in cities], 10)
        raise CsmapError(f"the tracks are from several cities ({names}): choose one with --city")
    return next(iter(cities.values())), georeference


def read_tracks_by_city(
    inputs: Inputs, *, origin: Origin = None, crs: str | None = None, config: ConfigSource = None
) -> tuple[dict[str | None, list[Track]], Georeference | None]:
    """As `read_tracks`, by city. Tracks that name no city are under None."""
    settings, given = drives.file_settings(config), from_options(origin, crs)
    return read_files(find_track_files(inputs, settings), given, settings)[:2]


def find_track_files(inputs: Inputs, settings: FileSettings) -> list[InputFile]:
    kind = partial(recognise, settings=settings)
    return find_files(inputs, kind, WANTED, SUFFIXES, partial(kind, named=True), tables.advise)


def recognise(path: Path, settings: FileSettings, named: bool = False) -> str | None:
    """The kind of a file of tracks: "table", "lines" for a drive file, or `SIDE_FILE`."""
    if is_side_file(path):
        return SIDE_FILE
    if not named and path.name == "annotations.feather":  # Argoverse 2's boxes are in the moving ego frame.
        return None
    if drives.recognise(path, settings) == "lines":
        return "lines"
    roles = tables.peek_roles(path, named, settings)
    if roles and (named or {"time", "date", "gpst", "frame", "id", "trip", "drive"} & set(roles)):
        return "table"
    return "lines" if named and drives.recognise(path, settings, named) == "lines" else None


def read_files(files: list[InputFile], given: Georeference | None, settings: FileSettings) -> Reading:
    """Reads what `find_track_files` found, into the `given` metres if there are any."""
    driven = [file for file in files if file.kind == "lines"]
    reading = drives.read_files(driven, None, given, settings) if driven else drives.Reading([], None, [])
    skipped, found, place = Skipped(), list[RawTrack](), reading.georeference or given
    for file in (file for file in files if file.kind == "table"):
        tracks, facts = read_track_table(file, settings, skipped)
        found += tracks
        reading.files.append(facts)
    kept = chosen_cities({raw.city for raw in found} | {drive.city for drive in reading.drives}, settings)
    found = [raw for raw in found if raw.city in kept]
    kinds = {bool(place and place.geographic): file.path for file in driven}
    check_one_kind(kinds | {raw.geographic: raw.path for raw in found}, given)
    if found:
        sizes = [len(raw.track.xy) for raw in found]
        geographic = np.repeat([raw.geographic for raw in found], sizes)
        positions, place = in_metres(np.concatenate([raw.track.xy for raw in found]), geographic, place)
        for raw, xy in zip(found, np.split(positions, np.cumsum(sizes)[:-1]), strict=True):
            raw.track.xy[:] = xy
    for drive in reading.drives:
        route = Track(drive.name, drive.poses[:, :2], drive.times, drive=drive.name, heights=drive.heights)
        found.append(RawTrack(route, driven[0].path, drive.city))
    cities = defaultdict(list)
    for raw in sorted(found, key=lambda raw: (kept[raw.city] or "", raw.track.name)):
        for track in _cleaned(raw.track, raw.path, settings.max_track_gap, skipped):
            cities[kept[raw.city]].append(track)
    if not cities:
        names = values.some([str(file.path) for file in files])
        raise NothingToRead(f"{names}: no usable tracks, which need two positions or more. {skipped}".strip())
    skipped.warn()
    return Reading(dict(cities), place, reading.files)


def _cleaned(track: Track, path: Path, max_gap: float, skipped: Skipped) -> Iterator[Track]:
    """The track with strictly rising times, split wherever it has a long gap."""
    skipped.add("fix(es) far from the rest", path, (far := np.isnan(track.xy[:, 0])).sum())
    pieces = [track := _one_row_a_time(track.of_rows(~far), path, skipped)]
    if track.times is not None and (steps := np.diff(track.times)).max(initial=0) > max_gap:
        gaps = np.flatnonzero(steps > max(max_gap, 10 * float(np.median(steps))))
        pieces = [track.of_rows(rows) for rows in np.split(np.arange(len(track.xy)), gaps + 1)]
    for number, piece in enumerate(pieces, 1):
        if len(piece.xy) < 2:
            skipped.add("track(s) of one position", path)
        else:
            yield replace(piece, name=f"{track.name}#{number}") if number > 1 else piece


def _one_row_a_time(track: Track, path: Path, skipped: Skipped) -> Track:
    """Rows that share a time become their mean, which does not depend on their order in the file."""
    if track.times is None or np.diff(track.times).all():
        return track
    times, starts, group, counts = np.unique(track.times, True, True, True)
    xy = np.add.reduceat(track.xy, starts) / counts[:, None]
    ahead = np.exp(1j * np.angle(np.diff(xy, axis=0, append=xy[-1:]) @ [1, 1j]))
    offsets = (track.xy - xy[group]) @ [1, 1j] / ahead[group]
    if ((np.abs(offsets) > _SAME_PLACE) | (np.abs(offsets.imag) > _SAME_LANE)).mean() > 0.2:
        what = "clock(s) of tracks with several places at one time (too coarse, or vehicles share an id)"
        skipped.add(what, f"{values.some([track.name])} in {path}")
        return replace(track, times=None)
    observed = None if track.observed is None else np.logical_or.reduceat(track.observed, starts)
    heights = None if track.heights is None else np.fmax.reduceat(track.heights, starts)
    return Track(track.name, xy, times, observed, track.drive, heights)
