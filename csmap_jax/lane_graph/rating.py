"""How far each lane can be trusted: its traffic, its confidence, and whether a car may be routed over it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from csmap_jax.lane_graph.curves import Curves, poses_along
from csmap_jax.lane_graph.density import Density
from csmap_jax.lane_graph.matching import Matcher
from csmap_jax.lane_graph.network import Edge, predecessors, successors
from csmap_jax.lane_graph.tracing import Strand

# The confidence is logistic in 1, the probabilities of place and direction, the support, and being a link.
WEIGHTS = np.array([-3.3, 3.5, 1.7, 2.9, -0.4])
_DRIVEN_SHARE = 0.6  # Of a lane that traffic must cover for it to count as driven.
_IN_VIEW = 8.0  # Metres from a mapped line within which the ground was seen.
_SURE_PLACE, _SURE_DIRECTION = 0.6, 0.99  # The probabilities that a routable lane needs if nobody drove it.


def support_of(edge: Edge, density: Density, spacing: float, values: np.ndarray | None = None) -> float:
    """The vehicles that drove most of a lane, by one of the flow's columns."""
    passing = density.passing(
        poses_along(edge.points), 0.65 * spacing, density.flow.metres if values is None else values
    )
    return float(np.quantile(passing, 1 - _DRIVEN_SHARE))


def rated(
    edges: Sequence[Edge], lanes: Sequence[Strand], density: Density, spacing: float, lines: Curves | None
) -> list[Edge]:
    """The edges with their support, source, confidence and `routable`. `lanes` are what they were made of.

    A lane is routable if a mapping vehicle drove it, or two other vehicles did. On seen ground one other is
    enough, and none if the lines show its place and the traffic nearby settles its direction. A link that no
    mapping vehicle drove must join routable lanes, and be driven or go straight on.
    """
    matcher, table = Matcher(lanes, 1.0), np.concatenate([np.zeros((0, 3)), *(lane[:, 3:] for lane in lanes)])
    beliefs, is_link = np.zeros((len(edges), 3)), np.ones(len(edges), bool)
    for number, edge in enumerate(edges):
        point, aside = matcher.nearest(poses_along(edge.points))
        if edge.turn is None and (edge.status is None or np.mean(aside < 0.1) > 0.5):
            beliefs[number], is_link[number] = (
                np.mean(table[point] * np.isfinite(aside)[:, None], axis=0),
                False,
            )
    own = np.array(
        [
            edge.own or (not edge.turn and support_of(edge, density, spacing, density.flow.own) > 0.5)
            for edge in edges
        ]
    )
    support = np.rint(
        [edge.support if edge.turn else support_of(edge, density, spacing) for edge in edges]
    ).clip(own)
    seen = np.array(
        [
            lines is None
            or (lines.beside(poses_along(e.points), _IN_VIEW).curve >= 0).any(axis=1).mean() > 0.8
            for e in edges
        ]
    )
    sure = (beliefs[:, 0] > _SURE_PLACE) & (beliefs[:, 2] > _SURE_DIRECTION)
    routable = own | (support > 1) | (seen & (sure | ((support > 0) & (beliefs[:, 1] > _SURE_DIRECTION))))
    for number, ends in enumerate(zip(predecessors(edges), successors(edges), strict=True)):
        if is_link[number]:
            joined = [n for n in (*ends[0], *ends[1]) if not is_link[n]]
            beliefs[number] = beliefs[joined].min(axis=0, initial=1)
            lawful = support[number] > 0 or edges[number].turn == "straight"
            routable[number] = own[number] or (lawful and routable[joined].all())
    terms = np.column_stack([np.ones(len(edges)), beliefs[:, :2], support / (support + 1), is_link])
    confidences = expit(terms @ WEIGHTS) if lines is not None else support / (support + 1)
    return [
        replace(
            edge,
            support=count,
            source="driven" if count else "inferred",
            confidence=float(confidence),
            routable=bool(opened),
        )
        for edge, count, confidence, opened in zip(edges, support, confidences, routable, strict=True)
    ]
