"""Groups the rows of a table into tracks."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing import times, values
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.poses.sources import AV2_POSES, av2_city
from csmap_jax.formats.tables.checks import check_table
from csmap_jax.formats.tables.reader import read_table
from csmap_jax.formats.tables.table import Table
from csmap_jax.formats.tracks.side_files import read_recording
from csmap_jax.records.drives import Track, if_stated

_NOT_IN_LANES = re.compile(
    r"^ped$|pedestrian|person|walk|bike|cycl|moped|scooter|wheelchair|stroller|animal|^(static|background|construction)$"
)
_TRUTH = dict.fromkeys(("true", "t", "1", "yes", "y", "wahr"), True)
_TRUTH |= dict.fromkeys(("false", "f", "0", "no", "n", "falsch"), False)
_FASTEST = 70.0  # m/s, as the median over the tracks
_NAMING_ROLES = ("city", "case", "drive", "id", "trip", "part")

Labels = dict[str, tuple[np.ndarray, list[str]]]  # `Table.labels` by role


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
    table, recording = read_table(file.path, settings), read_recording(file.path, settings)
    layout, facts = table.header.layout, check_table(table, skipped)
    positions, heights, observed = table.positions(), table.heights(), _observed(table)
    frames = table.numbers("frame") if table.is_numeric("frame") else None  # In ROS, frame_id is a name.
    seconds, labels, (agent_of, agents) = table.seconds(), _identity(table), table.labels("agent")
    rate = (recording.frame_rate or layout.frame_rate) if seconds is None else None
    if frames is not None and rate:
        seconds = frames / rate
    groups = _rows_by_track(table, labels, positions, seconds, frames, skipped)
    if seconds is not None:
        stated = settings.time_unit != "auto" or rate or ("time" in table and table.columns["time"].unit)
        seconds = _plausible_times(table, groups, positions, seconds, bool(stated))
    elif frames is None and groups and "part" not in table:
        skipped.note("no time or frame column, so rows are taken in their order (see --columns)", file.path)
    if layout.mixed_traffic and not recording.classes and "agent" not in table:
        skipped.note("no tracksMeta file gives the classes, so pedestrians count as cars", file.path)
    codes = [agent for agent in agents if agent.isdecimal() and agent not in layout.agent_codes]
    if len(codes) > 1 and not settings.agents:
        skipped.note(f"the types of road user are numbers ({values.some(codes)}): see --agents", file.path)
    span = max((np.ptp(positions[rows], axis=0).max() for rows in groups), default=0)
    if not table.geographic and 0 < span < 0.5 and np.nanmax(abs(positions)) <= 180:
        skipped.note("x and y span under 0.5 m. If they are degrees, pass --columns lon=x,lat=y", file.path)
    label = file.path.absolute().parent.name if file.path.name == AV2_POSES else file.label
    # Sites are kept apart like cities, unless --city gives them all one name.
    site = recording.site if settings.city.lower().startswith("location") or not settings.city else None
    file_city, found = av2_city(file.path) or site, []
    for rows in groups:
        named = {role: names[codes[rows[0]]] for role, (codes, names) in labels.items()}
        agent = agents[np.bincount(agent_of[rows]).argmax()]
        agent = recording.classes.get(named.get("id", named.get("row", "")), agent)
        agent = layout.agent_codes.get(agent, agent)
        if not _is_wanted(values.key(agent), layout.not_in_lanes, settings):
            skipped.add("track(s) of other road users, which --agents can keep", f"{agent} in {file.path}")
            continue
        city = named.pop("city", None) or file_city
        name = "/".join([label, *(part for part in named.values() if part and label != f"scenario_{part}")])
        clock = None if seconds is None or np.isnan(seconds[rows[0]]) else seconds[rows]
        seen, drive = (
            observed if observed is None else observed[rows],
            named.get("drive") or named.get("case"),
        )
        track = Track(name, positions[rows], clock, seen, drive or None, if_stated(heights[rows]))
        found.append(RawTrack(track, file.path, city, table.geographic))
    return found, facts | {"frame_rate": rate}


def _identity(table: Table) -> Labels:
    """The columns that together name a track."""
    labels = {role: table.labels(role) for role in _NAMING_ROLES if role in table}
    # In many exports a plain `id` numbers the rows, so it names tracks only as a last resort.
    if "row" in table and not labels.keys() & {"id", "trip", "part"}:
        with_id = labels | {"row": table.labels("row")}
        if np.unique([codes for codes, _ in with_id.values()], axis=1).shape[1] < len(table):
            return with_id
    return labels


def _rows_by_track(
    table: Table,
    labels: Labels,
    positions: Float[np.ndarray, "rows 2"],
    seconds: Float[np.ndarray, "rows"] | None,
    frames: Float[np.ndarray, "rows"] | None,
    skipped: Skipped,
) -> list[np.ndarray]:
    """The indices of each track's complete rows, in time order."""
    frames = np.zeros(len(table)) if frames is None else frames
    clock = frames if seconds is None else seconds
    if "part" in labels:  # A segment or a line may be wholly without times, among others that have them.
        parts = labels["part"][0]
        clock = np.where(np.isin(parts, parts[np.isfinite(clock)]), clock, 0.0)
    complete = np.isfinite(positions).all(axis=1) & np.isfinite(clock)
    role = next((role for role in ("part", "id", "trip", "row", "drive") if role in labels), None)
    if role and labels[role][1][:1] == [""] and len(labels[role][1]) > 1:
        complete &= labels[role][0] > 0
    if not complete.all():
        where = table.where(int(complete.argmin()))
        skipped.add("row(s) with a blank position, time or id", where, int((~complete).sum()))
    keys = [np.zeros(len(table)), *(codes for codes, _ in labels.values())]
    order = np.lexsort((frames, clock, *keys[::-1]))
    order = order[complete[order]]
    starts = np.flatnonzero(np.any([np.diff(key[order]) for key in keys], axis=0)) + 1
    return np.split(order, starts) if len(order) else []


