"""Groups the rows of a table into tracks."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing import times, values
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.poses.sources import AV2_POSES, av2_city
from csmap_jax.formats.tables.assumptions import report_assumptions
from csmap_jax.formats.tables.reader import read_table
from csmap_jax.formats.tables.table import Table
from csmap_jax.formats.tracks.side_files import read_recording
from csmap_jax.records import Track

_NOT_IN_LANES = re.compile(
    r"^ped$|pedestrian|person|walk|bike|cycl|moped|scooter|wheelchair|stroller|animal|^(static|background|construction)$"
)
_TRUTH = {"true": True, "1": True, "10": True, "yes": True, "y": True, "wahr": True, "": True}
_TRUTH |= dict.fromkeys(("false", "0", "00", "no", "n", "falsch"), False)
_FASTEST = 70.0  # m/s, as the median over the tracks
_NAMING_ROLES = ("city", "case", "drive", "id", "trip", "part")

Labels = dict[str, tuple[np.ndarray, list[str]]]  # `Table.labels` by role


@dataclass(frozen=True)
class RawTrack:
    """A track before it is cleaned. Its rows are in time order."""

    track: Track
    path: Path
    city: str | None = None
    geographic: bool = False  # `track.xy` is longitude and latitude


def read_track_table(
    file: InputFile, settings: FileSettings, skipped: Skipped
) -> tuple[list[RawTrack], dict[str, object]]:
    """The tracks of the wanted road users, and the facts that `inspect` shows."""
    table = read_table(file.path, settings)
    layout, facts = table.schema.layout, report_assumptions(table, skipped)
    recording = read_recording(file.path, settings)
    if layout.mixed_traffic and recording.classes is None and "agent" not in table:
        skipped.note(
            "no tracksMeta file gives the classes, so pedestrians and cycles count as cars", file.path
        )
    positions, observed = table.positions(), _observed(table)
    frames = table.numbers("frame") if table.is_numeric("frame") else None  # In ROS, frame_id is a name.
    seconds, rate = table.seconds(), None
    if seconds is None and frames is not None and (rate := recording.frame_rate or layout.frame_rate):
        seconds = frames / rate
    if seconds is None and frames is None and len(table) and "part" not in table:
        skipped.note("no time or frame column, so rows are taken in their order (see --columns)", file.path)
    labels = _identity(table)
    agent_of, agents = table.labels("agent")
    label = file.path.absolute().parent.name if file.path.name == AV2_POSES else file.label
    # Sites are kept apart like cities, unless --city gives them all one name.
    site = recording.site if settings.city.lower().startswith("location") or not settings.city else None
    file_city = av2_city(file.path) or site

    found = []
    for rows in _rows_by_track(table, labels, positions, seconds, frames, skipped):
        named = {role: names[codes[rows[0]]] for role, (codes, names) in labels.items()}
        agent = agents[np.bincount(agent_of[rows]).argmax()]
        agent = (recording.classes or {}).get(named.get("id", named.get("row", "")), agent)
        agent = layout.agent_codes.get(agent, agent)
        if not _is_wanted(values.key(agent), layout.not_in_lanes, settings):
            skipped.add("track(s) of other road users, which --agents can keep", f"{agent} in {file.path}")
            continue
        city = named.pop("city", None) or file_city
        name = "/".join([label, *(part for part in named.values() if part and label != f"scenario_{part}")])
        clock = None if seconds is None or np.isnan(seconds[rows[0]]) else seconds[rows]
        drive = named.get("drive") or named.get("case") or None
        track = Track(name, positions[rows], clock, None if observed is None else observed[rows], drive=drive)
        found.append(RawTrack(track, file.path, city, table.geographic))
    if settings.time_unit == "auto" and not rate and not ("time" in table and table.columns["time"].unit):
        found = _with_likely_unit(found)
    if not table.geographic and (speed := _typical_speed(found)) > _FASTEST:
        warn(f"{file.path}: the tracks move at {speed:.0f} m/s: check --units and --time-unit")
    codes = [agent for agent in agents if agent.isdecimal() and agent not in layout.agent_codes]
    if len(codes) > 1 and not settings.agents:
        advice = f"so all count as cars: keep the vehicles' codes, as in --agents {codes[0]}"
        skipped.note(f"the types of road user are numbers ({values.some(codes)}), {advice}", file.path)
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


def _is_wanted(agent: str, not_in_lanes: tuple[str, ...], settings: FileSettings) -> bool:
    if settings.agents:
        return not agent or bool({agent, "all"} & {values.key(name) for name in settings.agents})
    return not _NOT_IN_LANES.search(agent) and agent not in not_in_lanes


def _observed(table: Table) -> np.ndarray | None:
    role = next((role for role in ("observed", "filled") if role in table), None)
    if role is None:
        return None
    codes, names = table.labels(role)
    for code, name in enumerate(names):
        if values.key(name) not in _TRUTH:
            cause = f"{table.columns[role].name} {values.show(name)} is neither true nor false"
            raise CsmapError(f"{table.where(int(np.argmax(codes == code)))}: {cause}")
    measured = [not name or _TRUTH[values.key(name)] == (role == "observed") for name in names]
    return np.array(measured, bool)[codes]


def _typical_speed(found: list[RawTrack]) -> float:
    """The median speed of the tracks that move, in m/s. 0 if none does."""
    speeds = []
    for raw in found[:: 1 + len(found) // 200]:
        xy, clock = raw.track.xy * (1e5 if raw.geographic else 1.0), raw.track.times
        if clock is not None and np.ptp(xy, axis=0).max() > 20:
            steps, ticks = np.hypot(*np.diff(xy, axis=0).T), np.diff(clock)
            if (moving := (ticks > 0) & (steps > 0)).any():
                # Weighted by distance, so that waiting at a light does not count.
                speeds.append(
                    np.quantile(
                        steps[moving] / ticks[moving], 0.5, weights=steps[moving], method="inverted_cdf"
                    )
                )
    return float(np.median(speeds)) if speeds else 0.0


def _with_likely_unit(found: list[RawTrack]) -> list[RawTrack]:
    """Infers the unit of times that count from an arbitrary start, from the speeds that they imply."""
    if not (speed := _typical_speed(found)):
        return found
    start = min(raw.track.times[0] for raw in found if raw.track.times is not None)
    # Dates and epoch times have shown their unit already. A spreadsheet's day 45,000 is in 2023.
    candidates = {} if start > 1e9 else {unit: times.PER_SECOND[unit] for unit in ("ms", "us", "ns")}
    for unit, per_second in (candidates | ({"days": 1 / 86_400} if 30_000 < start < 60_000 else {})).items():
        if 0.5 <= speed * per_second <= 60:
            warn(
                f"{found[0].path}: read times as with --time-unit {unit}, since seconds give {speed:.2g} m/s"
            )
            return [
                raw
                if raw.track.times is None
                else replace(raw, track=replace(raw.track, times=times.from_numbers(raw.track.times, unit)))
                for raw in found
            ]
    return found
