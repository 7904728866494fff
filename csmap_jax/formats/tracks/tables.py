"""Groups the rows of a table into tracks."""

import glob
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing import times, values
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.tables.fixes import Fixes
from csmap_jax.formats.tables.reader import NoHeader, Table, read_table
from csmap_jax.records.drives import Track, if_stated

_NOT_IN_LANES = re.compile(
    r"^ped$|pedestrian|person|walk|bike|cycl|moped|scooter|wheelchair|stroller|animal|^(static|background|construction)$"
)
_TRUTH = dict.fromkeys(("true", "t", "1", "yes", "y", "wahr"), True)
_TRUTH |= dict.fromkeys(("false", "f", "0", "no", "n", "falsch"), False)
_DATE = re.compile(r"\d+[-./]\d+[-./]\d+|\d{8}")
_FASTEST = 70.0  # m/s, as the median over the tracks
_NAMING_ROLES = ("city", "case", "drive", "id", "trip", "part")
# inD, rounD, exiD, uniD and highD keep classes and the frame rate in files beside the tracks.
_RECORDING = re.compile(
    r"(.*?)(tracks|tracks?_?meta|recording_?meta)\.(csv|tsv|txt|parquet|feather)(\.gz)?", re.I
)


class RawTrack(NamedTuple):
    """A track before it is cleaned. Its rows are in time order."""

    track: Track
    path: Path
    city: str | None = None
    geographic: bool = False  # the file has longitude and latitude


def read_track_table(
    file: InputFile, settings: FileSettings, skipped: Skipped
) -> tuple[list[RawTrack], dict[str, object]]:
    """The tracks of the wanted road users, and the facts that `inspect` shows."""
    fixes, (classes, rate, site) = Fixes(file, settings, skipped), _read_side_files(file.path, settings)
    table, layout, seconds = fixes.table, fixes.table.layout, fixes.seconds
    has_frames = table["frame"].is_numeric  # In ROS, frame_id is a name.
    frames = table["frame"].numbers() if has_frames else np.zeros(len(fixes.xy))
    if rate := (rate or layout.frame_rate) if seconds is None and has_frames else None:
        seconds = frames / rate
    roles, trips = _tracks_in(fixes, frames if seconds is None else seconds, frames)
    if seconds is not None:
        stated = settings.time_unit != "auto" or rate or table["time"].unit
        seconds = _plausible_times(fixes, list(trips.values()), seconds, bool(stated))
    elif not has_frames and trips and "part" not in table:
        skipped.note("no time or frame column, so rows are taken in their order (see --columns)", file.path)
    if layout.mixed_traffic and not classes and "agent" not in table:
        skipped.note("no tracksMeta file gives the classes, so pedestrians count as cars", file.path)
    agents, observed, found = np.array(table["agent"].labels(), object), _observed(table), []
    codes = sorted(agent for agent in set(agents) if agent.isdecimal() and agent not in layout.agent_codes)
    if len(codes) > 1 and not settings.agents:
        skipped.note(f"the types of road user are numbers ({values.some(codes)}): see --agents", file.path)
    span = max((np.ptp(fixes.xy[rows], axis=0).max() for rows in trips.values()), default=0)
    if not fixes.geographic and 0 < span < 0.5 and np.nanmax(abs(fixes.xy)) <= 180:
        skipped.note("x and y span under 0.5 m. If they are degrees, pass --columns lon=x,lat=y", file.path)
    for names, rows in trips.items():
        named = dict(zip(roles, names, strict=True))
        agent = classes.get(named.get("id", named.get("row", "")), Counter(agents[rows]).most_common(1)[0][0])
        agent = layout.agent_codes.get(agent, agent)
        if not _is_wanted(values.key(agent), layout.not_in_lanes, settings):
            skipped.add("track(s) of other road users, which --agents can keep", f"{agent} in {file.path}")
            continue
        city = named.pop("city", None) or fixes.city or site
        parts = [part for part in named.values() if part and fixes.label != f"scenario_{part}"]
        track = Track(
            "/".join([fixes.label, *parts]),
            fixes.xy[rows],
            None if seconds is None else if_stated(seconds[rows]),
            None if observed is None else observed[rows],
            named.get("drive") or named.get("case") or None,
            if_stated(fixes.heights[rows]),
        )
        found.append(RawTrack(track, file.path, city, fixes.geographic))
    return found, fixes.facts() | {"frame_rate": rate}


