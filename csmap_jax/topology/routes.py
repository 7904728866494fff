"""Groups the tracks of one zone into routes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from csmap_jax.config.lanes import LaneSettings
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.ragged import evenly
from csmap_jax.topology.cleaning import Passage, Stretch
from csmap_jax.topology.confidence import track_confidences
from csmap_jax.topology.flow import BUSY, IN_LANE, end_poses, manoeuvre, runs_along
from csmap_jax.topology.fragments import complete
from csmap_jax.topology.medoids import covering_medoids, suppress
from csmap_jax.topology.selection import Candidates, end_gaps, real_routes, same_lanes, shared_distances

_EXAMPLES = 150  # Whole tracks that each fragment is compared with.
_MAX_JOINED = 400  # Fragments that are completed in one zone.
_FRAGMENT_WEIGHT = 0.5  # The evidence of a fragment, in whole tracks.
_MAX_END_GAP = 10.0  # Metres. The cap on the lateral offset at each end, in the cost of joining a cluster.
# A lane that merges is shaped by the tracks between these quantiles of the distance to the lane that it
# joins, if those distances spread by this many metres between their 15th and 85th percentiles.
_LATE_MERGERS, _MERGE_SPREAD = (0.7, 0.95), 0.7


@dataclass(frozen=True, eq=False)
class Route:
    """A cluster of whole tracks through one zone."""

    medoid: Points
    members: Sequence[Points]
    confidences: Float[np.ndarray, "members"]
    support: int  # Its members, and the fragments that lie along it.


def cluster_routes(passages: Sequence[Passage], settings: LaneSettings) -> list[Route]:
    """The routes through one zone: weighted k-medoids (Eq. 16), then NMS and selection."""
    whole = [stretch for stretch, _ in passages if not any(stretch.broken)]
    border_ends = [ends for stretch, ends in passages if not any(stretch.broken)]
    fragments = [stretch for stretch, _ in passages if any(stretch.broken)]
    weights = np.ones(len(whole))
    if settings.join_fragments and fragments:
        joined, fragments = _join_unexplained(whole, fragments)
        # A completed fragment ends where its donors do, so it is not penalised for stopping short.
        border_ends += [max(ends for _, ends in passages)] * len(joined)
        whole, weights = whole + joined, np.r_[weights, np.full(len(joined), _FRAGMENT_WEIGHT)]
    if not whole:
        return []
    curves, pieces = [stretch.xy for stretch in whole], [stretch.xy for stretch in fragments]
    confidences = weights * track_confidences(whole, settings.confidence)
    medoids, table = covering_medoids(curves, confidences, settings.clustering)
    reach = np.array(border_ends)
    counts, piece_counts = (np.array([stretch.weight for stretch in some]) for some in (whole, fragments))
    peaks, labels = _peaks(curves, confidences * counts, reach, medoids, table, settings)
    medoids, table = medoids[peaks], table[peaks]
    shapes = [curves[index] for index in medoids]

    along = runs_along(pieces, shapes)
    evidence = np.bincount(labels, weights * counts, len(medoids))
    kept = list(range(len(medoids)))
    if settings.selection.by_lanes:
        evidence = evidence + _FRAGMENT_WEIGHT * (piece_counts * (along.sum(axis=1) == 1)) @ along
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
    extra = np.bincount(fits.argmax(axis=1), piece_counts * fits.any(axis=1), len(kept))
    routes, merges = [], _merges(shapes, kept) if settings.selection.by_lanes else {}
    for cluster, count in zip(kept, extra, strict=True):
        members = np.flatnonzero(labels == cluster)
        support = round(counts[members].sum() + count)
        members = members[reach[members] >= reach[medoids[cluster]]]
        medoid = medoids[cluster]
        # Drivers leave a lane that ends at different places. The last to leave show its full length.
        for other in merges.get(cluster, ()):
            low, high = np.quantile(table[other, members], [0.15, 0.85])
            if high - low > _MERGE_SPREAD and len(members) >= BUSY:
                members = members[np.argsort(table[other, members], kind="stable")]
                members = members[slice(*(np.array(_LATE_MERGERS) * len(members)).astype(int))]
                medoid = members[len(members) // 2]
        routes.append(Route(curves[medoid], [curves[i] for i in members], confidences[members], support))
    return routes


def _merges(shapes: list[Points], kept: list[int]) -> dict[int, list[int]]:
    """For each straight route that alone uses its entry or its exit lane, the route that shares its other."""
    shares = np.abs(end_gaps(*[[shapes[cluster] for cluster in kept]] * 2)) < IN_LANE
    straight = np.array([manoeuvre(shapes[cluster]) == "straight" for cluster in kept])
    merges = {}
    for row, end in np.argwhere((shares.sum(axis=1) == 1) & straight[:, None]):
        others = np.flatnonzero(shares[row, :, 1 - end] & ~shares[row, :, end] & straight)
        merges[kept[row]] = [kept[other] for other in others[:1]]
    return merges


def _join_unexplained(whole: list[Stretch], fragments: list[Stretch]) -> tuple[list[Stretch], list[Stretch]]:
    """Completes the fragments that follow no whole track. Returns them, and the other fragments."""
    examples = [whole[index].xy for index in evenly(len(whole), _EXAMPLES)]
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
        # NMS by distance is left to `real_routes`. Here it could let a lane change suppress a real lane.
        alike = same_lanes(shapes, shared_distances(shapes, table[:, medoids]), settings.selection.lane_gap)
        # Medoids are ranked by density, not cluster size, because a busy lane is split among many.
        density = np.exp(-2 * (table / settings.clustering.radius) ** 2) @ confidences
        # A medoid that stops short always ranks below one that crosses the zone.
        peaks = suppress(alike, density + (1 + confidences.sum()) * border_ends[medoids])
        gaps = np.minimum(np.abs(end_gaps([shapes[peak] for peak in peaks], curves)), _MAX_END_GAP)
        costs = table[peaks] + gaps.sum(-1) / 2
    else:
        alike = table[:, medoids] < settings.selection.nms_distance
        peaks = suppress(alike, np.bincount(table.argmin(axis=0), minlength=len(medoids)))
        costs = table[peaks]
    labels = costs.argmin(axis=0)
    labels[medoids[peaks]] = np.arange(len(peaks))
    return peaks, labels
