"""The procedural town's street plan: a warped, thinned lattice with side streets. Traffic keeps right."""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.geometry.polyline import Points, arc_length, length, resample

_AXIS_SPACING = 1.0
_OVERSHOOT = 70.0  # How far the outermost streets run past the town's edge.


@dataclass(frozen=True)
class Profile:
    """A street's cross-section."""

    forward: int
    backward: int
    lane_width: float
    median: float = 0.0
    shoulder: float = 0.2
    painted: bool = True

    @property
    def half_width(self) -> float:
        return ((self.forward + self.backward) * self.lane_width + self.median) / 2 + self.shoulder

    def lane_offsets(self) -> Float[np.ndarray, "forward"]:
        """Leftward offsets of the forward lanes' centres, from the kerb inwards."""
        return self.shoulder - self.half_width + (np.arange(self.forward) + 0.5) * self.lane_width

    def reversed(self) -> "Profile":
        return replace(self, forward=self.backward, backward=self.forward)


@dataclass(frozen=True, eq=False)
class Street:
    """A stretch of road between two junctions."""

    axis: Float[np.ndarray, "n 3"]  # x, y and unwrapped heading
    profile: Profile
    start: int
    end: int

    @property
    def length(self) -> float:
        return length(self.axis[:, :2])

    def reversed(self) -> "Street":
        return Street(
            self.axis[::-1] + np.array([0, 0, np.pi]), self.profile.reversed(), self.end, self.start
        )

    def poses(self, stations: Float[np.ndarray, "m"], offset: np.ndarray | float) -> Float[np.ndarray, "m 3"]:
        """Poses at these distances along the axis, moved `offset` to its left."""
        along = arc_length(self.axis[:, :2])
        x, y, yaw = (np.interp(stations, along, column) for column in self.axis.T)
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
    unbroken: bool = False  # The main road's paint and median carry on past the side street.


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


def plan_streets(rng: np.random.Generator, size: float) -> Plan:
    """A plan that fills the square of side `size` about the origin."""
    plan = _lattice(rng, size)
    _add_side_streets(rng, plan)
    return plan


def _street_along(points: Points, profile: Profile, start: int, end: int) -> Street:
    points = resample(points, _AXIS_SPACING)
    step = np.gradient(points, axis=0)
    return Street(
        np.column_stack([points, np.unwrap(np.arctan2(step[:, 1], step[:, 0]))]), profile, start, end
    )


def _random_profile(rng: np.random.Generator, kind: str) -> Profile:
    width, shoulder = rng.uniform(3.0, 3.8), rng.choice([0.2, 0.2, 0.5, 2.0])
    if kind == "avenue":
        lanes = rng.choice([1, 2, 2, 2, 3])
        return Profile(lanes, lanes + (rng.random() < 0.2), width, median=rng.uniform(1.0, 4.0))
    if kind == "main":
        return Profile(2, rng.choice([1, 2, 2]), width, shoulder=shoulder)
    if kind == "one-way":
        return Profile(rng.choice([1, 2, 2, 3]), 0, width, shoulder=max(shoulder, 0.7))
    return Profile(1, 1, width + rng.uniform(0, 0.6), shoulder=shoulder, painted=rng.random() < 0.8)


def _street_positions(rng: np.random.Generator, size: float) -> Float[np.ndarray, "n"]:
    """Where parallel streets lie, with one more position beyond each edge of the town."""
    count = max(2, round(size / rng.uniform(105, 170)))
    inside = (np.arange(count) + 0.5 + rng.uniform(-0.15, 0.15, count)) * size / count
    return np.concatenate([[-_OVERSHOOT], inside, [size + _OVERSHOOT]]) - size / 2


