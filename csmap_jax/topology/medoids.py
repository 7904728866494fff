"""Clusters of tracks: weighted k-medoids by FastPAM (Schubert and Rousseeuw), or k-means, and then NMS."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real
from scipy.cluster.vq import kmeans2

from csmap_jax.config.lanes import ClusteringSettings
from csmap_jax.geometry.distances import distance_matrix
from csmap_jax.geometry.neighbours import strongest
from csmap_jax.geometry.polyline import Points, resample, spread


class Route(NamedTuple):
    """A cluster of tracks."""

    medoid: Points
    members: Sequence[Points]
    confidences: Float[np.ndarray, "members"]


def cluster_tracks(
    tracks: Sequence[Points], confidences: Float[np.ndarray, "n"], settings: ClusteringSettings, nms: float
) -> list[Route]:
    """Weighted k-medoids (Eq. 16), then NMS of the medoids within `nms` metres. The largest is first."""
    distances = distance_matrix(tracks, metric=settings.distance)
    costs = weighted_costs(distances, confidences, settings.weighting)
    medoids = faster_pam(costs, settings.k)
    # Medoids are ranked by the density around them, because k-medoids splits a busy route among many.
    density = np.exp(-((2 * distances[medoids] / max(nms, 1e-3)) ** 2)) @ confidences
    medoids = medoids[suppress(distances[np.ix_(medoids, medoids)] < nms, density)]
    labels = distances[medoids].argmin(axis=0)
    labels[medoids] = np.arange(len(medoids))
    groups = [np.flatnonzero(labels == label) for label in range(len(medoids))]
    routes = [
        Route(tracks[medoid], [tracks[n] for n in group.tolist()], confidences[group])
        for medoid, group in zip(medoids, groups, strict=True)
    ]
    return sorted(routes, key=lambda route: -route.confidences.sum())


def weighted_costs(
    distances: Float[np.ndarray, "n n"], confidences: Float[np.ndarray, "n"], weighting: str
) -> Float[np.ndarray, "medoids members"]:
    """The cost w * d of assigning each track to each possible medoid (Eq. 16).

    "harmonic" is the paper's weight (Eq. 17), which favours low-confidence medoids. "confident" divides the
    member's confidence by the medoid's, so low-confidence tracks count less and are seldom chosen.
    """
    medoid, member = confidences[:, None], confidences[None]
    return distances * (
        2 * medoid * member / (medoid + member) if weighting == "harmonic" else member / medoid
    )


def faster_pam(costs: Float[np.ndarray, "medoids members"], k: int) -> Int[np.ndarray, "chosen"]:
    """The indices of `k` medoids that minimise Eq. 16 locally: no single swap lowers the total cost.

    `costs[i, j]` is the cost of assigning track j to medoid i. It need not be symmetric.
    """
    if k >= len(costs):
        return np.arange(len(costs))
    medoids = [int(costs.sum(axis=1).argmin())]
    while len(medoids) < k:  # The worst served track is the next medoid.
        served = costs[medoids].min(axis=0)
        served[medoids] = -1
        medoids.append(int(served.argmax()))
    while k > 1:
        first, second = np.partition(costs[medoids], 1, axis=0)[:2]
        # Tracks nearer to a candidate switch to it in any swap. Others move only if their medoid leaves.
        gains = np.maximum(first - costs, 0).sum(axis=1, keepdims=True)
        losses = (np.clip(costs, first, second) - first) @ np.eye(k)[costs[medoids].argmin(axis=0)]
        candidate, leaving = divmod(int((losses - gains).argmin()), k)
        if (losses - gains).min() >= -1e-9 * first.sum():
            break
        medoids[leaving] = candidate
    return np.array(medoids)


def suppress(alike: Bool[np.ndarray, "n n"], strengths: Real[np.ndarray, "n"]) -> Int[np.ndarray, "kept"]:
    """Non-maximum suppression: the indices kept, strongest first. Items `alike` a kept one are dropped."""
    order = np.argsort(-strengths, kind="stable")
    return order[strongest(len(order), np.argwhere(np.triu(alike[np.ix_(order, order)], 1)))]


def mean_routes(tracks: Sequence[Points], k: int, nms: float) -> list[Route]:
    """The paper's baseline: k-means on resampled coordinates, then NMS of the means. The largest is first."""
    curves = np.array([spread(track, 40) for track in tracks])
    flat = (curves - curves[0, 0]).reshape(len(curves), -1)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # An empty cluster does no harm.
        labels = kmeans2(flat, min(k, len(np.unique(flat, axis=0))), iter=20, minit="++", seed=0)[1]
    groups = [curves[labels == label] for label in np.unique(labels)]
    routes = [Route(resample(group.mean(axis=0), 1.0), list(group), np.ones(len(group))) for group in groups]
    distances = distance_matrix([route.medoid for route in routes])
    return [routes[index] for index in suppress(distances < nms, np.array(list(map(len, groups))))]
