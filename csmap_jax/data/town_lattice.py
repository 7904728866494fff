"""The plain town's street plan: a lattice, bent and with some streets removed. It may have a flyover."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.data.town_streets import OVERSHOOT, Junction, Plan, Street, random_profile, street_along
from csmap_jax.geometry.polyline import Points

_CLEARANCE = 6.5  # metres
_LEVEL_APPROACH = 28.0  # metres from a junction, before the ramp starts


def _street_positions(rng: np.random.Generator, size: float) -> Float[np.ndarray, "n"]:
    """Where parallel streets lie, with one more position beyond each edge of the town."""
    count = max(2, round(size / rng.uniform(105, 170)))
    inside = (np.arange(count) + 0.5 + rng.uniform(-0.15, 0.15, count)) * size / count
    return np.concatenate([[-OVERSHOOT], inside, [size + OVERSHOOT]]) - size / 2


def plan_lattice(rng: np.random.Generator, size: float, flyover: bool) -> Plan:
    """A plan that fills the square of side `size` metres about the origin."""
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
    # With a flyover, the second street passes over the avenue instead of meeting it.
    bridged = index[avenue + 1, second + 1] if flyover else -1

    degree, positions = np.ones(index.size, int), nodes.reshape(-1, 2)
    degree[index[1:-1, 1:-1]] = 4
    plan = Plan()
    for whole, kind in zip(rows, kinds, strict=True):
        usual, row = random_profile(rng, kind), whole[whole != bridged]
        for start, end in itertools.pairwise(row if rng.random() < 0.5 else row[::-1]):
            profile = usual
            if kind == "street" and bridged in whole and min(start, end) < bridged < max(start, end):
                profile = replace(usual, painted=True, motorway=True, elevated=True)
            spare = not profile.elevated and all(
                degree[node] in (1, 4) or rng.random() < 0.2 * (degree[node] == 3) for node in (start, end)
            )
            if kind == "street" and spare and roundabout not in (start, end) and rng.random() < 0.45:
                degree[[start, end]] -= 1
                continue
            chord, share = positions[end] - positions[start], np.linspace(0, 1, 200)[:, None]
            bulge = rng.uniform(-0.07, 0.07) * (kind == "street") * (rng.random() < 0.2 + 0.4 * bendiness)
            sideways = bulge * np.sin(np.pi * share) ** 2 * np.array([-chord[1], chord[0]])
            axis = warp(positions[start] + share * chord + sideways)
            plan.streets.append(street_along(axis, profile, start, end))

    usual_radius = rng.uniform(3.5, 9.0)
    for node in range(index.size):
        radius = usual_radius * rng.uniform(0.7, 1.3)
        if node == roundabout:
            plan.add_junction(Junction(10.0, 0.4, roundabout_radius=rng.uniform(14.0, 20.0)))
        else:
            plan.add_junction(Junction(radius, rng.choice([0.0, 0.6, 1.0, 1.0]) * (degree[node] > 2)))
    return plan


@dataclass(frozen=True)
class Flyover:
    street: Street
    start: float  # of the deck, in metres along the street
    stop: float

    @classmethod
    def of(cls, plan: Plan) -> "Flyover":
        (street,) = (street for street in plan.streets if street.profile.elevated)
        apart = (other for other in plan.streets if not {other.start, other.end} & {street.start, street.end})
        below = next(other for other in apart if other.shape.crosses(street.shape))
        middle, half = street.shape.project(street.shape & below.shape), below.profile.half_width + 10
        return cls(street, middle - half, middle + half)

    def surface(self, start: float, stop: float, margin: float = 0.0) -> shapely.Polygon:
        half_width = self.street.profile.half_width + margin
        return self.street.band(start, stop, -half_width, half_width)

    def heights(self, points: Points, *, on_top: bool) -> Float[np.ndarray, "n"]:
        """Of rolling ground and the ramps. `on_top` says which level is meant where there are two."""
        places = shapely.points(points)
        station = shapely.line_locate_point(self.street.shape, places)
        knots = (_LEVEL_APPROACH, self.start, self.stop, self.street.length - _LEVEL_APPROACH)
        rise = np.interp(station, knots, (0, _CLEARANCE, _CLEARANCE, 0))
        beside = shapely.dwithin(self.street.shape, places, self.street.profile.half_width + 1)
        on_ramp = beside & ((station < self.start + 1) | (station > self.stop - 1))
        return 40 + 0.01 * points[:, 0] + np.sin(points[:, 1] / 90) + rise * (on_top | on_ramp)
