"""Which side of the road the traffic keeps to."""

from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.geometry.ragged import evenly
from csmap_jax.geometry.vectors import cross
from csmap_jax.lane_graph.evidence import Kind, Samples
from csmap_jax.lane_graph.layout import OFFSETS, Weights, lane_probabilities
from csmap_jax.lane_graph.sections import CHANNELS, profiles

Side = Literal["right", "left"]

_PROBES = 128
_ONCOMING = (2.0, 12.0)  # Metres sideways between two vehicles that pass each other.
_DOUBT = 30.0  # Metres of traffic that it takes to overrule the commoner side.


def driving_side(samples: Samples, weights: Weights) -> Side:
    """Left if the traffic clearly says so, and otherwise right.

    Traffic votes by the side on which oncoming traffic passes it. Where there is none, it votes by the side
    under which the lines alone predict its direction.
    """
    traffic = samples.take(samples.kinds == Kind.TRAFFIC)
    if not len(traffic.xy):
        return "right"
    probes = traffic.take(evenly(len(traffic.xy), _PROBES))
    right = _agreement(probes, samples, weights)
    left = _agreement(probes.mirrored(), samples.mirrored(), weights)
    passing = oncoming_on_left(probes, traffic)
    votes = np.where(passing != 0, passing, (right - left) / 2)
    return "left" if votes.mean() * np.minimum(traffic.weights, 1).sum() < -_DOUBT else "right"


def oncoming_on_left(probes: Samples, traffic: Samples) -> np.ndarray:
    """For each probe, 1 if oncoming traffic passes mostly on its left, -1 on its right, or else 0."""
    pairs = KDTree(probes.xy).sparse_distance_matrix(KDTree(traffic.xy), _ONCOMING[1], output_type="ndarray")
    probe, other = pairs["i"], pairs["j"]
    aside = cross(probes.headings[probe], traffic.xy[other] - probes.xy[probe])
    opposed = (probes.headings[probe] * traffic.headings[other]).sum(axis=1) < -0.95
    votes = np.sign(aside) * opposed * (np.abs(aside) > _ONCOMING[0])
    return np.sign(np.bincount(probe, votes, len(probes.xy)))


def _agreement(probes: Samples, samples: Samples, weights: Weights) -> np.ndarray:
    """How much likelier each probe's own direction is than the opposite, with all traffic hidden."""
    evidence = profiles(probes, samples) * np.array([kind != Kind.TRAFFIC for kind, _ in CHANNELS], "f4")
    forward, backward = lane_probabilities(weights, evidence)[:, np.abs(OFFSETS) < 1].max(axis=1).T
    return forward - backward
