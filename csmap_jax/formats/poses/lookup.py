"""Poses to look up by token or by time."""

import functools
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.formats.parsing import times
from csmap_jax.geometry.poses import wrap

_STAMPED = re.compile(r"(?:(.+)_)?(\d{1,20}(?:\.\d+)?)")  # Argoverse 2's <ns> and <log>_<ns>
_SAME_TIME = 1e-6
_ROUNDED_TIME = 1e-3


class PoseRows(NamedTuple):
    """The poses of one file, in any order. The fields are those of `PoseTable`, with a token for each row."""

    drives: list[tuple[str, str | None]]
    drive_of: np.ndarray
    seconds: np.ndarray | None
    poses: np.ndarray
    tokens: list[str] | None
    quaternions: np.ndarray | None = None
    lidar: np.ndarray | None = None
    geographic: bool = False
    sigmas: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class PoseTable:
    """Rows sorted by drive, then time."""

    source: str  # "nuScenes", "Argoverse 2" or "table"
    drives: list[tuple[str, str | None]]  # name and city
    drive_of: Int[np.ndarray, "rows"]
    seconds: Float[np.ndarray, "rows"]
    poses: Float[np.ndarray, "rows 3"]
    tokens: dict[str, int] = field(default_factory=dict)
    geographic: bool = False  # poses are longitude, latitude and yaw from true east
    timed: bool = True  # False where `seconds` only count the rows
    quaternions: Float[np.ndarray, "rows 4"] | None = None
    lidar: Float[np.ndarray, "rows 3"] | None = None  # the LiDAR's own pose, turned so that x is forward
    sigmas: Float[np.ndarray, "rows"] | None = None  # position errors in metres; NaN where not stated

    @functools.cached_property
    def _starts(self) -> Int[np.ndarray, "starts"]:
        return np.searchsorted(self.drive_of, np.arange(len(self.drives) + 1))

    @functools.cached_property
    def _by_name(self) -> dict[str, list[int]]:
        indices: dict[str, list[int]] = {}
        for index, (name, _) in enumerate(self.drives):
            indices.setdefault(name, []).append(index)
        return indices

    def find(
        self, token: str | None, drive: str | None, time: float | None, max_gap: float
    ) -> tuple[int, Float[np.ndarray, "3"], float] | None:
        """A frame's nearest row, interpolated pose and time. None unless exactly one drive has the frame."""
        if token in self.tokens:
            row = self.tokens[token]
            return row, self.poses[row], self.seconds[row]
        if time is None and token and not self.tokens and (stamped := _STAMPED.fullmatch(token)):
            drive, time = stamped[1] or drive, times.from_numbers(np.array([float(stamped[2])]))[0]
        if time is None or not self.timed:
            return None
        if drive in self._by_name:
            candidates = np.array(self._by_name[drive])
        elif drive is None or len(self.drives) == 1:
            candidates = np.arange(len(self.drives))
        else:
            return None
        first, last = self.seconds[self._starts[candidates]], self.seconds[self._starts[candidates + 1] - 1]
        covering = candidates[(first - _ROUNDED_TIME <= time) & (time <= last + _ROUNDED_TIME)]
        found = [hit for index in covering if (hit := self._interpolate(index, time, max_gap))]
        exact = [hit for hit in found if abs(self.seconds[hit[0]] - time) < _SAME_TIME]
        # Argoverse 2 logs overlap in time, so a frame of an absent log must not borrow another's pose.
        found = exact if exact or self.source == "Argoverse 2" else found
        return (*found[0], time) if len(found) == 1 else None

    def _interpolate(self, drive: int, time: float, max_gap: float) -> tuple[int, np.ndarray] | None:
        start, end = self._starts[drive : drive + 2]
        after = min(start + int(np.searchsorted(self.seconds[start:end], time)), end - 1)
        before = max(after - 1, start)
        early, late = self.seconds[before], self.seconds[after]
        nearest = before if time - early < late - time else after
        if abs(self.seconds[nearest] - time) <= _ROUNDED_TIME:
            return nearest, self.poses[nearest]
        if not 0 < late - early <= max_gap + _ROUNDED_TIME:
            return None
        change = self.poses[after] - self.poses[before]
        change[2] = wrap(change[2])
        if self.geographic:
            change[0] = (change[0] + 180) % 360 - 180
        return nearest, self.poses[before] + change * (time - early) / (late - early)
