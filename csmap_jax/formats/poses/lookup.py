"""Poses to look up by token or by time."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing import times, values
from csmap_jax.geometry.poses import wrap

_STAMPED = re.compile(r"(?:(.+)_)?(\d{1,20}(?:\.\d+)?)")  # Argoverse 2's <ns> and <log>_<ns>
_SAME_TIME, _ROUNDED_TIME = 1e-6, 1e-3
# NaN stands for what is not stated. A pose is x, y, yaw and z. The LiDAR's is turned so that x is forward.
# The rank is the row's place in its file, which orders frames that have no time.
_ROW = np.dtype(
    [(name, float, 4) for name in ("pose", "lidar", "rotation")]
    + [("sigma", float), ("time", float), ("rank", float), ("token", object)]
)

Trip = tuple[str, str | None]  # a drive's name and city


class Match(NamedTuple):
    trip: Trip
    row: Any  # of `pose_rows`


def pose_rows(**columns: Any) -> np.ndarray:
    rows = np.full(len(columns["pose"]), np.nan, _ROW)
    for name, column in {"rank": np.arange(len(rows)), **columns}.items():
        rows[name] = column
    return rows


class PoseTable:
    """Each drive's rows in time order. Where `geographic`, x and y are longitude and latitude."""

    def __init__(self, source: str, parts: Iterable[tuple[Trip, np.ndarray]], geographic: bool = False):
        self.source, self.geographic = source, geographic  # "nuScenes", "Argoverse 2" or "table"
        pieces = defaultdict(list)
        for trip, rows in parts:
            pieces[trip].append(rows)
        self.trips = {trip: np.concatenate(pieces[trip]) for trip in sorted(pieces, key=str)}
        self._tokens: dict[str, Match] = {}
        for trip, rows in self.trips.items():
            rows[:] = rows[np.argsort(rows["time"], kind="stable")]
            for row in rows[rows["token"] != ""]:
                first = self._tokens.setdefault(row["token"], Match(trip, row))
                if np.abs(first.row["pose"][:3] - row["pose"][:3]).max() > 1e-6:
                    raise CsmapError(f"--poses: token {values.show(row['token'])} has two different poses")
        self._order = list(self.trips)
        self._spans = np.array([rows["time"][[0, -1]] for rows in self.trips.values()]).reshape(-1, 2)
        self._times = {trip: rows["time"].copy() for trip, rows in self.trips.items()}

    def find(self, token: str | None, drive: str | None, time: float | None, max_gap: float) -> Match | None:
        """A frame's row, with its pose interpolated. None unless exactly one drive has the frame."""
        if token in self._tokens:
            return self._tokens[token]
        if time is None and token and not self._tokens and (stamped := _STAMPED.fullmatch(token)):
            drive, time = stamped[1] or drive, times.from_numbers(np.array([float(stamped[2])]))[0]
        if time is None:
            return None
        covering = np.flatnonzero(np.abs(np.clip(time, *self._spans.T) - time) <= _ROUNDED_TIME)
        trips = [self._order[index] for index in covering]
        trips = [trip for trip in trips if drive in (None, trip[0]) or len(self.trips) == 1]
        found = [Match(trip, row) for trip in trips if (row := self._at(trip, time, max_gap)) is not None]
        exact = [match for match in found if abs(match.row["time"] - time) < _SAME_TIME]
        # Argoverse 2 logs overlap in time, so a frame of an absent log must not borrow another's pose.
        found = exact if exact or self.source == "Argoverse 2" else found
        if len(found) == 1:
            found[0].row["time"] = time
        return found[0] if len(found) == 1 else None

    def _at(self, trip: Trip, time: float, max_gap: float) -> Any:
        """A copy of the nearest row, with the pose at `time`. None in a gap."""
        index = min(int(np.searchsorted(self._times[trip], time)), len(self.trips[trip]) - 1)
        before, after = self.trips[trip][[max(index - 1, 0), index]]
        nearest = min(after, before, key=lambda row: abs(row["time"] - time))
        span = after["time"] - before["time"]
        if abs(nearest["time"] - time) <= _ROUNDED_TIME:
            return nearest
        if not 0 < span <= max_gap + _ROUNDED_TIME:
            return None
        change = after["pose"] - before["pose"]
        change[2] = wrap(change[2])
        if self.geographic:
            change[0] = (change[0] + 180) % 360 - 180
        nearest["pose"] = before["pose"] + change * (time - before["time"]) / span
        return nearest
