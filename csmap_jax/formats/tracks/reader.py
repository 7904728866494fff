"""Vehicle tracks from tables, position logs and the poses of drive files."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from csmap_jax.config import ConfigSource
from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.drives import reader as drives
from csmap_jax.formats.drives.frames import NothingToRead
from csmap_jax.formats.georeference import (
    Origin,
    for_geographic_input,
    for_projected_input,
    from_options,
    within_reach,
)
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.folders import SIDE_FILE, InputFile, Inputs, find_files
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.settings import file_settings, in_chosen_city, one_spelling
from csmap_jax.formats.tables import reader as tables
from csmap_jax.formats.tracks.side_files import is_side_file
from csmap_jax.formats.tracks.tables import RawTrack, read_track_table
from csmap_jax.records import Track
from csmap_jax.records.georeference import Georeference

__all__ = ["read_tracks", "read_tracks_by_city"]

WANTED = "tracks (a table with columns x,y or lat,lon, GPX, KML, NMEA, GeoJSON, SUMO or drives)"
SUFFIXES = (*tables.SUFFIXES, ".jsonl")
_SAME_PLACE = 2.0  # metres


@dataclass(frozen=True)
class Reading:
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
        raise CsmapError(
            f"the tracks are from cities whose coordinates collide ({names}): choose with --city"
        )
    return next(iter(cities.values())), georeference


def read_tracks_by_city(
    inputs: Inputs, *, origin: Origin = None, crs: str | None = None, config: ConfigSource = None
) -> tuple[dict[str | None, list[Track]], Georeference | None]:
    """As `read_tracks`, by city. Tracks that name no city are under None."""
    settings, given = file_settings(config), from_options(origin, crs)
    reading = read_files(find_track_files(inputs, settings), given, settings)
    return reading.cities, reading.georeference


def find_track_files(inputs: Inputs, settings: FileSettings) -> list[InputFile]:
    kind = functools.partial(recognise, settings=settings)
    return find_files(inputs, kind, WANTED, SUFFIXES, functools.partial(kind, named=True), tables.advise)


def recognise(path: Path, settings: FileSettings, named: bool = False) -> str | None:
    """The kind of a file of tracks: "table", "lines" for a drive file, or `SIDE_FILE`."""
    if is_side_file(path):
        return SIDE_FILE
    if not named and path.name == "annotations.feather":  # Argoverse 2's boxes are in the moving ego frame.
        return None
    if drives.recognise(path, settings) == "lines":
        return "lines"
    roles = tables.peek_roles(path, named, settings)
    if roles and (named or {"time", "date", "frame", "id", "trip", "drive"} & set(roles)):
        return "table"
    return "lines" if named and drives.recognise(path, settings, named) == "lines" else None


def read_files(files: list[InputFile], given: Georeference | None, settings: FileSettings) -> Reading:
    """Reads what `find_track_files` found, into the `given` metres if there are any."""
    skipped = Skipped()
    found: list[RawTrack] = []
    facts = []
    for file in (file for file in files if file.kind == "table"):
        tracks, recognised = read_track_table(file, settings, skipped)
        _check_units(file.path, tracks)
        found += tracks
        facts.append({"path": str(file.path)} | recognised)
    found, given = _true_to_scale(found, given)
    if driven := [file for file in files if file.kind == "lines"]:
        reading = drives.read_files(driven, None, given, settings)
        found += _routes(reading, driven[0].path)
        facts += reading.files
        given = given and reading.georeference and replace(reading.georeference, geographic=False)

    chosen = [raw for raw in found if in_chosen_city(raw.city, settings)]
    if found and not chosen:
        known = sorted({str(raw.city) for raw in found})
        raise NothingToRead(
            f"no track is in the city {settings.city}: the input has {values.some(known, 10)}"
        )
    chosen, georeference = _in_metres(chosen, given, skipped)
    cities, spelling = defaultdict(list), one_spelling(raw.city for raw in chosen)
    for raw in sorted(chosen, key=lambda raw: (spelling[raw.city] or "", raw.track.name)):
        for track in _cleaned(raw, settings, skipped):
            cities[settings.city or spelling[raw.city]].append(track)
    if not cities:
        names = values.some([str(file.path) for file in files])
        raise NothingToRead(f"{names}: no usable tracks, which need two positions or more. {skipped}".strip())
    skipped.warn()
    return Reading(dict(cities), georeference, facts)


def _true_to_scale(
    found: list[RawTrack], given: Georeference | None
) -> tuple[list[RawTrack], Georeference | None]:
    starts = np.array([raw.track.xy[0] for raw in found if not raw.geographic]).reshape(-1, 2)
    given = for_projected_input(starts, given)
    if given and given.input_crs:
        found = [
            raw
            if raw.geographic
            else replace(raw, track=replace(raw.track, xy=given.from_input(raw.track.xy)))
            for raw in found
        ]
    return found, given


def _routes(reading: drives.Reading, path: Path) -> Iterator[RawTrack]:
    located = reading.georeference if reading.georeference and reading.georeference.geographic else None
    for drive in reading.drives:
        xy = located.to_lonlat(drive.poses[:, :2]) if located else drive.poses[:, :2]
        yield RawTrack(
            Track(drive.name, xy, drive.times, drive=drive.name), path, drive.city, located is not None
        )


def _check_units(path: Path, tracks: list[RawTrack]) -> None:
    if tracks and not tracks[0].geographic:
        furthest = max(np.abs(raw.track.xy).max() for raw in tracks)
        if furthest <= 180 and 0 < max(np.ptp(raw.track.xy, axis=0).max() for raw in tracks) < 0.5:
            warn(f"{path}: x and y span under 0.5 m. If they are degrees, pass --columns lon=x,lat=y")


def _rows(track: Track, rows: np.ndarray) -> Track:
    times, observed = (None if column is None else column[rows] for column in (track.times, track.observed))
    return replace(track, xy=track.xy[rows], times=times, observed=observed)


def _in_metres(
    found: list[RawTrack], given: Georeference | None, skipped: Skipped
) -> tuple[list[RawTrack], Georeference | None]:
    located, metric = [raw for raw in found if raw.geographic], [raw for raw in found if not raw.geographic]
    if not located:
        return found, given
    if metric and given is None:
        raise CsmapError(
            f"{metric[0].path} is in metres and {located[0].path} in degrees: pass --origin or --crs"
        )
    lonlat = np.concatenate([raw.track.xy for raw in located])
    near = within_reach(lonlat)
    georeference = for_geographic_input(lonlat[near], given)
    for raw, kept in zip(
        located, np.split(near, np.cumsum([len(raw.track.xy) for raw in located])), strict=False
    ):
        skipped.add("fix(es) at 0,0 or far from the rest", raw.path, (~kept).sum())
        track = _rows(raw.track, kept)
        metric.append(
            replace(raw, track=replace(track, xy=georeference.from_lonlat(track.xy)), geographic=False)
        )
    return metric, georeference


def _cleaned(raw: RawTrack, settings: FileSettings, skipped: Skipped) -> Iterator[Track]:
    """The track with strictly rising times, split wherever it has a long gap."""
    track = _one_row_a_time(raw, skipped)
    pieces = [track]
    if track.times is not None and len(steps := np.diff(track.times)):
        gaps = np.flatnonzero(steps > max(settings.max_track_gap, 10 * float(np.median(steps))))
        pieces = [_rows(track, rows) for rows in np.split(np.arange(len(track.xy)), gaps + 1)]
    for number, piece in enumerate(pieces, 1):
        if len(piece.xy) < 2:
            skipped.add("track(s) of one position", raw.path)
        else:
            yield replace(piece, name=f"{track.name}#{number}") if number > 1 else piece


def _one_row_a_time(raw: RawTrack, skipped: Skipped) -> Track:
    """Rows that share a time become their mean, which does not depend on their order in the file."""
    track = raw.track
    if track.times is None or np.diff(track.times).all():
        return track
    times, starts, group, counts = np.unique(track.times, True, True, True)
    xy = np.add.reduceat(track.xy, starts) / counts[:, None]
    if (np.hypot(*(track.xy - xy[group]).T) > _SAME_PLACE).mean() > 0.2:
        what = "clock(s) of tracks with several places at one time (too coarse, or vehicles share an id)"
        skipped.add(what, f"{values.some([track.name])} in {raw.path}")
        return replace(track, times=None)
    observed = None if track.observed is None else np.logical_or.reduceat(track.observed, starts)
    return replace(track, xy=xy, times=times, observed=observed)
