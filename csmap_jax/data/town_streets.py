"""The streets, junctions and cross-sections that a procedural town is planned in. Traffic keeps right."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.geometry.polyline import Points, interpolate, length, resample

_AXIS_SPACING = 1.0
OVERSHOOT = 70.0  # How far the outermost streets run past the town's edge.


@dataclass(frozen=True)
class Profile:
    """A street's cross-section."""

    forward: int
    backward: int
    lane_width: float
    median: float = 0.0
    shoulder: float = 0.2
    painted: bool = True
    motorway: bool = False  # or its slip road: no crossings, side streets or driveways
    elevated: bool = False  # it passes over the street that it crosses

    @property
    def half_width(self) -> float:
        return ((self.forward + self.backward) * self.lane_width + self.median) / 2 + self.shoulder

    def lane_offsets(self) -> Float[np.ndarray, "forward"]:
        """Leftward offsets of the forward lanes' centres, from the kerb inwards."""
        return self.shoulder - self.half_width + (np.arange(self.forward) + 0.5) * self.lane_width

    @property
    def inner_edge(self) -> float:
        """The leftward offset at which the forward lanes end and the median begins."""
        return self.shoulder - self.half_width + self.forward * self.lane_width

    def lane_lines(self) -> Float[np.ndarray, "lines"]:
        """Leftward offsets of the lines between the forward lanes, from the kerb inwards."""
        return self.lane_offsets()[1:] - self.lane_width / 2

    def centre_line(self) -> list[float]:
        """The offset of the line between the two directions, if there is one."""
        return [self.inner_edge] * bool(self.forward and self.backward and not self.median)

    def reversed(self) -> "Profile":
        return replace(self, forward=self.backward, backward=self.forward)


@dataclass(frozen=True, eq=False)
class Street:
    """A stretch of road between two junctions."""

    axis: Float[np.ndarray, "n 3"]  # x, y and unwrapped heading
    profile: Profile
    start: int
    end: int

    @cached_property
    def length(self) -> float:
        return length(self.axis[:, :2])

    @cached_property
    def shape(self) -> shapely.LineString:
        return shapely.LineString(self.axis[:, :2])

    def reversed(self) -> "Street":
        return Street(np.add(self.axis[::-1], [0, 0, np.pi]), self.profile.reversed(), self.end, self.start)

    def poses(self, stations: Float[np.ndarray, "m"], offset: np.ndarray | float) -> Float[np.ndarray, "m 3"]:
        """Poses at these distances along the axis, moved `offset` to its left."""
        x, y, yaw = interpolate(self.axis, stations).T
        return np.stack([x - offset * np.sin(yaw), y + offset * np.cos(yaw), yaw], axis=-1)

    def line(self, start: float, stop: float, offset: float) -> Points:
        steps = max(1, int(np.ceil((stop - start) / _AXIS_SPACING)))
        return self.poses(np.linspace(start, stop, steps + 1), offset)[:, :2]

    def band(self, start: float, stop: float, right: float, left: float) -> shapely.Polygon:
        return shapely.Polygon([*self.line(start, stop, right), *self.line(start, stop, left)[::-1]])

    def surface(self, reach: float = np.inf) -> shapely.Polygon:
        return self.band(0.0, min(reach, self.length), -self.profile.half_width, self.profile.half_width)


@dataclass(frozen=True)
class Junction:
    kerb_radius: float
    crossing_chance: float = 0.0
    roundabout_radius: float = 0.0  # Of the outer kerb; zero for an ordinary junction.
    unbroken: bool = False  # The main road's dividers and median continue past the side street.
    ring_lanes: int = 1
    taper: float = 0.0  # If set, no streets meet here: the cross-section changes over twice this length.
    reach: float = 42.0  # Metres of each arm that are kept clear of side streets.

    @property
    def ring_width(self) -> float:
        return min(7.0, 0.6 * self.roundabout_radius) if self.ring_lanes == 1 else 4.5 * self.ring_lanes

    def ring(self, lane: int) -> float:
        """The radius of a roundabout's lane, counted from the outside."""
        inwards = (min(lane, self.ring_lanes - 1) + 0.5) / self.ring_lanes
        return self.roundabout_radius - self.ring_width * inwards


@dataclass
class Plan:
    """Streets name their junctions by index."""

    streets: list[Street] = field(default_factory=list)
    junctions: list[Junction] = field(default_factory=list)
    car_parks: list[shapely.Polygon] = field(default_factory=list)
    side_streets: set[int] = field(default_factory=set)  # The dead ends' junctions.

    def add_junction(self, junction: Junction) -> int:
        self.junctions.append(junction)
        return len(self.junctions) - 1

    def room(self, street: Street) -> float:
        """How much of a street the junction at its start may take up, leaving the rest to the other."""
        near, far = self.junctions[street.start].reach, self.junctions[street.end].reach
        return street.length * (near / (near + far)) - 0.5

    def leaving(self, node: int) -> list[Street]:
        """The streets at a junction, pointing away from it."""
        return [s if s.start == node else s.reversed() for s in self.streets if node in (s.start, s.end)]


def street_along(points: Points, profile: Profile, start: int, end: int) -> Street:
    points = resample(points, _AXIS_SPACING)
    headings = np.unwrap(np.angle(np.gradient(points, axis=0) @ [1, 1j]))
    return Street(np.c_[points, headings], profile, start, end)


def random_profile(rng: np.random.Generator, kind: str) -> Profile:
    width, shoulder = rng.uniform(3.0, 3.8), rng.choice([0.2, 0.2, 0.5, 2.0])
    if kind == "motorway":
        lanes, median = rng.choice([2, 2, 3, 3, 4]), rng.choice([1.0, 2.0, 3.0, 8.0]) * rng.uniform(1, 1.5)
        return Profile(lanes, lanes, width / 2 + 1.9, median, max(shoulder, 0.5), motorway=True)
    if kind == "avenue":
        lanes = rng.choice([1, 2, 2, 2, 3])
        return Profile(lanes, lanes + (rng.random() < 0.2), width, median=rng.uniform(1.0, 4.0))
    if kind == "main":
        return Profile(2, rng.choice([1, 2, 2]), width, shoulder=shoulder)
    if kind == "one-way":
        return Profile(rng.choice([1, 2, 2, 3]), 0, width, shoulder=max(shoulder, 0.7))
    return Profile(1, 1, width + rng.uniform(0, 0.6), shoulder=shoulder, painted=rng.random() < 0.8)
