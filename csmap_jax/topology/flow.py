"""Where traffic goes and which way: look-ups over directed points of curves."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points, arc_length, tangents
from csmap_jax.geometry.ragged import evenly
from csmap_jax.geometry.vectors import cross, unit

IN_LANE = 1.7  # Metres sideways: half a lane.
# In a look-up, 15 degrees of heading count as much as a metre.
_HEADING_METRES = 4.0
_END_POINTS = 4
_REACH = 40.0
_SAME_WAY = np.cos(np.radians(45))


def directed(points: Points) -> Float[np.ndarray, "n 4"]:
    """Positions with scaled headings: the space in which `Flow.tree` measures distance."""
    return np.hstack([points, _HEADING_METRES * tangents(points)])


def end_poses(curves: Sequence[Points]) -> Float[np.ndarray, "curves 2 4"]:
    """The position and unit heading at each end of curves that have a point about every metre."""
    inward = [min(_END_POINTS, len(curve) - 1) for curve in curves]
    points = np.array([c[[0, n, -1 - n, -1]] for c, n in zip(curves, inward, strict=True)]).reshape(-1, 4, 2)
    return np.concatenate([points[:, [0, 3]], unit(points[:, [1, 3]] - points[:, [0, 2]])], axis=-1)


def side_gap(
    a: Float[np.ndarray, "*#batch 4"], b: Float[np.ndarray, "*#batch 4"]
) -> Float[np.ndarray, "*batch"]:
    """How far pose b is to the left of pose a. Infinite unless they are within reach and face one way."""
    offset = b[..., :2] - a[..., :2]
    alike = ((a[..., 2:] * b[..., 2:]).sum(-1) > _SAME_WAY) & (np.linalg.norm(offset, axis=-1) < _REACH)
    return np.where(alike, cross(unit(a[..., 2:] + b[..., 2:]), offset), np.inf)


def manoeuvre(points: Points) -> str:
    """The turn from a route's first heading to its last: straight, left, right or u_turn."""
    first, last = end_poses([points])[0, :, 2:]
    degrees = np.degrees(np.arctan2(cross(first, last), first @ last))
    if abs(degrees) > 150:
        return "u_turn"
    return "straight" if abs(degrees) < 30 else "left" if degrees > 0 else "right"


class Flow:
    """The directed points of many curves, with the curve each belongs to and its place along it."""

    def __init__(self, curves: Sequence[Points]) -> None:
        along = [arc_length(curve) for curve in curves]
        self.tree = KDTree(np.concatenate([directed(curve) for curve in curves]), balanced_tree=False)
        self.curve = np.repeat(np.arange(len(curves)), [len(curve) for curve in curves])
        self.index = np.concatenate([np.arange(len(curve)) for curve in curves])
        self.ahead = np.concatenate([distances[-1] - distances for distances in along])


def runs_along(curves: Sequence[Points], routes: Sequence[Points]) -> Bool[np.ndarray, "curves routes"]:
    """Whether nearly all of a curve is in a route's lane, and heading the same way."""
    result = np.zeros((len(curves), len(routes)), bool)
    if not len(curves):
        return result
    probes = [directed(curve)[evenly(len(curve), 20)] for curve in curves]
    owner = np.repeat(np.arange(len(curves)), [len(probe) for probe in probes])
    points, counts = np.concatenate(probes), np.bincount(owner)
    for column, route in enumerate(routes):
        distances = KDTree(directed(route)).query(points, distance_upper_bound=IN_LANE)[0]
        result[:, column] = np.bincount(owner, np.isfinite(distances)) >= 0.95 * counts
    return result
