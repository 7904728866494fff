"""How far each lane can be trusted: its traffic, its confidence, and whether a car may be routed over it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import expit

from csmap_jax.lane_graph.curves import Curves, poses_along
from csmap_jax.lane_graph.density import Density
from csmap_jax.lane_graph.network import Edge, predecessors, successors

# Of 1, the probability of a lane, its support, and being a link. `experiments/lane_graph.py` fits them.
WEIGHTS = np.array([-2.6, 4.5, 2.8, 0.1])
_DRIVEN_SHARE = 0.6  # Of a lane that traffic must cover for it to count as driven.
_STEADY = 10  # Metres. A shorter part of a lane is not rated apart.
_IN_VIEW = 8.0  # Metres from a mapped line within which the ground was seen.
_SURE_PLACE, _SURE_DIRECTION = 0.6, 0.99  # The probabilities that a routable lane needs if nobody drove it.


def support_of(
    edge: Edge, density: Density, spacing: float, *, own: bool = False, share: float = _DRIVEN_SHARE
) -> float:
    """The vehicles, or the mapping vehicles, that drove this `share` of a lane or chose a junction link."""
    if edge.turn:
        return edge.own if own else edge.support
    values = density.flow.own if own else density.flow.metres
    passing = density.passing(poses_along(edge.points), 0.65 * spacing, values)
    return max(float(np.quantile(passing, 1 - share)), edge.own)


def cut_where_drives_end(edge: Edge, density: Density, spacing: float) -> list[Edge]:
    """So that the part of a lane that a mapping vehicle drove is rated apart from the rest."""
    driven = density.passing(poses_along(edge.points), 0.65 * spacing, density.flow.own) > 0.5
    changes = 1 + np.flatnonzero(np.diff(median_filter(driven, 2 * _STEADY + 1, mode="mirror")))
    return edge.cut(n for n in changes.tolist() if _STEADY < n < len(driven) - _STEADY and not edge.turn)


def rated(edges: Sequence[Edge], density: Density, spacing: float, lines: Curves | None) -> list[Edge]:
    """The edges with their support, source, confidence and `routable`.

    A lane is routable if a mapping vehicle drove it, or two other vehicles did. On seen ground one other is
    enough, and none if the lines show its place and the traffic nearby settles its direction. A link that no
    mapping vehicle drove must join routable lanes, and be driven or go straight on.
    """
    # The probabilities of each edge's place, of its direction, and of that by the traffic alone.
    beliefs, is_link, seen = np.zeros((len(edges), 3)), np.ones(len(edges), bool), np.ones(len(edges), bool)
    for number, edge in enumerate(edges):
        on_lane = edge.points[:, 4] > 0
        if edge.turn is None and on_lane.mean() > 0.5:
            beliefs[number], is_link[number] = edge.points[on_lane, 3:].mean(axis=0), False
        if lines is not None:
            met = lines.beside(poses_along(edge.points), _IN_VIEW).curve >= 0
            seen[number] = met.any(axis=1).mean() > 0.8
    own = np.array([support_of(edge, density, spacing, own=True) > 0.5 for edge in edges])
    support = np.rint([support_of(edge, density, spacing) for edge in edges])
    sure = (beliefs[:, 0] > _SURE_PLACE) & (beliefs[:, 2] > _SURE_DIRECTION)
    routable = own | (support > 1) | (seen & (sure | ((support > 0) & (beliefs[:, 1] > _SURE_DIRECTION))))
    for number, ends in enumerate(zip(predecessors(edges), successors(edges), strict=True)):
        if is_link[number]:
            joined = [n for n in (*ends[0], *ends[1]) if not is_link[n]]
            beliefs[number] = beliefs[joined].min(axis=0, initial=1)
            lawful = support[number] > 0 or edges[number].turn == "straight"
            routable[number] = own[number] or (lawful and routable[joined].all())
    terms = np.column_stack([np.ones(len(edges)), beliefs[:, 0], support / (support + 1), is_link])
    confidences = beliefs[:, 1] * expit(terms @ WEIGHTS) if lines is not None else support / (support + 1)
    rows = zip(edges, support.tolist(), confidences.tolist(), routable.tolist(), strict=True)
    return [replace(edge, support=count, confidence=p, routable=opened) for edge, count, p, opened in rows]
