"""The flow of traffic: spatial queries on the positions and headings of curves. A pose is x, y, cos, sin."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points, arc_length, tangents
from csmap_jax.geometry.ragged import evenly
from csmap_jax.geometry.vectors import cross, unit

IN_LANE = 1.7  # Metres sideways: half a lane.
HEADING_METRES = 4.0  # The scale of headings in queries: 15 degrees count as much as a metre.
SAME_WAY = np.cos(np.radians(45))
BUSY = 10  # Passes. Beside this many, a single pass is not evidence of a road.
REVISIT = 20  # Metres along a track after which a return to the same place is another pass.
_END_POINTS = 4  # The heading at a curve's end is measured over this many points.
_REACH = 40.0  # Metres beyond which two poses are unrelated.
_SECTORS = 16
_PROBES, _NEARLY_ALL = 20, 0.95  # `runs_along` tests this many points of a curve, and needs this share.


def directed(points: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 4"]:
    """Positions with scaled headings: the space in which `Flow.tree` measures distance."""
    return np.hstack([points, HEADING_METRES * tangents(points)])


def flow_cells(
    points: Float[np.ndarray, "n 2"], headings: Float[np.ndarray, "n 2"], size: float, anchor: np.ndarray
) -> tuple[Int[np.ndarray, "n"], Float[np.ndarray, "cells 4"]]:
    """Bins directed points by position and heading. Returns each point's cell, and each cell's mean pose."""
    sector = np.round(np.arctan2(headings[:, 1], headings[:, 0]) * _SECTORS / (2 * np.pi)) % _SECTORS
    x, y = ((points - anchor) // size).T
    cell_of = np.unique(x + 1j * (y * _SECTORS + sector), return_inverse=True)[1]
    sums = np.stack([np.bincount(cell_of, column) for column in (*points.T, *headings.T)], axis=-1)
    return cell_of, np.hstack([sums[:, :2] / np.bincount(cell_of)[:, None], unit(sums[:, 2:])])


def end_poses(curves: Sequence[Points]) -> Float[np.ndarray, "curves 2 4"]:
    """The position and unit heading at each end of curves that have a point about every metre."""
    inward = [min(_END_POINTS, len(curve) - 1) for curve in curves]
    points = np.array([c[[0, n, -1 - n, -1]] for c, n in zip(curves, inward, strict=True)]).reshape(-1, 4, 2)
    return np.concatenate([points[:, [0, 3]], unit(points[:, [1, 3]] - points[:, [0, 2]])], axis=-1)


def side_gap(
    a: Float[np.ndarray, "*#batch 4"], b: Float[np.ndarray, "*#batch 4"]
) -> Float[np.ndarray, "*batch"]:
    """How far pose b is to the left of pose a, in metres. Infinite unless they are near and aligned."""
    offset = b[..., :2] - a[..., :2]
    alike = ((a[..., 2:] * b[..., 2:]).sum(-1) > SAME_WAY) & (np.linalg.norm(offset, axis=-1) < _REACH)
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
    probes = [directed(curve)[evenly(len(curve), _PROBES)] for curve in curves]
    owner = np.repeat(np.arange(len(curves)), [len(probe) for probe in probes])
    points, counts = np.concatenate(probes), np.bincount(owner)
    for column, route in enumerate(routes):
        distances = KDTree(directed(route)).query(points, distance_upper_bound=IN_LANE)[0]
        result[:, column] = np.bincount(owner, np.isfinite(distances)) >= _NEARLY_ALL * counts
    return result