def _lattice(rng: np.random.Generator, size: float) -> Plan:
    xs, ys = _street_positions(rng, size), _street_positions(rng, size)
    bendiness = rng.choice([0.0, 0.5, 1.0, 1.0])
    nodes = np.stack(np.meshgrid(xs, ys, indexing="ij"), axis=-1)
    nodes += rng.uniform(-6, 6, nodes.shape) * (1 - bendiness)
    index = np.arange(len(xs) * len(ys)).reshape(len(xs), len(ys))
    # Shears along each axis in turn bend the streets, and can never fold the plane.
    wavelengths, phases = rng.uniform(220, 480, 2), rng.uniform(0, 2 * np.pi, 2)
    amplitudes = bendiness * wavelengths * rng.uniform(0.025, 0.055, 2)

    def warp(points: Points) -> Points:
        x = points[:, 0] + amplitudes[0] * np.sin(2 * np.pi * points[:, 1] / wavelengths[0] + phases[0])
        y = points[:, 1] + amplitudes[1] * np.sin(2 * np.pi * x / wavelengths[1] + phases[1])
        return np.column_stack([x, y])

    rows = [*index[1:-1], *index.T[1:-1]]
    kinds = rng.choice(["avenue", "main", "one-way", "street"], len(rows), p=[0.2, 0.25, 0.1, 0.45])
    # Every town has an avenue, and two plain streets that meet at a roundabout.
    avenue, first = rng.permutation(len(xs) - 2)[:2]
    second = rng.integers(len(ys) - 2)
    kinds[[avenue, first, len(xs) - 2 + second]] = "avenue", "street", "street"
    roundabout = index[first + 1, second + 1]

    degree, positions = np.ones(index.size, int), nodes.reshape(-1, 2)
    degree[index[1:-1, 1:-1]] = 4
    plan = Plan()
    for row, kind in zip(rows, kinds, strict=True):
        profile = _random_profile(rng, kind)
        for start, end in itertools.pairwise(row if rng.random() < 0.5 else row[::-1]):
            spare = all(
                degree[node] in (1, 4) or rng.random() < 0.2 * (degree[node] == 3) for node in (start, end)
            )
            if kind == "street" and spare and roundabout not in (start, end) and rng.random() < 0.45:
                degree[[start, end]] -= 1
                continue
            chord, share = positions[end] - positions[start], np.linspace(0, 1, 200)[:, None]
            bulge = rng.uniform(-0.07, 0.07) * (kind == "street") * (rng.random() < 0.2 + 0.4 * bendiness)
            sideways = bulge * np.sin(np.pi * share) ** 2 * np.array([-chord[1], chord[0]])
            plan.streets.append(
                _street_along(warp(positions[start] + share * chord + sideways), profile, start, end)
            )

    usual_radius = rng.uniform(3.5, 9.0)
    for node in range(index.size):
        radius = usual_radius * rng.uniform(0.7, 1.3)
        if node == roundabout:
            plan.add_junction(Junction(10.0, 0.4, roundabout_radius=rng.uniform(14.0, 20.0)))
        else:
            plan.add_junction(Junction(radius, rng.choice([0.0, 0.6, 1.0, 1.0]) * (degree[node] > 2)))
    return plan


def _add_side_streets(rng: np.random.Generator, plan: Plan) -> None:
    """Cuts the streets where dead ends and driveways leave them, wherever there is room for one."""
    through, plan.streets = plan.streets, []
    surfaces = shapely.STRtree([street.surface() for street in through])
    taken = np.empty(0, object)
    mean_gap = rng.uniform(15, 60)
    for number, street in enumerate(through):
        cut, start, station = 0, street.start, 42 + rng.exponential(mean_gap / 2)
        while station < street.length - 42:
            at = round(station / street.length * (len(street.axis) - 1))
            axis, profile, car_park = _side_street(rng, street.axis[at], street.profile.half_width)
            room = shapely.union(shapely.LineString(axis).buffer(profile.half_width), car_park).buffer(3.0)
            blocked = set(surfaces.query(room.buffer(9.0), "intersects")) - {number}
            if not blocked and not shapely.intersects(taken, room).any():
                taken = np.append(taken, room)
                minor = not profile.painted
                mouth = plan.add_junction(
                    Junction(
                        kerb_radius=rng.uniform(1.0, 4.0) if minor else rng.uniform(3.0, 6.0),
                        crossing_chance=0.08 if minor else 0.3,
                        unbroken=rng.random() < (0.6 if minor else 0.25),
                    )
                )
                dead_end = plan.add_junction(Junction(0.0))
                plan.side_streets.add(dead_end)
                plan.streets.append(Street(street.axis[cut : at + 1], street.profile, start, mouth))
                plan.streets.append(_street_along(axis, profile, mouth, dead_end))
                plan.car_parks += [] if car_park.is_empty else [car_park]
                cut, start = at, mouth
            station += 24 + rng.exponential(mean_gap)
        plan.streets.append(Street(street.axis[cut:], street.profile, start, street.end))


def _side_street(
    rng: np.random.Generator, mouth: Float[np.ndarray, "3"], main_half_width: float
) -> tuple[Points, Profile, shapely.Polygon]:
    """The axis and profile of a dead end, and the car park it leads to, which may be empty."""
    driveway = rng.random() < 0.6
    reach = main_half_width + (rng.uniform(7, 18) if driveway else rng.uniform(16, 55))
    heading = mouth[2] + rng.choice([-1, 1]) * np.pi / 2 + np.clip(rng.normal(0, 0.15), -0.35, 0.35)
    headings = heading + (not driveway) * rng.normal(0, 0.3) * np.linspace(0, 1, 40) ** 2
    steps = reach / 40 * np.column_stack([np.cos(headings), np.sin(headings)])
    axis = mouth[:2] + np.vstack([[0, 0], np.cumsum(steps, axis=0)])
    profile = Profile(
        1, 1, rng.uniform(2.4, 3.4) if driveway else rng.uniform(3.0, 3.8), painted=not driveway
    )
    if not driveway or rng.random() > 0.3:
        return axis, profile, shapely.Polygon()
    ahead = steps[-1] / np.hypot(*steps[-1])
    across, depth = np.array([-ahead[1], ahead[0]]), rng.uniform(10, 30)
    left, right = profile.half_width + rng.uniform(0, 16, 2)
    corners = [(-1, left), (-1, -right), (depth, -right), (depth, left)]
    return axis, profile, shapely.Polygon([axis[-1] + a * ahead + b * across for a, b in corners])
