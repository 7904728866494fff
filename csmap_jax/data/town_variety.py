"""The varied town's street plan: a lattice that is bent, thinned, and filled in again with curved links."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import shapely
from scipy.spatial import KDTree

from csmap_jax.data.town_junctions import Pose, bezier
from csmap_jax.data.town_lattice import plan_lattice
from csmap_jax.data.town_streets import (
    OVERSHOOT,
    Junction,
    Plan,
    Profile,
    Street,
    random_profile,
    street_along,
)
from csmap_jax.geometry.poses import to_world, wrap
from csmap_jax.geometry.vectors import direction, normals, yaw_of

_SPACING, _LONGEST_LINK, _VERGE = 58.0, 170.0, 18.0  # metres between junctions, of a link, and between roads
_SHARPEST_ANGLE = np.radians(42)


def plan_varied(rng: np.random.Generator, size: float) -> Plan:
    """A plan that fills the square of side `size` metres about the origin."""
    has_motorway, plan = rng.random() < 0.27, plan_lattice(rng, size, flyover=False)
    lattice, share = _bent(rng, plan.streets), rng.uniform(0.6, 0.95)
    plan.streets = _motorway(rng, plan, size) if has_motorway else []
    closed = shapely.MultiLineString([street.shape for street in plan.streets]).buffer(2 * _VERGE)
    for street in lattice:
        if (street.profile.median or rng.random() < share) and not closed.intersects(street.shape):
            plan.streets += _pieces(rng, plan, street, _SPACING)
    _add_links(rng, plan, size**2 / rng.uniform(48, 68))
    usual, roundabouts = Junction(rng.uniform(3, 10), rng.uniform(0.3, 1)), rng.choice([0.05, 0.12, 0.3])
    plan.junctions = [_junction(rng, plan, node, usual, roundabouts) for node in range(len(plan.junctions))]
    plan.streets = [replace(street, profile=_altered(rng, plan, street)) for street in plan.streets]
    return plan


def _bent(rng: np.random.Generator, streets: list[Street]) -> list[Street]:
    """Wavy shears curve the streets and skew their junctions, but never fold the plane."""
    axes, strength = [street.axis[:, :2] for street in streets], rng.choice([0.0, 0.0, 0.1, 0.3])
    for angle, radius, phase in rng.uniform([0, 35, 0], [np.pi, 80, 2 * np.pi], (3, 3)):
        along, shift = direction(angle), strength * radius * normals(direction(angle))
        axes = [xy + np.outer(np.sin(xy @ along / radius + phase), shift) for xy in axes]
    return [street_along(xy, one.profile, one.start, one.end) for xy, one in zip(axes, streets, strict=True)]


def _pieces(rng: np.random.Generator, plan: Plan, street: Street, spacing: float) -> list[Street]:
    """The street, cut at new junctions about `spacing` metres apart."""
    count = max(1, int(street.length / spacing))
    cuts = [int(len(street.axis) * (cut + rng.uniform(-0.15, 0.15)) / count) for cut in range(1, count)]
    nodes = [street.start, *(plan.add_junction(Junction(0.0)) for _ in cuts), street.end]
    spans = zip(pairwise([0, *cuts, len(street.axis)]), pairwise(nodes), strict=True)
    return [Street(street.axis[first : last + 1], street.profile, *ends) for (first, last), ends in spans]


def _motorway(rng: np.random.Generator, plan: Plan, size: float) -> list[Street]:
    """A road right across the town, with slip roads that peel off its kerbside lanes, or join them."""
    ends = [np.r_[side * (size / 2 + OVERSHOOT), rng.uniform(-0.4, 0.4, 2) * [size, 1]] for side in (-1, 1)]
    profile, nodes = random_profile(rng, "motorway"), [plan.add_junction(Junction(0.0)) for _ in ends]
    whole = street_along(bezier(ends[0], ends[1], count=200), profile, *nodes)
    streets = _pieces(rng, plan, whole, 2 * _SPACING)
    for street in streets[1:]:
        side, (ahead, aside, turn) = rng.choice([-1, 1]), rng.uniform([70, 40, 0.9], [120, 70, 1.6])
        start = street.poses(np.zeros(1), -side * profile.lane_offsets()[0])[0]
        stop = np.r_[to_world(np.array([ahead, side * aside]), start), start[2] + side * turn]
        slip = replace(profile, forward=int(side < 0), backward=int(side > 0), median=0.0)
        nodes = [plan.add_junction(Junction(0.0)) for _ in ends]
        streets.append(street_along(bezier(start, stop, count=200), slip, *nodes))
    return streets


def _add_links(rng: np.random.Generator, plan: Plan, total: float) -> None:
    """Joins junctions, dead ends first, until the streets are `total` metres long or no room is left."""
    places = {street.start: street.axis[0, :2] for street in plan.streets if not street.profile.motorway}
    places |= {x.end: x.axis[-1, :2] for x in plan.streets if not (x.profile.motorway and x.profile.median)}
    near = KDTree(list(places.values())).query_pairs(_LONGEST_LINK, output_type="ndarray")
    pairs = rng.permutation(np.array(list(places))[near]).tolist()
    for start, end in sorted(pairs, key=lambda pair: min(len(plan.leaving(node)) for node in pair) > 1):
        if sum(street.length for street in plan.streets) > total:
            return
        kind = rng.choice(["avenue", "main", "one-way", "street"], p=[0.08, 0.2, 0.12, 0.6])
        first, last = _way_out(rng, plan, start, places[end]), _way_out(rng, plan, end, places[start])
        axis = bezier(first, last + np.array([0, 0, np.pi]), rng.uniform(0.25, 0.65), 200)
        link = street_along(axis, random_profile(rng, kind), start, end)
        if _fits(link, plan):
            plan.streets.append(link)


def _way_out(rng: np.random.Generator, plan: Plan, node: int, target: np.ndarray) -> Pose:
    """Midway between the junction's two arms that lie on either side of `target`, but sometimes skewed."""
    arms = np.array([arm.axis[0] for arm in plan.leaving(node)])
    bearing = yaw_of(target - arms[0, :2])
    turns = (arms[:, 2] - bearing) % (2 * np.pi)
    skew = rng.uniform(-0.8, 0.8) if rng.random() < 0.3 else rng.normal(0, 0.05)
    return np.r_[arms[0, :2], bearing + (turns.min() + turns.max()) / 2 - np.pi + skew]


