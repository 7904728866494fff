"""The varied town's street plan: winding roads that grow from each other until they meet."""

from dataclasses import replace

import numpy as np
import shapely
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from csmap_jax.data.town_junctions import Pose
from csmap_jax.data.town_streets import OVERSHOOT, Junction, Plan, Profile, Street, random_profile
from csmap_jax.data.town_tapers import add_tapers, taper, with_profile

Axis = Float[np.ndarray, "_n 3"]  # x, y and heading, a metre apart
_TIGHTEST_BEND = {"motorway": 250.0, "avenue": 90.0, "main": 45.0, "one-way": 20.0, "street": 12.0}  # radii
_JUNCTION_SPACING = 50  # metres
_SHARPEST_ANGLE = np.radians(42)


def plan_network(rng: np.random.Generator, size: float) -> Plan:
    """A plan that fills the square of side `size` metres about the origin."""
    network = _Network(rng, size)
    network.add_trunk("motorway" if rng.random() < 0.25 else "avenue")
    wanted = size**2 / rng.uniform(55, 85)
    for _ in range(round(size**2 / 800)):
        total = sum(street.length for street in network.plan.streets if not street.profile.motorway)
        if total < wanted:
            kinds = ["avenue", "main", "one-way", "street"]
            shares = [0.35, 0.4, 0.05, 0.2] if total < 0.35 * wanted else [0.03, 0.15, 0.12, 0.7]
            network.add_branch(str(rng.choice(kinds, p=shares)))
    network.add_roundabouts()
    add_tapers(rng, network.plan)
    return network.plan


