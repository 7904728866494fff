"""The paper's baselines. Both average tracks, and both get the same cleaned whole tracks as k-medoids."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.cluster.vq import kmeans2

from csmap_jax.config.lanes import LaneSettings
from csmap_jax.geometry.cdtw_matrix import DistanceMatrix
from csmap_jax.geometry.polyline import interpolate, length, resample
from csmap_jax.topology.cleaning import Passage
from csmap_jax.topology.flow import end_poses
from csmap_jax.topology.gates import group_poses
from csmap_jax.topology.medoids import suppress
from csmap_jax.topology.routes import Route

_NMS_DISTANCE = 3.0  # The paper's.


def kmeans_routes(passages: Sequence[Passage], settings: LaneSettings) -> list[Route]:
    """k-means on evenly resampled coordinates, then NMS of the means."""
    curves = _whole_curves(passages, settings.clustering.samples)
    if not len(curves):
        return []
    flat = (curves - curves[0, 0]).reshape(len(curves), -1)
    k = min(settings.clustering.k, len(np.unique(flat, axis=0)))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # An empty cluster does no harm.
        routes = _means(curves, kmeans2(flat, k, iter=20, minit="++", seed=0)[1])
    distances = (
        DistanceMatrix(settings.clustering.samples).extended([route.medoid for route in routes]).values
    )
    kept = suppress(distances < _NMS_DISTANCE, np.array([route.support for route in routes]))
    return [routes[index] for index in kept]


def flowmap_routes(passages: Sequence[Passage], settings: LaneSettings) -> list[Route]:
    """After FlowMap: one route for each pair of an entry and an exit that enough tracks use."""
    curves = _whole_curves(passages, settings.clustering.samples)
    if not len(curves):
        return []
    poses = end_poses(list(curves))
    entries, exits = (group_poses(poses[:, end], settings.selection.lane_gap) for end in (0, 1))
    routes = _means(curves, entries * len(curves) + exits)
    return [route for route in routes if route.support >= settings.selection.min_support]


def _whole_curves(passages: Sequence[Passage], samples: int) -> np.ndarray:
    whole = [stretch.xy for stretch, _ in passages if not any(stretch.broken)]
    return np.array([interpolate(xy, np.linspace(0, length(xy), samples)) for xy in whole])


def _means(curves: np.ndarray, labels: np.ndarray) -> list[Route]:
    groups = [curves[labels == label] for label in np.unique(labels)]
    return [
        Route(resample(group.mean(0), 1.0), list(group), np.ones(len(group)), len(group)) for group in groups
    ]
