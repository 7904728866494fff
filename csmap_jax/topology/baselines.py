"""The paper's baselines, which average tracks where k-medoids picks one."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.cluster.vq import kmeans2

from csmap_jax.geometry.cdtw_matrix import DistanceMatrix
from csmap_jax.geometry.polyline import Points, resample, spread
from csmap_jax.topology.medoids import Route, suppress


def mean_routes(tracks: Sequence[Points], k: int, nms: float) -> list[Route]:
    """k-means on evenly resampled coordinates, then NMS of the means. The largest cluster is first."""
    curves = np.array([spread(track, 40) for track in tracks])
    flat = (curves - curves[0, 0]).reshape(len(curves), -1)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # An empty cluster does no harm.
        labels = kmeans2(flat, min(k, len(np.unique(flat, axis=0))), iter=20, minit="++", seed=0)[1]
    groups = [curves[labels == label] for label in np.unique(labels)]
    routes = [Route(resample(group.mean(axis=0), 1.0), list(group), np.ones(len(group))) for group in groups]
    distances = DistanceMatrix().extended([route.medoid for route in routes]).values
    return [routes[index] for index in suppress(distances < nms, np.array(list(map(len, groups))))]
