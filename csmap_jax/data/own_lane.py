"""A simulated road, and a fleet whose cameras report only the two lines of their own lane."""

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from csmap_jax.geometry.poses import to_local
from csmap_jax.records import DEFAULT_RANGE, DEFAULT_SCHEMA, MARKINGS, Drive, MapLine, VectorMap

_LANE_WIDTH, _RADIUS = 3.5, 1500.0  # metres; the road bends gently to the left
_AHEAD = np.linspace(2, 29, 10)  # metres at which a line is reported
_SOLID, _DASHED = MARKINGS.index("solid"), MARKINGS.index("dashed")
_INTERVAL, _SPEED = 0.5, 15.0


def own_lane_fleet(
    seed: int = 0,
    *,
    lanes: int = 3,
    passes: int = 10,
    length: float = 600.0,
    edges: str = "boundary",
    changes: int = 0,
) -> tuple[VectorMap, list[Drive]]:
    """A one-way road, and `passes` drives along each of its lanes, with exact poses and no stated range.

    `edges` is the class of the two outer lines. They are solid, and the others are dashed. The first
    `changes` drives change lanes once.
    """
    rng, names = np.random.default_rng(seed), [edges, *["divider"] * (lanes - 1), edges]
    stations = np.arange(0, length + _AHEAD[-1], 5.0)
    road = VectorMap(tuple(MapLine(name, _at(stations, n * _LANE_WIDTH)) for n, name in enumerate(names)))
    labels = np.array([DEFAULT_SCHEMA.index(name) for name in names])
    return road, [_drive(rng, n, n < changes, labels, length) for n in range(lanes * passes)]


def _drive(rng: np.random.Generator, number: int, changes: bool, labels: np.ndarray, length: float) -> Drive:
    step = _INTERVAL * _SPEED * rng.uniform(0.8, 1.2)
    stations = np.arange(rng.uniform(0, step), length, step)
    phase = stations / 40 + rng.uniform(0, 2 * np.pi)
    first = number % (len(labels) - 1)
    left = (first + 0.5) * _LANE_WIDTH + 0.2 * np.sin(phase)
    if changes:
        left += (-1 if first else 1) * _LANE_WIDTH * expit((stations - rng.uniform(0.2, 0.8) * length) / 12)
    poses = np.column_stack([_at(stations, left), stations / _RADIUS + np.gradient(left, stations)])
    frame, side = np.nonzero(rng.random((len(stations), 2)) > 0.05)
    line = (left[frame] // _LANE_WIDTH).astype(int) + side
    lines = _at(stations[frame, None] + _AHEAD, line[:, None] * _LANE_WIDTH)
    points = to_local(lines, poses[frame, None])
    points[..., 1] += rng.normal(0, 0.06, (len(frame), 1)) + rng.normal(0, 0.005, (len(frame), 1)) * _AHEAD
    return Drive(
        f"drive-{number:05d}",
        600.0 * number + _INTERVAL * np.arange(len(stations)),
        poses,
        np.tile(DEFAULT_RANGE, (len(stations), 1)),
        frame,
        labels[line],
        rng.uniform(0.6, 0.95, len(frame)),
        len(_AHEAD) * np.arange(len(frame) + 1),
        points.reshape(-1, 2),
        markings=np.where(np.isin(line, (0, len(labels) - 1)), _SOLID, _DASHED),
    )


def _at(stations: np.ndarray, left: np.ndarray | float) -> Float[np.ndarray, "... 2"]:
    angle, radius = stations / _RADIUS, _RADIUS - left
    return np.stack([radius * np.sin(angle), _RADIUS - radius * np.cos(angle)], axis=-1)
