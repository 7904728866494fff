"""Drives along roads in three dimensions, whose detections have heights and paint."""

import numpy as np

from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.poses import to_local
from csmap_jax.records import COLOURS, DEFAULT_RANGE, DEFAULT_SCHEMA, MARKINGS, Drive
from csmap_jax.records.schema import reversed_marking


def beside(route, offset):
    """The route moved `offset` metres to its left."""
    points = polyline.resample(np.array(route, float), 1.0)
    return points + offset * np.c_[polyline.tangents(points)[:, ::-1] * [-1, 1], np.zeros(len(points))]


def road(route, half_width=3.5, marking=None, colour=None):
    """A kerb on each side and a divider, each as (class, points, marking, colour)."""
    kerbs = [("boundary", beside(route, side * half_width), None, None) for side in (-1, 1)]
    return [*kerbs, ("divider", beside(route, 0), marking, colour)]


def drive_along(route, lines, name, lift=0.0, mount=0.0, z_noise=0.0, sight=3.5, stride=5.0):
    """Keeps 1.75 m right of the route, and sees what is in range and within `sight` metres of its height.

    The stated heights are `lift` too high. A detection's heights tilt by `z_noise` metres in each metre.
    """
    rng, path = np.random.default_rng(list(name.encode())), polyline.resample(beside(route, -1.75), stride)
    poses, found = np.c_[path[:, :2], np.angle(polyline.tangents(path) @ [1, 1j])], []
    for frame, (pose, z) in enumerate(zip(poses, path[:, 2], strict=True)):
        for kind, points, marking, colour in lines:
            local = np.c_[to_local(points[:, :2], pose), points[:, 2] - z]
            for run in chains.runs((np.abs(local) < [30, 15, sight]).all(1)):
                way = rng.choice([-1, 1])
                seen = local[run][::way] + np.r_[rng.normal(0, 0.08, 2), -mount]
                seen[:, 2] += rng.normal(0, z_noise) * np.hypot(*seen[:, :2].T)
                paint = (
                    MARKINGS.index(marking if way > 0 else reversed_marking(marking)),
                    COLOURS.index(colour),
                )
                found += [(frame, DEFAULT_SCHEMA.index(kind), *paint, seen)] * (len(seen) > 2)
    frames, classes, markings, colours = np.array([row[:4] for row in found]).T
    points = np.concatenate([row[4] for row in found])
    return Drive(
        name,
        times=np.arange(len(poses)) / 2,
        poses=poses,
        ranges=np.tile(DEFAULT_RANGE, (len(poses), 1)),
        frame_of=frames,
        classes=classes,
        scores=np.ones(len(found)),
        offsets=np.cumsum([0, *(len(row[4]) for row in found)]),
        points=points[:, :2],
        heights=path[:, 2] + lift + mount,
        point_heights=points[:, 2],
        markings=markings,
        colours=colours,
    )
