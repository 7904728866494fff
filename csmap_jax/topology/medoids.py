"""Confidence-weighted k-medoids by FasterPAM (Schubert and Rousseeuw), and NMS of the medoids."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from csmap_jax.config.lanes import ClusteringSettings
from csmap_jax.geometry.cdtw_matrix import DistanceMatrix
from csmap_jax.geometry.polyline import Points


class Route(NamedTuple):
    """A cluster of tracks."""

    medoid: Points
    members: Sequence[Points]
    confidences: Float[np.ndarray, "members"]


def cluster_tracks(
    tracks: Sequence[Points], confidences: Float[np.ndarray, "n"], settings: ClusteringSettings, nms: float
) -> list[Route]:
    """Weighted k-medoids (Eq. 16), then NMS of the medoids within `nms` metres. The largest is first."""
    distances = DistanceMatrix(metric=settings.distance).extended(tracks).values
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
    count = len(costs)
    if k >= count:
        return np.arange(count)
    medoids = _greedy_start(costs, k)
    if k == 1:
        return medoids
    unchanged, candidate = 0, 0
    while unchanged < count:
        if unchanged == 0:
            nearest = costs[medoids].argmin(axis=0)
            first, second = np.partition(costs[medoids], 1, axis=0)[:2]
        # Tracks nearer to the candidate switch to it in any swap. Others move only if their medoid leaves.
        offered = costs[candidate]
        gain = np.maximum(first - offered, 0).sum()
        loss = np.bincount(nearest, np.clip(offered, first, second) - first, k)
        unchanged += 1
        if loss.min() < gain - 1e-9 * first.sum() and candidate not in medoids:
            medoids[loss.argmin()], unchanged = candidate, 0
        candidate = (candidate + 1) % count
    return medoids


def _greedy_start(costs: np.ndarray, k: int) -> np.ndarray:
    """The best single medoid, then repeatedly the track with the highest assignment cost."""
    medoids = [int(costs.sum(axis=1).argmin())]
    served = costs[medoids[0]].copy()
    while len(medoids) < k:
        served[medoids] = -1
        medoids.append(int(served.argmax()))
        served = np.minimum(served, costs[medoids[-1]])
    return np.array(medoids)


def suppress(alike: Bool[np.ndarray, "n n"], strengths: Real[np.ndarray, "n"]) -> Int[np.ndarray, "kept"]:
    """Non-maximum suppression: the indices kept, strongest first. Items `alike` a kept one are dropped."""
    kept: list[int] = []
    for index in np.argsort(-strengths, kind="stable"):
        if not alike[index, kept].any():
            kept.append(index)
    return np.array(kept, int)
