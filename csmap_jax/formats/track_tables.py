"""Tracks from tables: plain CSV and Parquet, INTERACTION-style recordings and Argoverse 2 scenarios."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from csmap_jax.config.files import FileSettings
from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import times, values
from csmap_jax.formats.folders import InputFile
from csmap_jax.formats.pose_sources import AV2_POSES, av2_city
from csmap_jax.formats.settings import Skipped
from csmap_jax.formats.table import Table, read_table
from csmap_jax.records import Track

_NOT_MOTOR = re.compile(
    r"^ped$|pedestrian|person|walk|(?<!motor)(bike|cycl)|scooter|wheelchair|stroller|animal|^(static|background|construction)$"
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
    frames = table.numbers("frame") if "frame" in table else np.zeros(len(table))
    if seconds is None and "frame" not in table:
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
    if "time" in table and not table.columns["time"].unit and settings.time_unit == "auto":
        found = _with_likely_unit(found)
    layout = "Argoverse 2 scenario" if scenario else "table of tracks"
    return found, {"layout": layout, "columns": {role: column.name for role, column in table.columns.items()}}


def _wanted(agent: str, scenario: bool, settings: FileSettings) -> bool:
    if settings.agents:
        return not agent or bool({agent, "all"} & {values.key(name) for name in settings.agents})
    return not _NOT_MOTOR.search(agent) and not (scenario and agent == "unknown")


def _observed(table: Table) -> np.ndarray | None:
    role = next((role for role in ("observed", "filled") if role in table), None)
    if role is None:
        return None
    codes, names = table.labels(role)
    for code, name in enumerate(names):
        if values.key(name) not in _TRUTH:
            cause = f"{table.columns[role].name} {values.show(name)} is neither true nor false"
            raise CsmapError(f"{table.where(int(np.argmax(codes == code)))}: {cause}")
    return np.array([not name or _TRUTH[values.key(name)] == (role == "observed") for name in names], bool)[
        codes
    ]


def _with_likely_unit(found: list[RawTrack]) -> list[RawTrack]:
    """Times that count from a start do not show their unit, but vehicles that crawl for ever do."""
    speeds = []
    for raw in found:
        track, scale = raw.track, 1e5 if raw.geographic else 1.0
        if track.times is not None and (span := np.ptp(track.times)) > 0:
            distance = scale * np.hypot(*np.ptp(track.xy, axis=0))
            if distance > 20:
                steps = scale * np.hypot(*np.diff(track.xy, axis=0).T)
                speeds.append(np.max(steps / np.maximum(np.diff(track.times), 1e-9 * span)))
    if not speeds or np.median(speeds) > 0.1:
        return found
    for unit, per_second in times.PER_SECOND.items():
        if 1 <= np.median(speeds) * per_second <= 100:
            warn(
                f"{found[0].path}: read times as with --time-unit {unit}, since in seconds nothing would move"
            )
            return [
                replace(raw, track=replace(raw.track, times=raw.track.times / per_second))
                for raw in found
                if raw.track.times is not None
            ]
    return found
