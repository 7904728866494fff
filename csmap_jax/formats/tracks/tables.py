"""Tracks from tables: plain CSV and Parquet, INTERACTION-style recordings and Argoverse 2 scenarios."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.parsing import times, values
from csmap_jax.formats.parsing.folders import InputFile
from csmap_jax.formats.parsing.skipped import Skipped
from csmap_jax.formats.parsing.table import Table, read_table
from csmap_jax.formats.poses.sources import AV2_POSES, av2_city
from csmap_jax.records import Track

_NOT_IN_LANES = re.compile(
    r"^ped$|pedestrian|person|walk|bike|cycl|moped|scooter|wheelchair|stroller|animal|^(static|background|construction)$"
)
_TRUTH = {"true": True, "1": True, "10": True, "yes": True, "y": True, "wahr": True, "": True}
_TRUTH |= dict.fromkeys(("false", "0", "00", "no", "n", "falsch"), False)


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
    table = read_table(file.path, settings)
    scenario = "focal" in table and "frame" in table
    positions, seconds = table.positions(), table.seconds()
    if scenario:
        seconds = table.numbers("frame") / 10
    counted = "frame" in table and table.is_numeric("frame")  # In ROS, frame_id names a coordinate frame.
    frames = table.numbers("frame") if counted else np.zeros(len(table))
    if seconds is None and not counted and len(table):
        warn(f"{file.path}: no time or frame column, so rows are taken in their order (see --columns)")
    # A plain `id` is the row's own number in many exports, so it names tracks only as a last resort.
    identity = [role for role in ("id", "trip") if role in table] or ["row"] * ("row" in table)
    labelled = {role: table.labels(role) for role in ("city", "case", *identity)}
    if identity == ["row"] and len(labelled["row"][1]) == len(table):
        identity = []
    keys = [labelled[role][0] for role in ("city", "case", *identity)]
    clock = frames if seconds is None else seconds
    whole = np.isfinite(positions).all(axis=1) & np.isfinite(clock)
    if identity and labelled[identity[0]][1][:1] == [""] and len(labelled[identity[0]][1]) > 1:
        whole &= labelled[identity[0]][0] > 0
    if not whole.all():
        skipped.add(
            "row(s) with a blank position, time or id", table.where(int(whole.argmin())), (~whole).sum()
        )
    order = np.lexsort((frames, clock, *keys[::-1]))
    order = order[whole[order]]
    starts = np.flatnonzero(np.any([np.diff(key[order]) for key in keys], axis=0)) + 1
    # In a scenario `observed` parts the past from the future to be forecast. Both were measured.
    observed = None if scenario else _observed(table)
    agent_of, agents = table.labels("agent")
    label = file.path.absolute().parent.name if file.path.name == AV2_POSES else file.label
    log_city = av2_city(file.path)

    found = []
    for rows in np.split(order, starts) if len(order) else []:
        city, *parts = (labelled[role][1][labelled[role][0][rows[0]]] for role in ("city", "case", *identity))
        agent = values.key(agents[np.bincount(agent_of[rows]).argmax()])
        if not _wanted(agent, scenario, settings):
            skipped.add("track(s) of other road users, which --agents can keep", f"{agent} in {file.path}")
            continue
        name = "/".join([label, *(part for part in parts[scenario:] if part)])
        track = Track(
            name, positions[rows], *(None if part is None else part[rows] for part in (seconds, observed))
        )
        found.append(RawTrack(track, file.path, city or log_city, table.geographic))
    if settings.time_unit == "auto" and not scenario and not ("time" in table and table.columns["time"].unit):
        found = _with_likely_unit(found)
    layout = "Argoverse 2 scenario" if scenario else "table of tracks"
    return found, {"layout": layout, "columns": {role: column.name for role, column in table.columns.items()}}


def _wanted(agent: str, scenario: bool, settings: FileSettings) -> bool:
    if settings.agents:
        return not agent or bool({agent, "all"} & {values.key(name) for name in settings.agents})
    return not _NOT_IN_LANES.search(agent) and not (scenario and agent == "unknown")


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


def _with_likely_unit(found: list[RawTrack]) -> list[RawTrack]:
    """Times that count from a start do not show their unit, but the speeds that they imply do."""
    speeds = []
    for raw in found:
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
    if not speeds:
        return found
    speed = np.median(speeds)
    start = min(raw.track.times[0] for raw in found if raw.track.times is not None)
    # Dates and epoch times have shown their unit already. A spreadsheet's day 45,000 is in 2023.
    candidates = {} if start > 1e9 else {unit: times.PER_SECOND[unit] for unit in ("ms", "us", "ns")}
    for unit, per_second in (candidates | ({"days": 1 / 86_400} if 30_000 < start < 60_000 else {})).items():
        if 0.5 <= speed * per_second <= 60:
            warn(
                f"{found[0].path}: read times as with --time-unit {unit}, since seconds give {speed:.2g} m/s"
            )
            return [
                replace(raw, track=replace(raw.track, times=times.from_numbers(raw.track.times, unit)))
                for raw in found
                if raw.track.times is not None
            ]
    return found
