"""Gates: the poses at which lanes cross a zone's border. Routes that share a gate share a lane or connect."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import length
from csmap_jax.geometry.vectors import unit
from csmap_jax.topology.flow import IN_LANE, end_poses, side_gap
from csmap_jax.topology.routes import Route

_REACH = 10.0  # Metres along the lane, which allows for a border that crosses it at a slant.


def in_same_lane(
    pose: Float[np.ndarray, "4"], others: Float[np.ndarray, "n 4"], gap: float = IN_LANE
) -> Bool[np.ndarray, "n"]:
    """Which of the others are near `pose`, face its way, and lie within `gap` metres of it sideways."""
    return (np.hypot(*(others[:, :2] - pose[:2]).T) <= _REACH) & (np.abs(side_gap(pose, others)) < gap)


def group_poses(
    poses: Float[np.ndarray, "n 4"], gap: float, strengths: np.ndarray | None = None
) -> Int[np.ndarray, "n"]:
    """Greedy grouping by lane: in order of strength, each unlabelled pose labels those in its lane.

    By default, a pose's strength is the number of poses in the same square metre.
    """
    if strengths is None:
        _, cell, counts = np.unique(np.round(poses), axis=0, return_inverse=True, return_counts=True)
        strengths = counts[cell.ravel()]
    labels, tree, count = np.full(len(poses), -1), KDTree(poses[:, :2]), 0
    for leader in np.argsort(-strengths, kind="stable"):
        if labels[leader] < 0:
            near = np.array(tree.query_ball_point(poses[leader, :2], _REACH))
            labels[near[(labels[near] < 0) & in_same_lane(poses[leader], poses[near], gap)]] = count
            labels[leader], count = count, count + 1
    return labels


def find_gates(routes: Sequence[Route]) -> tuple[Float[np.ndarray, "gates 4"], Int[np.ndarray, "routes 2"]]:
    """Each gate's position and unit heading, and each route's entry and exit gate."""
    poses = np.concatenate([np.median(end_poses(route.members), axis=0) for route in routes])
    poses[:, 2:] = unit(poses[:, 2:])
    weights = np.repeat([float(len(route.members)) for route in routes], 2)
    labels = group_poses(poses, IN_LANE, weights).reshape(-1, 2)
    # A closed loop may have both ends at one gate, but a route that is merely short may not.
    short = (labels[:, 0] == labels[:, 1]) & [length(route.medoid) < 3 * _REACH for route in routes]
    labels[short, 1] = labels.max() + 1 + np.arange(short.sum())
    sums = np.stack([np.bincount(labels.ravel(), weights * column) for column in poses.T], axis=-1)
    positions = sums[:, :2] / np.bincount(labels.ravel(), weights)[:, None]
    return np.hstack([positions, unit(sums[:, 2:])]), labels
