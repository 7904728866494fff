"""Groups the tracks of one zone into routes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from csmap_jax.config.lanes import LaneSettings
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.ragged import evenly
from csmap_jax.topology.cleaning import Stretch
from csmap_jax.topology.confidence import track_confidences
from csmap_jax.topology.flow import end_poses, runs_along
from csmap_jax.topology.fragments import complete
from csmap_jax.topology.medoids import covering_medoids, suppress
from csmap_jax.topology.selection import Candidates, end_gaps, real_routes, same_lanes, shared_distances

_MAX_JOINED = 400
_FRAGMENT_WEIGHT = 0.5


@dataclass(frozen=True, eq=False)
class Route:
    """A cluster of whole tracks through one zone."""

    medoid: Points
    members: Sequence[Points]
    confidences: Float[np.ndarray, "members"]
    support: int  # Its members, and the fragments that lie along it.


def cluster_routes(passages: Sequence[tuple[Stretch, int]], settings: LaneSettings) -> list[Route]:
    """`passages` are the zone's stretches, each with the number of its ends on the border."""
    whole = [stretch for stretch, _ in passages if not any(stretch.broken)]
    border_ends = [ends for stretch, ends in passages if not any(stretch.broken)]
    fragments = [stretch for stretch, _ in passages if any(stretch.broken)]
    weights = np.ones(len(whole))
    if settings.join_fragments and fragments:
        joined, fragments = _join_unexplained(whole, fragments)
        # Where a joined track ends is its donors' doing, so it is given the benefit of the doubt.
        border_ends += [max(ends for _, ends in passages)] * len(joined)
        whole, weights = whole + joined, np.r_[weights, np.full(len(joined), _FRAGMENT_WEIGHT)]
    if not whole:
        return []
    curves, pieces = [stretch.xy for stretch in whole], [stretch.xy for stretch in fragments]
    confidences = weights * track_confidences(whole, settings.confidence)
    medoids, table = covering_medoids(curves, confidences, settings.clustering)
    reach = np.array(border_ends)
    peaks, labels = _peaks(curves, confidences, reach, medoids, table, settings)
    medoids, table = medoids[peaks], table[peaks]
    shapes = [curves[index] for index in medoids]

    along = runs_along(pieces, shapes)
    evidence = np.bincount(labels, weights, len(medoids))
    kept = list(range(len(medoids)))
    if settings.selection.by_lanes:
        evidence = evidence + _FRAGMENT_WEIGHT * along[along.sum(axis=1) == 1].sum(axis=0)
        own = (confidences / weights)[medoids], reach[medoids]
        poses = end_poses(curves)
        member_ends = [poses[labels == cluster] for cluster in kept]
        candidates = Candidates(
            shapes, shared_distances(shapes, table[:, medoids]), evidence, *own, member_ends
        )
        kept = real_routes(candidates, settings.selection)
    if not kept:
        return []
    # A fragment that fits several routes is counted once, for the busiest.
    fits = along[:, kept] * (1 + evidence[kept])
    extra = np.bincount(fits[fits.any(axis=1)].argmax(axis=1), minlength=len(kept))
    routes = []
    for cluster, count in zip(kept, extra, strict=True):
        members = np.flatnonzero(labels == cluster)
        support = len(members) + int(count)
        members = members[reach[members] >= reach[medoids[cluster]]]
        routes.append(Route(shapes[cluster], [curves[i] for i in members], confidences[members], support))
    return routes


def _join_unexplained(whole: list[Stretch], fragments: list[Stretch]) -> tuple[list[Stretch], list[Stretch]]:
    """Completes fragments that show a way no whole track takes. Returns them, and the other fragments."""
    examples = [whole[index].xy for index in evenly(len(whole), 150)]
    explained = runs_along([fragment.xy for fragment in fragments], examples).any(axis=1)
    unexplained = np.flatnonzero(~explained)
    chosen = unexplained[evenly(len(unexplained), _MAX_JOINED)]
    joined = complete([fragments[index] for index in chosen], whole + fragments)
    used = {stretch.track for stretch in joined}
    return joined, [fragment for fragment in fragments if fragment.track not in used]


def _peaks(
    curves: list[Points],
    confidences: np.ndarray,
    border_ends: np.ndarray,
    medoids: np.ndarray,
    table: np.ndarray,
    settings: LaneSettings,
) -> tuple[np.ndarray, np.ndarray]:
    """The medoids that NMS leaves, and which of those each curve belongs to."""
    if settings.selection.by_lanes:
        shapes = [curves[index] for index in medoids]
        # Nearness alone waits until the clusters are judged, or an early lane change could hide a real lane.
        alike = same_lanes(shapes, shared_distances(shapes, table[:, medoids]), settings.selection.lane_gap)
        # A busy lane is split among many medoids, so the size of one's cluster says little. Density does.
        density = np.exp(-2 * (table / settings.clustering.radius) ** 2) @ confidences
        # A track that stops short never stands for one that crosses the zone.
        peaks = suppress(alike, density + len(curves) * border_ends[medoids])
        gaps = np.minimum(np.abs(end_gaps([shapes[peak] for peak in peaks], curves)), 10.0)
        costs = table[peaks] + gaps.sum(-1) / 2
    else:
        alike = table[:, medoids] < settings.selection.nms_distance
        peaks = suppress(alike, np.bincount(table.argmin(axis=0), minlength=len(medoids)))
        costs = table[peaks]
    labels = costs.argmin(axis=0)
    labels[medoids[peaks]] = np.arange(len(peaks))
    return peaks, labels