def _fits(link: Street, plan: Plan) -> bool:
    """Whether it can be driven, leaves the streets at its ends steeply, and keeps a verge from all others."""
    if link.length < _SPACING or np.abs(np.diff(link.axis[:, 2])).max() > 0.22 / link.profile.half_width:
        return False
    stations = np.arange(10, link.length - 10, 8)[:, None]
    kerbs = np.array([street.profile.half_width for street in plan.streets]) + link.profile.half_width
    room = np.minimum(np.minimum(stations, link.length - stations) * np.sin(_SHARPEST_ANGLE), kerbs + _VERGE)
    points = shapely.points(link.poses(stations[:, 0], 0.0)[:, None, :2])
    return not shapely.dwithin([street.shape for street in plan.streets], points, room).any()


def _junction(rng: np.random.Generator, plan: Plan, node: int, usual: Junction, circles: float) -> Junction:
    """What suits the streets that meet here. `circles` is the chance of a roundabout where three do."""
    arms = plan.leaving(node)
    if len(arms) == 1 and not arms[0].profile.motorway and rng.random() < 0.4:
        circle = shapely.Point(arms[0].axis[4, :2]).buffer(arms[0].profile.half_width + rng.uniform(3, 7))
        plan.car_parks.append(circle)
    if len(arms) < 2 or all(arm.profile.motorway for arm in arms):
        return Junction(0.0, reach=14.0)
    if len(arms) == 2 and abs(wrap(arms[0].axis[0, 2] - arms[1].axis[0, 2])) > 2.5:
        return Junction(0.0, taper=(half := rng.uniform(6, 15)), reach=half + 10)
    widest = max(arm.profile.half_width for arm in arms)
    radius = rng.uniform(1.0, 2.0) * max(9.0, 2.2 * widest)
    if rng.random() < circles * (len(arms) - 2) and radius < 0.6 * min(arm.length for arm in arms) - 8:
        return Junction(10.0, 0.4, radius, ring_lanes=1 + (widest > 6 and radius > 18), reach=radius + 22)
    crossed = (rng.random() < usual.crossing_chance) * rng.choice([0.5, 1.0, 1.0])
    return Junction(usual.kerb_radius * rng.uniform(0.6, 1.4), crossed, reach=32.0)


def _altered(rng: np.random.Generator, plan: Plan, street: Street) -> Profile:
    """A street may gain an island, a parking shoulder, or a lane that is a turn pocket or then drops."""
    profile, choice = street.profile, rng.random()
    at_roundabout = any(plan.junctions[node].roundabout_radius for node in (street.start, street.end))
    if profile.centre_line() and choice < (0.7 if at_roundabout else 0.07):
        return replace(profile, median=rng.uniform(1.2, 3.5))
    if profile.motorway or choice < 0.73:
        return profile
    return replace(profile, shoulder=2.2) if choice < 0.8 else replace(profile, forward=profile.forward + 1)
