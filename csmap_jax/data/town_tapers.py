"""Where a street's cross-section changes: turn pockets, lane drops, islands and the forks of slip roads."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import shapely

from csmap_jax.data.town_junctions import Arm, bezier
from csmap_jax.data.town_streets import Junction, Plan, Profile, Street
from csmap_jax.geometry.polyline import Points

_HANDLE = 1 / 3  # makes a Bezier curve between parallel poses a smoothstep


def taper(half_length: float) -> Junction:
    return Junction(0.0, taper=half_length, reach=half_length + 12)


def with_profile(plan: Plan, street: Street, profile: Profile, fixed_kerb: int) -> Street:
    """Gives a street another cross-section, keeping its left kerb (1), its right (-1) or its axis (0)."""
    shift = fixed_kerb * (street.profile.half_width - profile.half_width)
    axis = street.poses(np.linspace(0, street.length, len(street.axis)), shift)
    plan.remove(street)
    plan.streets.append(Street(axis, profile, street.start, street.end))
    return plan.streets[-1]


def add_tapers(rng: np.random.Generator, plan: Plan) -> None:
    """Widens some approaches to junctions, and changes some long streets part of the way along."""
    for node, junction in enumerate(list(plan.junctions)):
        arms = plan.leaving(node)
        for street in arms if len(arms) > 2 and not junction.taper else ():
            profile, half = street.profile, rng.uniform(6, 14)
            station = junction.reach + half + rng.uniform(-8, 15)
            if station + half + plan.junctions[street.end].reach > street.length or not profile.backward:
                continue
            splitter, lanes = profile.forward and not profile.median, profile.forward + profile.backward
            if splitter and rng.random() < (0.7 if junction.roundabout_radius else 0.08):
                changed, kerb = replace(profile, median=rng.uniform(1.2, 3.0)), 0
            elif not junction.roundabout_radius and rng.random() < 0.2 * (lanes - 1):
                # A turn pocket is cut out of the median where that is wide enough.
                left = profile.median - profile.lane_width
                median, kerb = left if left > 0.6 else profile.median, rng.choice([-1, -1, 0])
                changed = replace(profile, backward=profile.backward + 1, median=median)
            else:
                continue
            with_profile(plan, plan.split(street, station, taper(half))[0], changed, kerb)

    for street in list(plan.streets):
        profile, half, stretch = street.profile, rng.uniform(7, 16), rng.uniform(36, 90)
        first, last = (plan.junctions[node].reach + half for node in (street.start, street.end))
        if street.length - last - stretch > first and not profile.motorway and rng.random() < 0.5:
            rest = plan.split(street, rng.uniform(first, street.length - last - stretch), taper(half))[1]
            changed, kerb = _variation(rng, profile)
            with_profile(plan, plan.split(rest, stretch, taper(half))[0], changed, kerb)


def _variation(rng: np.random.Generator, profile: Profile) -> tuple[Profile, int]:
    choice = rng.random()
    if choice < 0.35 and profile.forward and profile.backward:
        return replace(profile, median=0.0 if profile.median else rng.uniform(1.2, 3.5)), 0
    if choice < 0.75 and profile.forward:
        more = 1 if profile.forward == 1 else rng.choice([-1, 1])
        return replace(profile, forward=profile.forward + more), 1
    return replace(profile, shoulder=2.2 if profile.shoulder < 1 else 0.3), 0


def draw_taper(
    rng: np.random.Generator, plan: Plan, streets: list[Street], layers: Mapping[str, list[shapely.Geometry]]
) -> list[Arm]:
    """Adds a taper's lanes, paint, median and tarmac to `layers`. A third street is a slip road."""
    setbacks = [min(plan.junctions[street.start].taper, plan.room(street)) for street in streets]
    arms = [Arm(street, back, back, None, back) for street, back in zip(streets, setbacks, strict=True)]
    # Every lane that arrives joins the nearest that leaves, and the reverse.
    arriving, leaving = ([pose for arm in arms for pose in ends(arm)] for ends in (Arm.entries, Arm.exits))
    cost = np.array([[np.hypot(*(a - b)[:2]) - 100 * np.cos(a[2] - b[2]) for b in leaving] for a in arriving])
    pairs = {*enumerate(cost.argmin(axis=1)), *((a, b) for b, a in enumerate(cost.argmin(axis=0)))}
    layers["centerline"].extend(
        shapely.LineString(bezier(arriving[a], leaving[b], _HANDLE)) for a, b in sorted(pairs)
    )

    near, far, *slips = sorted(arms, key=lambda arm: -arm.street.profile.half_width)

    def across(near_offset: float, far_offset: float) -> Points:
        start = near.street.poses(np.array([near.setback]), near_offset)[0] + [0, 0, np.pi]
        return bezier(start, far.street.poses(np.array([far.setback]), far_offset)[0], _HANDLE)

    def strip(near_edges: tuple[float, float], far_edges: tuple[float, float]) -> shapely.Geometry:
        sides = [across(a, b) for a, b in zip(near_edges, far_edges[::-1], strict=True)]
        return shapely.Polygon([*sides[0], *sides[1][::-1]]).buffer(0.01, join_style="mitre")

    first, second = near.street.profile, far.street.profile
    layers["tarmac"].append(strip(*((-side.half_width, side.half_width) for side in (first, second))))
    layers["tarmac"].extend(arm.street.surface(arm.setback + 1) for arm in arms if slips)
    medians = [(profile.inner_edge, profile.inner_edge + profile.median) for profile in (first, second)]
    if first.median or second.median:
        layers["island"].append(strip(*medians))
        for arm, edges in zip((near, far), medians, strict=True):
            if arm.street.profile.median:  # Squares off the rounded end of the street's own median.
                stop = arm.setback + arm.street.profile.median / 2
                layers["island"].append(arm.street.band(arm.setback, stop, *edges))
    if first.painted and second.painted and (first.motorway or rng.random() < 0.7):
        for a, b in itertools.product(first.divider_offsets(), second.divider_offsets()):
            line = across(a, b)
            chord = line[-1] - line[0]
            if abs(np.sin(np.arctan2(chord[1], chord[0]) - near.street.axis[0, 2])) * np.hypot(*chord) < 1.0:
                layers["divider"].append(shapely.LineString(line))
    return arms
