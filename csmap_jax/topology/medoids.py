"""Confidence-weighted k-medoids by FasterPAM (Schubert and Rousseeuw), and NMS of the medoids."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from csmap_jax.config.lanes import ClusteringSettings
from csmap_jax.geometry.cdtw_matrix import DistanceMatrix, cross_distances
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.ragged import evenly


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


def covering_medoids(
    curves: Sequence[Points], confidences: Float[np.ndarray, "n"], settings: ClusteringSettings
) -> tuple[Int[np.ndarray, "medoids"], Float[np.ndarray, "medoids n"]]:
    """The indices of the medoids, and their distances in metres to every curve.

    One round of k-medoids puts most medoids on the busy routes, and its sample may miss a rare route. Each
    further round therefore clusters only the curves that are still far from every medoid.
    """
    medoids, table = np.zeros(0, int), np.zeros((0, len(curves)), np.float32)
    waiting = np.arange(len(curves))
    for _ in range(settings.rounds):
        if not len(waiting):
            break
        sample = waiting[evenly(len(waiting), settings.sample_size)]
        matrix = DistanceMatrix(settings.samples, settings.distance).extended([curves[i] for i in sample])
        chosen = faster_pam(
            weighted_costs(matrix.values, confidences[sample], settings.weighting), settings.k
        )
        rows = matrix.values[chosen]
        if len(sample) < len(curves):
            rows = cross_distances([curves[i] for i in sample[chosen]], curves, matrix.samples, matrix.metric)
        medoids, table = np.concatenate([medoids, sample[chosen]]), np.concatenate([table, rows])
        waiting = np.flatnonzero(table.min(axis=0) > settings.radius)
    return medoids, table


def suppress(alike: Bool[np.ndarray, "n n"], strengths: Real[np.ndarray, "n"]) -> Int[np.ndarray, "kept"]:
    """Non-maximum suppression: the indices kept, strongest first. Items `alike` a kept one are dropped."""
    kept: list[int] = []
    for index in np.argsort(-strengths, kind="stable"):
        if not alike[index, kept].any():
            kept.append(index)
    return np.array(kept, int)