def _is_wanted(agent: str, not_in_lanes: Sequence[str], settings: FileSettings) -> bool:
    if settings.agents:
        return not agent or bool({agent, "all"} & {values.key(name) for name in settings.agents})
    return not _NOT_IN_LANES.search(agent) and agent not in not_in_lanes


def _observed(table: Table) -> np.ndarray | None:
    """Which rows were measured. A blank cell was, and -1, a tracker's "unknown", was not."""
    if not (role := next((role for role in ("observed", "filled") if role in table), None)):
        return None
    measured = {word: truth == (role == "observed") for word, truth in _TRUTH.items()}
    measured |= {"": True, "-1": False, "-1.0": False}
    codes, names = table.labels(role)
    for code in (code for code, name in enumerate(names) if name.lower() not in measured):
        cause = f"{table.columns[role].name} {values.show(names[code])} is neither true nor false"
        raise CsmapError(f"{table.where(int(np.argmax(codes == code)))}: {cause}")
    return np.array([measured[name.lower()] for name in names], bool)[codes]


def _plausible_times(
    table: Table, groups: list[np.ndarray], positions: np.ndarray, seconds: np.ndarray, unit_stated: bool
) -> Float[np.ndarray, "rows"]:
    """Times that count from an arbitrary start get the unit that gives road speeds. Others are checked."""
    speeds = []
    for rows in groups[:: 1 + len(groups) // 200]:
        xy = positions[rows] * (1e5 if table.geographic else 1.0)
        steps, ticks = np.hypot(*np.diff(xy, axis=0).T), np.diff(seconds[rows])
        if (moving := (ticks > 0) & (steps > 0)).any() and np.ptp(xy, axis=0).max() > 20:
            weights = steps[moving]  # so that waiting at a light does not count
            speeds.append(np.quantile(weights / ticks[moving], 0.5, weights=weights, method="inverted_cdf"))
    speed, start = np.median(speeds or [0]), np.fmin.reduce(seconds, initial=np.inf)
    # Dates and epoch times have shown their unit already. A spreadsheet's day 45,000 is in 2023.
    units = {"ms": 1e3, "us": 1e6, "ns": 1e9} | ({"days": 1 / 86_400} if 30_000 < start < 60_000 else {})
    for unit in () if unit_stated or start > 1e9 else units:
        if 0.5 <= speed * units[unit] <= 60:
            warn(f"{table.path}: read times as with --time-unit {unit}, since seconds give {speed:.2g} m/s")
            return times.from_numbers(seconds, unit)
    if not table.geographic and speed > _FASTEST:
        warn(f"{table.path}: the tracks move at {speed:.0f} m/s: check --units and --time-unit")
    return seconds
