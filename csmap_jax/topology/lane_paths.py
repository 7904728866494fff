"""Follows directed lines that meet end to start."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points

_JOIN = 0.25


def following_lanes(lanes: Sequence[Points]) -> list[list[int]]:
    """For each lane, those that start where it ends and do not turn straight back."""
    near = KDTree([lane[0] for lane in lanes]).query_ball_point([lane[-1] for lane in lanes], _JOIN)
    return [
        [i for i in found if i != number and (lanes[i][1] - lanes[i][0]) @ (lane[-1] - lane[-2]) > 0]
        for number, (lane, found) in enumerate(zip(lanes, near, strict=True))
    ]


def whole_paths(lanes: Sequence[Points]) -> Iterator[Points]:
    """Every path from a lane that none leads to, to a lane that leads nowhere, with no lane twice."""
    if not lanes:
        return
    following = following_lanes(lanes)
    led_to = {lane for successors in following for lane in successors}
    stack = [[lane] for lane in reversed(range(len(lanes))) if lane not in led_to]
    while stack:
        path = stack.pop()
        if not following[path[-1]]:
            yield np.concatenate([lanes[path[0]][:1], *(lanes[lane][1:] for lane in path)])
        stack += [[*path, lane] for lane in following[path[-1]] if lane not in path]
