"""Confidence-weighted k-medoids by FasterPAM (Schubert and Rousseeuw), and NMS of the medoids."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from ml_collections import ConfigDict

from csmap_jax.geometry.cdtw_matrix import DistanceMatrix, cross_distances
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.ragged import evenly

WEIGHTINGS = ("confident", "harmonic")


def weighted_costs(
    distances: Float[np.ndarray, "n n"], confidences: Float[np.ndarray, "n"], weighting: str
) -> Float[np.ndarray, "medoids members"]:
    """What each track costs as a member of each possible medoid.

    The paper's "harmonic" mean makes a doubtful medoid the cheapest. With "confident", a doubtful member
    counts for less and a doubtful medoid costs more.
    """
    medoid, member = confidences[:, None], confidences[None]
    return distances * (
        2 * medoid * member / (medoid + member) if weighting == "harmonic" else member / medoid
    )


def faster_pam(costs: Float[np.ndarray, "medoids members"], k: int) -> Int[np.ndarray, "k"]:
    """Medoids that no single swap improves. The costs need not be symmetric."""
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
        # Members nearer the candidate move whichever medoid leaves; the rest move only if theirs does.
        offered = costs[candidate]
        gain = np.maximum(first - offered, 0).sum()
        loss = np.bincount(nearest, np.clip(offered, first, second) - first, k)
        unchanged += 1
        if loss.min() < gain - 1e-9 * first.sum() and candidate not in medoids:
            medoids[loss.argmin()], unchanged = candidate, 0
        candidate = (candidate + 1) % count
    return medoids


def _greedy_start(costs: np.ndarray, k: int) -> np.ndarray:
    """The best single medoid, then each time the track that is served worst."""
    medoids = [int(costs.sum(axis=1).argmin())]
    served = costs[medoids[0]].copy()
    while len(medoids) < k:
        served[medoids] = -1
        medoids.append(int(served.argmax()))
        served = np.minimum(served, costs[medoids[-1]])
    return np.array(medoids)


def covering_medoids(
    curves: Sequence[Points], confidences: Float[np.ndarray, "n"], settings: ConfigDict
) -> tuple[Int[np.ndarray, "medoids"], Float[np.ndarray, "medoids n"]]:
    """Medoids, and their distances to every curve.

    One round spends its medoids on the busy routes, and its sample may miss a rare one. So each further
    round clusters only the curves that are still far from every medoid.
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


def suppress(alike: Bool[np.ndarray, "n n"], strengths: Float[np.ndarray, "n"]) -> Int[np.ndarray, "kept"]:
    """Non-maximum suppression: strongest first, drops whatever is like one that was kept."""
    kept: list[int] = []
    for index in np.argsort(-strengths, kind="stable"):
        if not alike[index, kept].any():
            kept.append(index)
    return np.array(kept, int)
