"""Single junctions with known routes, like those that drones record."""

import itertools

import numpy as np
import shapely

from csmap_jax.data.town_junctions import bezier
from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import Points, resample
from csmap_jax.geometry.poses import rotate
from csmap_jax.records import MapLine, VectorMap

KINDS = ("crossroads", "tee", "roundabout", "two-lane-roundabout", "merge", "lane-drop")
_ARM = 75.0  # Metres from the centre to the end of an arm.
_WIDTH = 3.5  # Of the lanes of a two-lane roundabout, a merge and a lane drop.
_LARGE_RADIUS = 30.0  # To the outer edge of a two-lane roundabout.


def generate_junction(seed: int = 0, kind: str = "crossroads") -> VectorMap:
    """A junction about the origin, in metres: a whole `centerline` for each route, and a `roi` polygon.

    Args:
        seed: Varies the arms' angles, the number of lanes and the `roi`.
        kind: "crossroads" and "tee" have one to three lanes each way. "roundabout" has one lane, and
            "two-lane-roundabout" is 60 m across. "merge" is an on-ramp beside two lanes, and in "lane-drop"
            three lanes become two. The route whose lane ends has the property `lane_ends`.
    """
    if kind not in KINDS:
        raise CsmapError(f"a junction's kind is one of {', '.join(KINDS)}, not {kind!r}")
    rng = np.random.default_rng(seed)
    if kind in ("merge", "lane-drop"):
        return _ending_lane(rng, ramp=kind == "merge")
    quarters = np.arange(3 if kind == "tee" else 4)
    angles = quarters * np.pi / 2 + rng.uniform(-0.2, 0.2, len(quarters)) + rng.uniform(0, np.pi / 2)
    if kind == "roundabout":
        radius = rng.uniform(11, 18)
        core, pairs = radius + 10, itertools.permutations(angles, 2)
        routes = [_circling(arms, 2.2, core, _ARM, radius, 7.5 / radius) for arms in pairs]
    elif kind == "two-lane-roundabout":
        routes, core = [], _LARGE_RADIUS + 14
        # The outer lane leads to the first and second exits, and the inner lane to the second and third.
        for arm, (inner, way_out) in itertools.product(range(4), [(0, 1), (0, 2), (1, 2), (1, 3)]):
            offset, radius = 1 + _WIDTH * (1.5 - inner), _LARGE_RADIUS - _WIDTH * (0.5 + inner)
            routes.append(
                _circling((angles[arm], angles[(arm + way_out) % 4]), offset, core, 100, radius, 0.58)
            )
    else:
        lanes = np.resize([rng.integers(2, 4), rng.integers(1, 4)], len(quarters))
        width, median = rng.uniform(3.0, 3.7), rng.uniform(0, 1.5)
        core = lanes.max() * width + median + 8
        routes = _crossing(rng, angles, [median + width * (np.arange(count) + 0.5) for count in lanes], core)
    roi = shapely.box(*(np.array([-1, -1, 1, 1]) * (core + rng.uniform(6, 18, 4))))
    return VectorMap(tuple(MapLine("centerline", resample(route, 1.0)) for route in routes), {"roi": (roi,)})


def _lane(angle: float, offset: float, core: float, end: float = _ARM) -> Points:
    """An arm's lane from the core outwards. Incoming lanes have positive offsets."""
    return rotate(np.array([[core, offset], [end, offset]]), angle)


def _joined(before: Points, after: Points) -> Points:
    """Two lines and a smooth bend between them."""
    leave, arrive = np.angle(np.array([before[-1] - before[-2], after[1] - after[0]]) @ [1, 1j])
    bend = bezier(np.r_[before[-1], leave], np.r_[after[0], arrive], 1.1 / 3, 40)
    return np.concatenate([before[:-1], bend, after[1:]])


def _crossing(
    rng: np.random.Generator, angles: np.ndarray, offsets: list[np.ndarray], core: float
) -> list[Points]:
    routes = []
    for source, target in itertools.permutations(range(len(angles)), 2):
        inner = list(range(min(len(offsets[source]), len(offsets[target]))))
        turn = (target - source) % 4
        if turn == 2:
            pairs = [(lane, lane) for lane in inner]
        elif turn == 1:
            pairs = [(-1, -1)]
        else:  # Left: now and then from two lanes.
            pairs = [(lane, lane) for lane in inner[: 1 + (rng.random() < 0.25)]]
        for lane_in, lane_out in pairs:
            incoming = _lane(angles[source], offsets[source][lane_in], core)[::-1]
            routes.append(_joined(incoming, _lane(angles[target], -offsets[target][lane_out], core)))
    return routes


def _circling(
    arms: tuple[float, float], offset: float, core: float, end: float, radius: float, flare: float
) -> Points:
    """A route through a roundabout. It follows the ring, except within `flare` radians of its two arms."""
    source, target = arms
    sweep = source + np.linspace(flare, max((target - source) % (2 * np.pi) - flare, flare + 0.01), 60)
    entered = _joined(_lane(source, offset, core, end)[::-1], radius * np.c_[np.cos(sweep), np.sin(sweep)])
    return _joined(entered, _lane(target, -offset, core, end))


def _ending_lane(rng: np.random.Generator, ramp: bool) -> VectorMap:
    """Two through lanes, and a third on their right that runs beside them and then tapers into them."""
    start, taper = rng.uniform(-45, -25), rng.uniform(15, 30)
    ending = np.array([[start if ramp else -100, -_WIDTH], [taper, -_WIDTH]])
    if ramp:
        approach = rotate(np.array([[-70.0, 0], [-20, 0]]), rng.uniform(0.1, 0.25))
        ending = _joined(approach + ending[0] - [0, 1], ending)
    routes = [np.array([[-100, y], [100, y]]) for y in (0.0, _WIDTH)]
    routes.append(_joined(ending, np.array([[taper + 35, 0], [100, 0]])))
    angle, roi = rng.uniform(-0.2, 0.2), shapely.box(-rng.uniform(60, 80), -50, rng.uniform(75, 90), 50)
    lines = (
        MapLine("centerline", resample(rotate(route, angle), 1.0), properties={"lane_ends": number == 2})
        for number, route in enumerate(routes)
    )
    return VectorMap(tuple(lines), {"roi": (roi,)})
