"""Connects routes: extends them along a junction's arms, and adds the lanes that they do not reach."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points, length, resample
from csmap_jax.geometry.vectors import unit
from csmap_jax.topology.cleaning import MIN_LENGTH, Passage
from csmap_jax.topology.flow import IN_LANE, Flow, directed, end_poses, side_gap
from csmap_jax.topology.following import follow_lane
from csmap_jax.topology.gates import group_poses, in_same_lane
from csmap_jax.topology.refinement import pinned
from csmap_jax.topology.squares import Square
from csmap_jax.topology.zones import Zone

_SIGNS = (-1, 1)  # The direction in which a line's entry and its exit are continued.
_JOINED = 1.0  # Metres from a line at which a trace has merged with it.
_SHARED = 0.4  # Metres. Lines that are this much further from the merge than the nearest are in its lane too.
_ROUNDING = 6  # Metres to each side of a joint that are smoothed.
_STEEPEST = 0.15  # Metres sideways for each metre of an arm that is bent onto a gate.
_TAPER = 12  # Metres over which the remaining offset fades.
# A lane that no route uses is added if it has this many tracks, this share of its zone's, and this length.
_LANE_TRACKS, _LANE_SHARE, _LANE_LENGTH = 5, 0.02, 20


@dataclass(frozen=True, eq=False)
class Line:
    """The centerline of one route."""

    zone: int
    points: Points
    gates: tuple[int, int]  # The numbers of its entry and its exit gate.
    support: int
    quality: float  # The mean confidence of its tracks.
    status: str

    def with_end(self, end: int, outwards: Points, gate: int) -> "Line":
        """With new points, given in the order that leads to `end` (0 or 1), and a new gate there."""
        gates = (gate, self.gates[1]) if end == 0 else (self.gates[0], gate)
        return replace(self, points=outwards[:: _SIGNS[end]], gates=gates)


class Borders(NamedTuple):
    """Where the whole tracks of a zone enter and leave it."""

    poses: Float[np.ndarray, "whole 2 4"]
    weights: Float[np.ndarray, "whole"]
    passages: int  # Broken ones included.

    @classmethod
    def of(cls, passages: Sequence[Passage]) -> "Borders":
        whole = [stretch for stretch, _ in passages if not any(stretch.broken)]
        return cls(
            end_poses([stretch.xy for stretch in whole]),
            np.array([stretch.weight for stretch in whole], float),
            round(sum(stretch.weight for stretch, _ in passages)),
        )


class Network:
    """The lines of all zones, and the gates at which they meet.

    `homes` has each zone's square, and `flow_in` loads a square's traffic.
    """

    def __init__(
        self,
        lines: Sequence[Line],
        gates: Float[np.ndarray, "gates 4"],
        zones: Sequence[Zone],
        homes: Sequence[Square],
        flow_in: Callable[[Square], Flow],
    ) -> None:
        self.gates, self.zones, self.homes, self.flow_in = gates.copy(), zones, homes, flow_in
        self.by_zone: list[list[Line]] = [[] for _ in zones]
        for line in lines:
            self.by_zone[line.zone].append(line)

    @property
    def lines(self) -> list[Line]:
        return [line for lines in self.by_zone for line in lines]

    def extend_arms(self) -> None:
        """Continues the routes through each junction's core along its arms, to the border of its zone."""
        traces = {}
        for end, sign in enumerate(_SIGNS):
            for gate, line in (waiting := self._open_gates(end)).items():
                if (zone := self.zones[line.zone]).core is not None:
                    trace = follow_lane(
                        self.flow_in(self.homes[line.zone]), self.gates[gate], sign, zone.cell
                    )
                    others = self.gates[[other for other in waiting if other != gate]]
                    if length(trace) >= MIN_LENGTH / 2 and not _swerves(trace, sign, others):
                        traces[end, gate] = trace
        self.gates[[gate for _, gate in traces]] = np.nan  # They are now inside their lines.
        using = defaultdict(list)
        for lines in self.by_zone:
            for (number, line), end in product(enumerate(lines), (0, 1)):
                using[end, line.gates[end]].append((lines, number))
        for (end, gate), trace in traces.items():
            outer = self._gate_at(trace, _SIGNS[end])
            for lines, number in using[end, gate]:
                outwards = lines[number].points[:: _SIGNS[end]]
                arm = pinned(trace, np.stack([outwards[-1], self.gates[outer, :2]]))
                lines[number] = lines[number].with_end(end, _joined(outwards, arm), outer)

    def add_missing_lanes(self, borders: Sequence[Borders]) -> None:
        """Adds a line for each well-used lane that crosses a zone's border but that no line there uses.

        Such a lane ends or begins in the zone, as a ramp or a dropped lane does. `borders` are by zone.
        """
        for zone, own in enumerate(borders):
            for end in (0, 1) if self.by_zone[zone] and len(own.poses) else ():
                poses = own.poses[:, end]
                labels = group_poses(poses, IN_LANE)
                counts = np.bincount(labels, own.weights)
                for label in np.flatnonzero(counts >= max(_LANE_TRACKS, _LANE_SHARE * own.passages)):
                    pose = np.median(poses[labels == label], axis=0)
                    pose[2:] = unit(pose[2:])
                    used = self.gates[[line.gates[end] for line in self.by_zone[zone]]]
                    if not in_same_lane(pose, used).any():
                        self._trace_from(pose, 1 - end, zone, int(counts[label]), _LANE_LENGTH)

    def continue_dead_ends(self) -> None:
        """Where a line stops at the border of another zone, follows its lane there until that merges."""
        cells = shapely.STRtree([zone.cell for zone in self.zones])
        for end, sign in enumerate(_SIGNS):
            tried: set[int] = set()
            while waiting := {
                gate: line for gate, line in self._open_gates(end).items() if gate not in tried
            }:
                for gate, line in waiting.items():
                    pose = self.gates[gate]
                    ahead = cells.query(shapely.Point(pose[:2] + sign * MIN_LENGTH * pose[2:]), "within")
                    if len(ahead) and ahead[0] != line.zone and self.by_zone[ahead[0]]:
                        self._trace_from(pose, end, int(ahead[0]), line.support, 1, gate)
                tried |= waiting.keys()

    def _open_gates(self, end: int) -> dict[int, Line]:
        """The gates at which lines have this end and none has the other, each with its busiest line."""
        lines = sorted(self.lines, key=lambda line: (self.homes[line.zone], line.support))
        connected = {line.gates[1 - end] for line in lines}
        return {line.gates[end]: line for line in lines if line.gates[end] not in connected}

    def _gate_at(self, trace: Points, sign: int) -> int:
        """The gate in the lane where a trace ends. It is added if there is none."""
        pose = _far_pose(trace, sign)
        near = np.flatnonzero(in_same_lane(pose, self.gates))
        if len(near):
            return int(near[np.hypot(*(self.gates[near, :2] - pose[:2]).T).argmin()])
        self.gates = np.vstack([self.gates, pose])
        return len(self.gates) - 1

    def _trace_from(
        self, pose: np.ndarray, end: int, zone: int, support: int, shortest: int, gate: int | None = None
    ) -> None:
        """Adds lines that follow the lane from `pose` towards their `end`, and then the lines it joins."""
        sign, lines = _SIGNS[end], sorted(self.by_zone[zone], key=lambda line: -line.support)
        trace = follow_lane(self.flow_in(self.homes[zone]), pose, sign, self.zones[zone].cell)
        if length(trace) < max(shortest, MIN_LENGTH):
            return
        probes = directed(trace[::sign])[::sign]
        distances, nearest = np.stack([KDTree(directed(x.points)).query(probes) for x in lines], axis=1)
        joined = np.flatnonzero(distances.min(axis=0) < _JOINED)
        at = max(joined[0], 1) if len(joined) else len(trace) - 1
        if at < shortest:
            return
        gate = self._gate_at(trace[::-1], -sign) if gate is None else gate
        onward: dict[int, tuple[Line, Points]] = {}
        for line, distance, index in zip(lines, distances[:, at], nearest[:, at].astype(int), strict=True):
            if len(joined) and distance < distances[:, at].min() + _SHARED:
                onward.setdefault(line.gates[end], (line, line.points[index::sign]))
        if not onward:
            outer = self._gate_at(trace, sign)
            onward[outer] = lines[0], self.gates[outer, None, :2]
        for outer, (line, rest) in onward.items():
            # The trace and the line share the offset between them, unless the line ends here.
            fade = np.clip(1 - np.arange(len(rest)) / _TAPER, 0, 1)[:, None] * (len(rest) > _TAPER)
            rest = rest + fade * (trace[at] - rest[0])
            head = pinned(trace[: at + 1], np.stack([self.gates[gate, :2], rest[0]]))
            points = resample(_joined(head, rest), 1.0)
            added = Line(zone, points, (gate, gate), min(support, line.support), line.quality, "traced")
            self.by_zone[zone].append(added.with_end(end, points, outer))