class _Network:
    def __init__(self, rng: np.random.Generator, size: float) -> None:
        self.rng, self.size, self.plan = rng, size, Plan()
        self.straights = rng.choice([25.0, 60.0, 150.0, 400.0])  # their mean length
        self.kerb_radius, self.crossings = rng.uniform(3.0, 10.0), rng.uniform(0.3, 1.0)

    def add_trunk(self, kind: str) -> None:
        """The first road, right across the town. A motorway's slip roads start the other streets."""
        rng, plan = self.rng, self.plan
        middle = np.array([*rng.uniform(-0.2, 0.2, 2) * self.size, rng.uniform(0, 2 * np.pi)])
        ahead, behind = (self._course(middle + np.array([0, 0, turn]), kind) for turn in (0, np.pi))
        axis = np.vstack([behind[:0:-1] - [0, 0, np.pi], ahead])
        ends = [plan.add_junction(Junction(0.0)) for _ in range(2)]
        rest = Street(axis, random_profile(rng, kind), *ends)
        plan.streets.append(rest)
        while kind == "motorway" and rest.length > 250:
            rest = plan.split(rest, rng.uniform(50, 90), taper(rng.uniform(12, 20)))[1]
            widened, rest = plan.split(rest, rng.uniform(50, 90), taper(2.0))
            self._add_slip_road(widened, side=int(rng.choice([-1, 1])))

    def _add_slip_road(self, street: Street, side: int) -> None:
        """Adds a lane on one side of `street`, which peels off at its end: an exit (-1) or an entry (1)."""
        rng, profile = self.rng, street.profile
        wider = replace(profile, forward=profile.forward + (side < 0), backward=profile.backward + (side > 0))
        street = with_profile(self.plan, street, wider, -side)
        offset = side * (street.profile.half_width - profile.shoulder - profile.lane_width / 2)
        radius, turn = rng.uniform(30, 110), rng.uniform(0.8, 1.5)
        curvature = np.r_[np.full(25, 1 / 170), np.full(int(radius * turn), 1 / radius), np.zeros(30)]
        axis = _integrated(street.poses(np.array([street.length]), offset)[0], side * curvature)
        slip = replace(profile, forward=int(side < 0), backward=int(side > 0), median=0.0)
        if not self._clear(axis[-40:], slip):
            axis = axis[:40]
        node = self.plan.add_junction(self._junction())
        self.plan.streets.append(Street(axis, slip, street.end, node))
        local = random_profile(rng, "main")
        for turn in (-np.pi / 2, np.pi / 2) if len(axis) > 40 else ():
            self._grow(axis[-1] + [0, 0, turn], "main", local, node)

    def add_branch(self, kind: str) -> None:
        """Tries a new road from a point on a street, or from the widest gap between a junction's arms."""
        rng, profile = self.rng, random_profile(self.rng, kind)
        streets = [street for street in self.plan.streets if not street.profile.motorway]
        if not streets:
            return
        lengths = np.array([street.length for street in streets])
        street = streets[rng.choice(len(streets), p=lengths / lengths.sum())]
        arms = self.plan.leaving(street.start)
        if len(arms) in (3, 4) and rng.random() < 0.15:
            headings = np.sort([arm.axis[0, 2] % (2 * np.pi) for arm in arms])
            gaps = np.diff(headings, append=headings[0] + 2 * np.pi)
            if gaps.max() > 2.2 * _SHARPEST_ANGLE:
                heading = headings[gaps.argmax()] + gaps.max() / 2
                self._grow(np.r_[street.axis[0, :2], heading], kind, profile, street.start)
            return
        pose = street.axis[rng.integers(len(street.axis))]
        skew = rng.uniform(-0.8, 0.8) if rng.random() < 0.3 else rng.normal(0, 0.05)
        pose = pose + np.array([0, 0, rng.choice([-1, 1]) * np.pi / 2 + skew])
        node = self._grow(pose, kind, profile) if self._site(pose) else None
        if node is not None and rng.random() < 0.6:
            self._grow(pose + np.array([0, 0, np.pi]), kind, profile.reversed(), node)

    def _grow(self, pose: Pose, kind: str, profile: Profile, start: int | None = None) -> int | None:
        """Lays a road up to the first street that it meets, and perhaps on. Returns its first junction."""
        rng, plan = self.rng, self.plan
        for _ in range(3):
            axis = self._course(pose, kind)
            course = shapely.LineString(axis[2:, :2])
            met = shapely.get_coordinates(shapely.intersection(course, [s.shape for s in plan.streets]))
            axis = axis[: 3 + round(shapely.line_locate_point(course, shapely.points(met)).min(initial=1e9))]
            joins = len(met) > 0 and self._site(axis[-1]) and abs(axis[-1, 2] - axis[-25:, 2][0]) < 0.4
            dead_end = len(met) > 0 and not joins
            if dead_end and (kind != "street" or rng.random() < 0.7):
                continue
            axis = axis[: min(len(axis) - 35, rng.integers(60, 200))] if dead_end and len(axis) > 35 else axis
            if len(axis) >= _JUNCTION_SPACING + 10 and self._clear(
                axis[30 : -30 if joins else None], profile
            ):
                break
        else:
            return None
        start = self._split_at(pose) if start is None else start
        end = self._split_at(axis[-1]) if joins else plan.add_junction(Junction(0.0, reach=14.0))
        plan.streets.append(Street(axis, profile, start, end))
        if dead_end and rng.random() < 0.5:
            plan.car_parks.append(shapely.Point(axis[-4, :2]).buffer(profile.half_width + rng.uniform(3, 7)))
        if joins and rng.random() < (0.4 if kind == "street" else 0.8):
            self._grow(axis[-1], kind, profile, end)
        return start

    def add_roundabouts(self) -> None:
        """Turns some junctions into roundabouts, each as large as its arms leave room for."""
        rng, plan = self.rng, self.plan
        chance = rng.choice([0.03, 0.1, 0.35])
        for node, junction in enumerate(plan.junctions):
            arms = plan.leaving(node)
            if len(arms) < 3 or junction.taper or rng.random() > chance * (len(arms) - 2):
                continue
            others = [street.shape for street in plan.streets if node not in (street.start, street.end)]
            room = shapely.distance(shapely.Point(arms[0].axis[0, :2]), others).min(initial=90) / 2 - 10
            widest = max(arm.profile.half_width for arm in arms)
            radius = rng.uniform(1.0, 2.0) * max(9.0, 2.2 * widest)
            if radius < min(room, 40) and all(
                abs(arm.axis[int(radius), 2] - arm.axis[0, 2]) < 0.2 for arm in arms
            ):
                ring_lanes = 1 + (widest > 6 and radius > 18)
                plan.junctions[node] = Junction(10.0, 0.4, radius, ring_lanes=ring_lanes, reach=radius + 26)

    def _course(self, pose: Pose, kind: str) -> Axis:
        """Straights and bends of any radius, from `pose` to beyond the town's edge."""
        rng, curvature, turned = self.rng, [np.zeros(20)], 0.0
        while sum(map(len, curvature)) < 2 * (self.size + OVERSHOOT):
            radius = np.exp(rng.uniform(np.log(_TIGHTEST_BEND[kind]), np.log(700)))
            metres = int(min(rng.uniform(0.2, 1.6) * radius, 180))
            side = rng.choice([-1, 1]) if abs(turned) < 0.4 else -np.sign(turned)
            curvature += [np.zeros(int(rng.exponential(self.straights))), np.full(metres, side / radius)]
            turned += side * metres / radius
        axis = _integrated(pose, np.concatenate(curvature))
        outside = np.abs(axis[:, :2]).max(axis=1) > self.size / 2 + OVERSHOOT
        return axis[: max(5, outside.argmax())] if outside.any() else axis

    def _nearest(self, pose: Pose) -> tuple[Street, float]:
        point = shapely.Point(pose[:2])
        street = self.plan.streets[shapely.distance(point, [s.shape for s in self.plan.streets]).argmin()]
        return street, street.shape.project(point)

    def _site(self, pose: Pose) -> bool:
        """Whether a road with this heading may join the street here: away from junctions and tight bends."""
        street, station = self._nearest(pose)
        before, here, after = street.poses(station + np.array([-20.0, 0.0, 20.0]), 0.0)[:, 2]
        spaced = _JUNCTION_SPACING < station < street.length - _JUNCTION_SPACING
        square = abs(np.sin(here - pose[2])) > np.sin(_SHARPEST_ANGLE)
        return bool(spaced and square and abs(after - before) < 0.5 and not street.profile.motorway)

    def _clear(self, axis: Axis, profile: Profile) -> bool:
        """Whether a road keeps a verge from all others, and a block's depth away from its own ends."""
        kerbs = np.array([street.profile.half_width for street in self.plan.streets]) + profile.half_width
        shapes = [street.shape for street in self.plan.streets]
        return all(
            len(part) < 2 or (shapely.distance(shapely.LineString(part[:, :2]), shapes) > kerbs + gap).all()
            for part, gap in ((axis[::4], 4.0), (axis[25:-25:4], 22.0))
        )

    def _junction(self) -> Junction:
        radius, crossed = self.kerb_radius * self.rng.uniform(0.6, 1.4), self.rng.random() < self.crossings
        chance = crossed * self.rng.choice([0.5, 1.0, 1.0])
        return Junction(radius, chance, reach=36.0)

    def _split_at(self, pose: Pose) -> int:
        return self.plan.split(*self._nearest(pose), self._junction())[0].end


def _integrated(pose: Pose, curvature: Float[np.ndarray, "n"]) -> Axis:
    """The path from `pose` that has this curvature in each metre, with eased transitions."""
    turns = uniform_filter1d(curvature, 7, mode="nearest")
    headings = pose[2] + np.r_[0, np.cumsum(turns)]
    points = np.r_[0, np.cumsum(np.exp(1j * (headings[:-1] + turns / 2)))]
    return np.column_stack([pose[0] + points.real, pose[1] + points.imag, headings])
