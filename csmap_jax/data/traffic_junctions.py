"""Single junctions with known routes, like those that drones record."""

import itertools

import numpy as np
import shapely
from scipy.interpolate import CubicHermiteSpline

from csmap_jax.errors import CsmapError
from csmap_jax.geometry.polyline import Points, resample
from csmap_jax.geometry.poses import rotate
from csmap_jax.records import MapLine, VectorMap

KINDS = ("crossroads", "tee", "roundabout")
_ARM = 75.0


def generate_junction(seed: int = 0, kind: str = "crossroads") -> VectorMap:
    """Skewed arms of one to three lanes each way: a whole `centerline` for each route, and a `roi`."""
    if kind not in KINDS:
        raise CsmapError(f"a junction's kind is one of {', '.join(KINDS)}, not {kind!r}")
    rng = np.random.default_rng(seed)
    quarters = np.arange(3 if kind == "tee" else 4)
    angles = quarters * np.pi / 2 + rng.uniform(-0.2, 0.2, len(quarters)) + rng.uniform(0, np.pi / 2)
    if kind == "roundabout":
        radius = rng.uniform(11, 18)
        routes, core = _roundabout(angles, radius), radius + 10
    else:
        lanes = np.resize([rng.integers(2, 4), rng.integers(1, 4)], len(quarters))
        width, median = rng.uniform(3.0, 3.7), rng.uniform(0, 1.5)
        core = lanes.max() * width + median + 8
        routes = _crossing(rng, angles, [median + width * (np.arange(count) + 0.5) for count in lanes], core)
    roi = shapely.box(*(np.array([-1, -1, 1, 1]) * (core + rng.uniform(6, 18, 4))))
    return VectorMap(tuple(MapLine("centerline", resample(route, 1.0)) for route in routes), {"roi": (roi,)})


def _lane(angle: float, offset: float, core: float) -> Points:
    """An arm's lane from the core outwards. Incoming lanes have positive offsets."""
    return rotate(np.array([[core, offset], [_ARM, offset]]), angle)


def _joined(before: Points, after: Points) -> Points:
    """Two lines and a smooth bend between them."""
    directions = np.array([before[-1] - before[-2], after[1] - after[0]])
    directions *= 1.1 * np.linalg.norm(after[0] - before[-1]) / np.linalg.norm(directions, axis=1)[:, None]
    bend = CubicHermiteSpline([0, 1], [before[-1], after[0]], directions)(np.linspace(0, 1, 40))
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


def _roundabout(angles: np.ndarray, radius: float) -> list[Points]:
    routes, flare = [], 7.5 / radius
    for source, target in itertools.permutations(angles, 2):
        sweep = source + np.linspace(flare, max((target - source) % (2 * np.pi) - flare, flare + 0.01), 60)
        ring = radius * np.stack([np.cos(sweep), np.sin(sweep)], axis=-1)
        entered = _joined(_lane(source, 2.2, radius + 10)[::-1], ring)
        routes.append(_joined(entered, _lane(target, -2.2, radius + 10)))
    return routes