def _joined(first: Points, second: Points) -> Points:
    """Two lines that share an end, with the corner between them rounded."""
    points, seam = np.concatenate([first, second[1:]]), len(first) - 1
    reach = min(_ROUNDING, seam, len(second) - 1)
    share = np.clip(1 - np.abs(np.arange(len(points)) - seam) / max(reach, 1), 0, 1)[:, None] * (reach > 1)
    smooth = gaussian_filter1d(points, max(reach, 1) / 4, axis=0, mode="nearest")
    return points + share * (smooth - points)


def _far_pose(trace: Points, sign: int) -> Float[np.ndarray, "4"]:
    """Where a trace ends, facing the way of the traffic. A `sign` of -1 means that it was traced upstream."""
    return end_poses([trace])[0, 1] * [1, 1, sign, sign]


def _swerves(trace: Points, sign: int, gates: Float[np.ndarray, "gates 4"]) -> bool:
    """Whether a trace is too short to be bent smoothly onto one of these gates that is in its lane."""
    pose = _far_pose(trace, sign)
    return bool((np.abs(side_gap(pose, gates[in_same_lane(pose, gates)])) > _STEEPEST * length(trace)).any())


def successors(lines: Sequence[Line]) -> list[list[int]]:
    """For each line, the indices of those that start at its exit gate."""
    starting_at = defaultdict(list)
    for number, line in enumerate(lines):
        starting_at[line.gates[0]].append(number)
    return [list(starting_at[line.gates[1]]) for line in lines]
