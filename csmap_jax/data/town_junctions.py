"""The procedural town's junctions: where the lanes stop, how they connect, and the tarmac under them."""

import itertools
from dataclasses import dataclass

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.data.town_streets import Junction, Plan, Street
from csmap_jax.geometry.polyline import Points, resample
from csmap_jax.geometry.poses import wrap
from csmap_jax.geometry.vectors import direction, yaw_of

Pose = Float[np.ndarray, "3"]
_STRAIGHT = np.radians(35)


@dataclass(frozen=True, eq=False)
class Arm:
    """A street as seen from one of its junctions, pointing away from it."""

    street: Street
    setback: float  # Where its lanes stop.
    paint_setback: float  # Where its dividers and median stop.
    crossing: shapely.Polygon | None
    tarmac_setback: float = 0.0  # Where its own surface stops, if a taper takes over.

    def exits(self) -> list[Pose]:
        """Where the outbound lanes start, from the kerb inwards."""
        offsets = self.street.profile.lane_offsets()
        return list(self.street.poses(np.full(len(offsets), self.setback), offsets))

    def entries(self) -> list[Pose]:
        offsets = -self.street.profile.reversed().lane_offsets()
        return list(self.street.poses(np.full(len(offsets), self.setback), offsets) + np.array([0, 0, np.pi]))


def lay_arms(rng: np.random.Generator, plan: Plan, streets: list[Street]) -> list[Arm]:
    """The arms of the junction at which all of `streets` start."""
    junction, arms = plan.junctions[streets[0].start], []
    if junction.taper:
        return [Arm(street, junction.taper, junction.taper, None, junction.taper) for street in streets]
    side = [street.end in plan.side_streets for street in streets]
    depth, crossing_gap = rng.uniform(2.5, 4.5), junction.kerb_radius * rng.uniform(-0.15, 0.4)
    for street, is_side in zip(streets, side, strict=True):
        half_width = street.profile.half_width
        corner = max((_corner(street, other) for other in streets if other is not street), default=0.0)
        if junction.roundabout_radius:
            corner = junction.roundabout_radius
        setback = corner + 0.8 * junction.kerb_radius if corner else 2.0
        unbroken = junction.unbroken and not is_side
        crossing = None
        chance = junction.crossing_chance * (0.3 if any(side) and not is_side else 1.0)
        if not unbroken and rng.random() < chance:
            near = corner + (3.0 if junction.roundabout_radius else crossing_gap)
            crossing = street.band(near, near + depth, -half_width - 2.5, half_width + 2.5)
            setback = max(setback, near + depth + 0.7)
        limit = street.length - 3.0 if is_side else plan.room(street)
        if setback > limit:
            setback, crossing = limit, None
        arms.append(Arm(street, setback, 0.0 if unbroken or not corner else setback, crossing))
    return arms


def connectors(junction: Junction, arms: list[Arm]) -> list[Points]:
    """The lanes through a junction. Kerbside lanes turn right and innermost lanes turn left."""
    curves = []
    for source, target in itertools.permutations(arms, 2):
        entries, exits = source.entries(), target.exits()
        if not entries or not exits:
            continue
        turn = wrap(target.street.axis[0, 2] - source.street.axis[0, 2] - np.pi)
        lanes = range(max(len(entries), len(exits)))
        pairs = [(entries[min(lane, len(entries) - 1)], exits[min(lane, len(exits) - 1)]) for lane in lanes]
        if junction.roundabout_radius:
            centre = source.street.axis[0, :2]
            curves += [_circling(*pair, centre, junction.ring(lane)) for lane, pair in enumerate(pairs)]
        elif abs(turn) < _STRAIGHT or len(arms) == 2:
            curves += [bezier(*pair) for pair in pairs]
        elif turn < 0:
            curves.append(bezier(entries[0], exits[0]))
        elif not (junction.unbroken and any(arm.street.profile.median for arm in arms)):
            curves.append(bezier(entries[-1], exits[-1]))
    return curves


