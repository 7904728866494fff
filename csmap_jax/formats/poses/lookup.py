"""Poses to look up by token or by time."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.formats.parsing import times, values
from csmap_jax.geometry.poses import wrap

# NaN stands for what is not stated. A pose is x, y, yaw and z, and the LiDAR's is turned to have x forward.
# The tilt is the vehicle's pitch and roll. The rank is the row's place in its file.
POSE_ROW = np.dtype(
    [("pose", float, 4), ("lidar", float, 4), ("tilt", float, (3, 3))]
    + [(name, float) for name in ("sigma", "time", "rank")]
    + [(name, object) for name in ("token", "drive", "city")]
)
_STAMPED = re.compile(r"(?:(.+)_)?(\d{1,20}(?:\.\d+)?)")  # Argoverse 2's <ns> and <log>_<ns>
_SAME_TIME, _ROUNDED_TIME = 1e-6, 1e-3
_JITTER = 1.1  # A receiver at 1 Hz is seldom exactly on time.


class PoseTable:
    """Rows of `POSE_ROW`. Where `geographic`, x and y are longitude and latitude."""

    def __init__(self, source: str, rows: np.ndarray, geographic: bool = False):
        self.source, self.geographic = source, geographic  # "nuScenes", "Argoverse 2" or "table"
        rows, members = rows[np.argsort(rows["time"], kind="stable")], defaultdict(list)
        for index, trip in enumerate(zip(rows["drive"], rows["city"], strict=True)):
            members[trip].append(index)
        self._trips = [(rows[own], rows["time"][own]) for own in map(np.array, members.values())]
        self._spans = np.array([seconds[[0, -1]] for _, seconds in self._trips])
        self._tokens: dict[str, Any] = {}
        for row in rows[rows["token"] != ""]:
            if np.abs(self._tokens.setdefault(row["token"], row)["pose"] - row["pose"])[:3].max() > 1e-6:
                raise CsmapError(f"--poses: token {values.show(row['token'])} has two different poses")

    def __str__(self) -> str:
        drives = values.some([rows["drive"][0] for rows, _ in self._trips], 3)
        span = f"run from {self._spans.min():.1f} to {self._spans.max():.1f} s"
        return f"The poses of {drives} {'have tokens' if self._tokens else span}"

    def find(self, token: str | None, drive: str | None, time: float | None, max_gap: float) -> Any:
        """A frame's row, with its pose interpolated. None unless exactly one drive has the frame."""
        if token in self._tokens:
            return self._tokens[token]
        if time is None and token and not self._tokens and (stamped := _STAMPED.fullmatch(token)):
            drive, time = stamped[1] or drive, times.from_numbers(np.array([float(stamped[2])]))[0]
        if time is None:
            return None
        covering = np.flatnonzero(np.abs(np.clip(time, *self._spans.T) - time) <= _ROUNDED_TIME)
        trips = [self._trips[index] for index in covering]
        trips = [trip for trip in trips if drive in (None, trip[0]["drive"][0]) or len(self._trips) == 1]
        found = [row for trip in trips if (row := self._at(*trip, time, max_gap)) is not None]
        exact = [row for row in found if abs(row["time"] - time) < _SAME_TIME]
        # Argoverse 2 logs overlap in time, so a frame of an absent log must not borrow another's pose.
        found = exact if exact or self.source == "Argoverse 2" else found
        if len(found) != 1:
            return None
        found[0]["time"] = time
        return found[0]

    def _at(self, rows: np.ndarray, seconds: np.ndarray, time: float, max_gap: float) -> Any:
        """A copy of the nearest row, with the pose at `time`. None in a gap."""
        index = min(int(np.searchsorted(seconds, time)), len(rows) - 1)
        before, after = rows[[max(index - 1, 0), index]]
        nearest = min(after, before, key=lambda row: abs(row["time"] - time))
        span = after["time"] - before["time"]
        if abs(nearest["time"] - time) <= _ROUNDED_TIME:
            return nearest
        if not 0 < span <= max_gap * _JITTER:
            return None
        change = after["pose"] - before["pose"]
        change[2] = wrap(change[2])
        if self.geographic:
            change[0] = (change[0] + 180) % 360 - 180
        nearest["pose"] = before["pose"] + change * (time - before["time"]) / span
        return nearest
