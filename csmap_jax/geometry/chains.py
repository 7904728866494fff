"""Links points into chains, and chains into longer ones, by matching their free ends."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry import polyline
from csmap_jax.geometry.polyline import Chain
from csmap_jax.geometry.vectors import cross, dot, unit


def is_ring(chain: Chain) -> bool:
    """Whether the chain ends at its first point."""
    return len(chain) > 3 and bool((chain[0, :2] == chain[-1, :2]).all())


def link_points(
    points: Chain,
    tangents: Float[np.ndarray, "n 2"],
    reach: float,
    may_join: Callable[..., np.ndarray] | None = None,
) -> list[Chain]:
    """Joins each point to its best neighbour ahead and behind, among the pairs of indices that `may_join`."""
    a, b = KDTree(points[:, :2]).query_pairs(reach, output_type="ndarray").T
    step = points[b, :2] - points[a, :2]
    agreement = dot(tangents[a], tangents[b])
    along = unit(tangents[a] + np.where(agreement < 0, -1, 1)[:, None] * tangents[b])
    ahead, aside = dot(step, along), np.abs(cross(step, along))
    pairs = np.stack([2 * a + (ahead > 0), 2 * b + ((ahead > 0) == (agreement < 0))], axis=1)
    usable = (np.abs(agreement) > 0.5) & (aside < 0.4 * reach) & (may_join(a, b) if may_join else True)
    cost = np.abs(ahead) + 2 * aside + reach * (1 - np.abs(agreement))
    partner = match_ends(pairs[usable], cost[usable], 2 * len(points))
    return [points[np.array(entries + entries[:closed]) // 2] for entries, closed in walk(partner)]


def bridge_gaps(chains: Sequence[Chain], corner: float, gap: float) -> list[Chain]:
    """Joins ends up to `gap` apart that point at each other, and ends up to `corner` apart at an angle."""
    rings = [chain for chain in chains if is_ring(chain)]
    chains = [chain for chain in chains if not is_ring(chain)]
    if not chains:
        return rings
    lengths = np.array([polyline.length(chain) for chain in chains])
    tips, outward = np.concatenate([ends(chain[:, :2], 1.5 * corner) for chain in chains], axis=1)
    a, b = KDTree(tips).query_pairs(max(gap, corner), output_type="ndarray").T
    step = tips[b] - tips[a]
    distance = np.linalg.norm(step, axis=1)
    ahead_a, ahead_b, facing = dot(step, outward[a]), -dot(step, outward[b]), -dot(outward[a], outward[b])
    ahead = np.minimum(ahead_a, ahead_b)
    aside = np.sqrt(np.maximum(distance**2 - ahead**2, 0))
    turning = (distance <= corner) & (facing > -0.5) & (ahead_a + ahead_b > -0.3 * corner)
    # A bridged gap must be shorter than both of the lines that it joins.
    straight = (ahead > 0) & (aside < 0.4 * corner + 0.15 * distance) & (facing > 0.7)
    straight &= distance < np.minimum(lengths[a // 2], lengths[b // 2])
    may_close = (a // 2 != b // 2) | (lengths[a // 2] > 4 * np.maximum(distance, corner))
    usable = (turning | straight) & may_close
    cost = distance + 2 * aside + 2 * corner * (1 - facing)
    partner = match_ends(np.stack([a, b], axis=1)[usable], cost[usable], len(tips))
    joined = []
    for entries, closed in walk(partner):
        parts = [chains[entry // 2][:: -1 if entry % 2 else 1] for entry in entries]
        joined.append(np.concatenate([*parts, parts[0][:1]] if closed else parts))
    return rings + joined


def runs(mask: np.ndarray) -> list[slice]:
    """The stretches over which `mask` holds."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]


def ends(points: polyline.Points, baseline: float) -> Float[np.ndarray, "2 2 2"]:
    """The line's two tips, and the directions in which they point."""
    total = polyline.length(points)
    tips = points[[0, -1]]
    outward = tips - polyline.interpolate(points, np.array([min(baseline, total), max(total - baseline, 0)]))
    return np.stack([tips, unit(outward)])


def match_ends(
    pairs: Int[np.ndarray, "m 2"], cost: Float[np.ndarray, "m"], count: int
) -> Int[np.ndarray, "ends"]:
    """Each end's partner, or -1, taking the cheapest pairs first."""
    partner = [-1] * count
    for a, b in pairs[np.lexsort((pairs[:, 1], pairs[:, 0], cost))].tolist():
        if partner[a] < 0 and partner[b] < 0:
            partner[a], partner[b] = b, a
    return np.array(partner, int)


def walk(partner: Int[np.ndarray, "ends"]) -> Iterator[tuple[list[int], bool]]:
    """Item i has ends 2i and 2i + 1. Yields the ends by which a chain enters its items, and if it closes."""
    following = partner.tolist()
    visited = [False] * (len(partner) // 2)
    for start in [*np.flatnonzero(partner < 0).tolist(), *range(0, len(partner), 2)]:
        entries, end = [], start
        while end >= 0 and not visited[end // 2]:
            visited[end // 2] = True
            entries.append(end)
            end = following[end ^ 1]
        if entries:
            yield entries, end >= 0