def tarmac(junction: Junction, arms: list[Arm], lanes: list[Points]) -> shapely.Geometry:
    """The junction's surface, with its kerbs rounded."""
    parts = [arm.street.surface(arm.setback + junction.kerb_radius + 6) for arm in arms]
    mouths = [arm.street.surface(0.5) for arm in arms]
    parts.append(shapely.MultiPolygon(mouths).convex_hull)
    if junction.roundabout_radius:
        parts.append(shapely.Point(arms[0].street.axis[0, :2]).buffer(junction.roundabout_radius))
    # The surface is widened wherever a turning lane would come too close to the kerb.
    surface, clearance = shapely.union_all(parts), 2.0 if len(arms) == 2 else 1.3
    paths = np.array([shapely.LineString(lane) for lane in lanes], object)
    tight = shapely.dwithin(paths, surface.boundary, clearance)
    parts = [surface, *shapely.buffer(paths[tight], clearance, cap_style="flat")]
    return shapely.union_all(parts).buffer(junction.kerb_radius).buffer(-junction.kerb_radius)


def taper(near: Arm, far: Arm) -> dict[str, list[shapely.Geometry]]:
    """The tarmac, the median and the paint that lead from one cross-section to the other."""
    first, second = near.street.profile, far.street.profile.reversed()

    def across(near_offset: float, far_offset: float) -> Points:
        start = near.street.poses(np.array([near.setback]), near_offset)[0] + [0, 0, np.pi]
        return bezier(start, far.street.poses(np.array([far.setback]), -far_offset)[0])

    def strip(right: np.ndarray, left: np.ndarray) -> shapely.Geometry:
        return shapely.Polygon([*across(*right), *across(*left)[::-1]]).buffer(0.01, join_style="mitre")

    kerbs, edges, medians = np.transpose([(x.half_width, x.inner_edge, x.median) for x in (first, second)])
    lines = [
        *zip(first.lane_lines(), second.lane_lines(), strict=False),
        *zip(-first.reversed().lane_lines(), -second.reversed().lane_lines(), strict=False),
        *zip(first.centre_line(), second.centre_line(), strict=False),
    ]
    paint = [shapely.LineString(across(*pair)) for pair in lines if first.painted and second.painted]
    islands = [strip(edges, edges + medians)] if medians.any() else []
    return {"tarmac": [strip(-kerbs, kerbs)], "island": islands, "divider": paint}


def slip_roads(rng: np.random.Generator, junction: Junction, arms: list[Arm]) -> list[Points]:
    """The axes of roads that cut an avenue's corner and leave a triangular island."""
    curves = []
    for source, target in itertools.permutations(arms, 2):
        first, second = source.street, target.street
        turn = wrap(second.axis[0, 2] - first.axis[0, 2] - np.pi)
        fits = min(first.length, second.length) > 60 and first.profile.backward and second.profile.forward
        wanted = first.profile.median and not junction.roundabout_radius and rng.random() < 0.3
        if fits and wanted and not second.profile.elevated and abs(turn + np.pi / 2) < 0.35:
            reach = rng.uniform(28, 34)
            start = first.poses(np.array([reach + second.profile.half_width]), first.profile.half_width - 2.3)
            stop = second.poses(np.array([reach + first.profile.half_width]), 2.3 - second.profile.half_width)
            curves.append(bezier(start[0] + np.array([0, 0, np.pi]), stop[0], handle=0.27))
    return curves


def _corner(street: Street, other: Street) -> float:
    """How far along `street` its kerb meets that of `other`; zero if one carries on from the other."""
    angle = abs(wrap(other.axis[0, 2] - street.axis[0, 2]))
    if angle > np.pi - _STRAIGHT:
        return 0.0
    return max(1.0, (other.profile.half_width + street.profile.half_width * np.cos(angle)) / np.sin(angle))


def bezier(start: Pose, stop: Pose, handle: float = 0.39, count: int = 24) -> Points:
    """The default `handle` makes a right-angled turn nearly a circular arc."""
    reach = handle * np.hypot(*(stop[:2] - start[:2]))
    leave, arrive = (reach * direction(pose[2]) for pose in (start, stop))
    t = np.linspace(0, 1, count)[:, None]
    controls = start[:2], start[:2] + leave, stop[:2] - arrive, stop[:2]
    weights = (1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3
    return np.sum([weight * control for weight, control in zip(weights, controls, strict=True)], axis=0)


def _circling(start: Pose, stop: Pose, centre: Float[np.ndarray, "2"], radius: float) -> Points:
    enter, leave = (yaw_of(pose[:2] - centre) for pose in (start, stop))
    sweep = (leave - enter) % (2 * np.pi)
    merge = min(0.62, 11 / radius, 0.49 * sweep)
    angles = enter + np.linspace(merge, sweep - merge, 60)
    ring = np.c_[centre + radius * direction(angles), angles + np.pi / 2]
    return resample(np.vstack([bezier(start, ring[0]), ring[1:-1, :2], bezier(ring[-1], stop)]), 0.5)