def _tracks_in(
    fixes: Fixes, clock: Float[np.ndarray, "rows"], frames: Float[np.ndarray, "rows"]
) -> tuple[list[str], dict[tuple[str, ...], np.ndarray]]:
    """The roles of the columns that together name a track, and each track's rows by those names."""
    table = fixes.table
    roles = [role for role in _NAMING_ROLES if role in table]
    # In many exports a plain `id` numbers the rows, so it names tracks only as a last resort.
    if "row" in table and not {"id", "trip", "part"} & set(roles):
        distinct = set(zip(*(table[role].labels() for role in (*roles, "row")), strict=True))
        roles += ["row"] * (len(distinct) < len(clock))
    days = set(table["date"].labels()) if np.nanmax(clock, initial=0) < times.DAY else set()
    if len(days) > 1 and all(map(_DATE.fullmatch, days)):  # Seconds of the day start anew each day.
        roles.append("date")
    if "part" in roles:  # A segment or a line may be wholly without times, among others that have them.
        parts = table["part"].labels()
        clock = np.where(np.isin(parts, np.compress(np.isfinite(clock), parts)), clock, 0.0)
    last = next((role for role in ("part", "id", "trip", "row", "drive") if role in roles), "")
    if any(names := table[last].labels()):  # A row with no name belongs to no track.
        clock = np.where(list(map(bool, names)), clock, np.nan)
    return roles, fixes.trips(roles, clock, frames)


def _is_wanted(agent: str, not_in_lanes: Sequence[str], settings: FileSettings) -> bool:
    if settings.agents:
        return not agent or bool({agent, "all"} & {values.key(name) for name in settings.agents})
    return not _NOT_IN_LANES.search(agent) and agent not in not_in_lanes


def _observed(table: Table) -> Bool[np.ndarray, "rows"] | None:
    """Which rows were measured. A blank cell was, and -1, a tracker's "unknown", was not."""
    if not (role := next((role for role in ("observed", "filled") if role in table), None)):
        return None
    measured = {word: truth == (role == "observed") for word, truth in _TRUTH.items()}
    measured |= {"": True, "-1": False}
    flags = np.array([measured.get(word.lower(), np.nan) for word in table[role].labels()], float)
    table[role].refuse(np.isnan(flags), "is neither true nor false")
    return flags > 0


def _plausible_times(
    fixes: Fixes, groups: list[np.ndarray], seconds: Float[np.ndarray, "rows"], unit_stated: bool
) -> Float[np.ndarray, "rows"]:
    """Times that count from an arbitrary start get the unit that gives road speeds. Others are checked."""
    speeds, path = [], fixes.table.path
    for rows in groups[:: 1 + len(groups) // 200]:
        xy = fixes.xy[rows] * (1e5 if fixes.geographic else 1.0)
        steps, ticks = np.hypot(*np.diff(xy, axis=0).T), np.diff(seconds[rows])
        if (moving := (ticks > 0) & (steps > 0)).any() and np.ptp(xy, axis=0).max() > 20:
            weights = steps[moving]  # so that waiting at a light does not count
            speeds.append(np.quantile(weights / ticks[moving], 0.5, weights=weights, method="inverted_cdf"))
    speed, start = np.median(speeds or [0]), np.fmin.reduce(seconds, initial=np.inf)
    # Dates and epoch times have shown their unit already. A spreadsheet's day 45,000 is in 2023.
    units = {"ms": 1e3, "us": 1e6, "ns": 1e9} | ({"days": 1 / 86_400} if 30_000 < start < 60_000 else {})
    for unit in () if unit_stated or start > 1e9 else units:
        if 0.5 <= speed * units[unit] <= 60:
            warn(f"{path}: read times as with --time-unit {unit}, since seconds give {speed:.2g} m/s")
            return times.from_numbers(seconds, unit)
    if not fixes.geographic and speed > _FASTEST:
        warn(f"{path}: the tracks move at {speed:.0f} m/s: check --units and --time-unit")
    return seconds


def is_side_file(path: Path) -> bool:
    return "meta." in path.name.lower() and "tracks" in _beside(path)


def _beside(path: Path) -> dict[str, Path]:
    """The files of the same recording, under "tracks", "tracksmeta" and "recordingmeta"."""
    if not (own := _RECORDING.fullmatch(path.name)):
        return {}
    others = sorted(path.parent.glob(f"{glob.escape(own[1])}[tTrR]*"))
    matches = [one for file in others if (one := _RECORDING.fullmatch(file.name)) and one[1] == own[1]]
    return {values.key(one[2]).replace("trackm", "tracksm"): path.with_name(one[0]) for one in matches}


def _read_side_files(path: Path, settings: FileSettings) -> tuple[dict[str, str], float | None, str | None]:
    """The class of each track id, the frame rate, and the site, if the tracks have files that give them."""
    files, plain, classes, rate, site = _beside(path), replace(settings, columns=()), {}, None, ""
    try:
        if "recordingmeta" in files:
            about = read_table(files["recordingmeta"], plain, lambda roles: "rate" in roles)
            rate, site = float(about["rate"].numbers().sum()), "".join(about["site"].labels())
            if not 0.01 <= rate <= 10_000:
                raise CsmapError(f"{about.path}: {rate:g} is not a frame rate")
        if "tracksmeta" in files:
            agents = read_table(files["tracksmeta"], plain, lambda roles: "agent" in roles)
            ids = agents["id" if "id" in agents else "row"].labels()
            classes = dict(zip(ids, agents["agent"].labels(), strict=True))
    except NoHeader as error:
        warn(str(error))
    # Each site has its own coordinates, so they are kept apart like cities, unless --city names them all.
    is_apart = site and (not settings.city or settings.city.lower().startswith("location"))
    return classes, rate, f"location-{site}" if is_apart else None
