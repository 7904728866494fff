"""Gates: the points where lanes cross a zone's border. Routes that share one share a lane, or connect."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry.vectors import unit
from csmap_jax.topology.flow import IN_LANE, end_poses, side_gap
from csmap_jax.topology.routes import Route

_REACH = 10.0  # Lengthways, for a border that a lane crosses at a slant.


def group_poses(poses: Float[np.ndarray, "n 4"], strengths: np.ndarray, gap: float) -> Int[np.ndarray, "n"]:
    """Strongest first, each pose that is still free gathers the free ones in its lane."""
    labels, tree, count = np.full(len(poses), -1), KDTree(poses[:, :2]), 0
    for leader in np.argsort(-strengths, kind="stable"):
        if labels[leader] < 0:
            near = np.array(tree.query_ball_point(poses[leader, :2], _REACH))
            labels[near[(labels[near] < 0) & (np.abs(side_gap(poses[leader], poses[near])) < gap)]] = count
            labels[leader], count = count, count + 1
    return labels


def find_gates(routes: Sequence[Route]) -> tuple[Float[np.ndarray, "gates 4"], Int[np.ndarray, "routes 2"]]:
    """Each gate's position and unit heading, and each route's entry and exit gate."""
    poses = np.concatenate([np.median(end_poses(route.members), axis=0) for route in routes])
    poses[:, 2:] = unit(poses[:, 2:])
    weights = np.repeat([float(len(route.members)) for route in routes], 2)
    labels = group_poses(poses, weights, IN_LANE).reshape(-1, 2)
    # A route shorter than a gate's reach must not have both its ends there.
    short = labels[:, 0] == labels[:, 1]
    labels[short, 1] = labels.max() + 1 + np.arange(short.sum())
    sums = np.stack([np.bincount(labels.ravel(), weights * column) for column in poses.T], axis=-1)
    positions = sums[:, :2] / np.bincount(labels.ravel(), weights)[:, None]
    return np.hstack([positions, unit(sums[:, 2:])]), labels
