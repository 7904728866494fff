"""The probability of a lane at any place and heading, pooled from the cross-sections nearby."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d
from scipy.spatial import KDTree

from csmap_jax.lane_graph.curves import normals
from csmap_jax.lane_graph.driving_side import Side
from csmap_jax.lane_graph.evidence import Samples
from csmap_jax.lane_graph.layout import OFFSETS, STEP, TRUSTED, Weights, lane_probabilities
from csmap_jax.lane_graph.sections import REACH, place_sections, profiles
from csmap_jax.records import Memo

_SQUARE = 120.0  # Metres. Sections are computed and cached one square at a time.
_SHIFTS = np.arange(-4, 5)  # Steps to either side in which `probe` looks for the lane's middle.
_ALONG, _ACROSS, _TURN = 2.5, 5.0, 0.25  # Standard deviations of a section's weight: metres, metres, radians.
_PRIOR_WEIGHT = 0.1  # The weight of "no lane", which decides where no section is near.


class Probe(NamedTuple):
    xy: Float[np.ndarray, "2"]  # The most probable middle of a lane.
    heading: Float[np.ndarray, "2"]
    probability: float
    forward: float  # The probability that it runs along `heading` and not against it.


class LaneField:
    """The lane probabilities of all cross-sections of a map."""

    def __init__(self, samples: Samples, side: Side, weights: Weights, memo: Memo | None = None) -> None:
        """`memo` caches each square's probabilities, by the evidence within reach of it."""
        seeds = place_sections(samples)
        self.xy, self.headings, self._tree = seeds.xy, seeds.headings, KDTree(seeds.xy)
        self._lanes = np.zeros((len(seeds.xy), len(OFFSETS), 2), np.float32)
        for members, near in _squares(seeds, samples):
            compute = partial(_lane_probabilities, seeds.take(members), near, side, weights)
            inputs = [list(seeds.take(members)), list(near), side, list(weights)]
            self._lanes[members] = compute() if memo is None else memo("lane_sections", inputs, compute)

    def peaks(self, least: float) -> tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, "n 2"]]:
        """The places and headings at which some section sees a lane, the most certain first."""
        total = self._lanes.sum(axis=-1)
        section, place = np.nonzero((total >= least) & (total == maximum_filter1d(total, 9, axis=1)))
        order = np.argsort(-total[section, place], kind="stable")
        section, offsets = section[order], OFFSETS[place[order], None]
        return self.xy[section] + offsets * normals(self.headings[section]), self.headings[section]

    def probe(self, xy: Float[np.ndarray, "2"], heading: Float[np.ndarray, "2"]) -> Probe:
        """The best lane within a metre to either side of `xy` that runs along or against `heading`."""
        near = np.array(self._tree.query_ball_point(xy, TRUSTED - 1.25), int)
        axes, steps = self.headings[near], xy - self.xy[near]
        cos = axes @ heading
        signs = np.where(cos < 0, -1, 1)
        ahead, aside = (axes * steps).sum(axis=1), axes[:, 0] * steps[:, 1] - axes[:, 1] * steps[:, 0]
        weights = np.exp(-((ahead / _ALONG) ** 2 + (aside / _ACROSS) ** 2 + (1 - cos**2) / _TURN**2) / 2)
        bins = ((aside + TRUSTED) / STEP).astype(int)[:, None] + signs[:, None] * _SHIFTS
        lanes = self._lanes[near[:, None], bins]
        either = lanes[..., 0] + lanes[..., 1]
        pooled = weights @ either / (weights.sum() + _PRIOR_WEIGHT)
        # The small penalty keeps a trace on one of two nearly equal peaks.
        best = np.argmax(pooled - 0.004 * _SHIFTS**2)
        votes = weights * either[:, best]
        if votes.sum() < 1e-6:
            return Probe(xy, heading, 0.0, 0.5)
        mean = (votes * signs) @ axes
        forward = weights @ np.where(signs > 0, lanes[:, best, 0], lanes[:, best, 1]) / votes.sum()
        moved = xy + STEP * _SHIFTS[best] * np.array([-heading[1], heading[0]])
        return Probe(moved, mean / np.hypot(*mean), float(pooled[best]), float(forward))


def _squares(seeds: Samples, samples: Samples) -> Iterator[tuple[np.ndarray, Samples]]:
    """The seeds in each square, and the samples within reach of it."""
    squares, owner = np.unique(seeds.xy // _SQUARE, axis=0, return_inverse=True)
    tree, order = KDTree(samples.xy), np.argsort(owner, kind="stable")
    for square, members in zip(squares, np.split(order, np.cumsum(np.bincount(owner))), strict=False):
        near = tree.query_ball_point(
            (square + 0.5) * _SQUARE, _SQUARE / 2 + REACH, np.inf, return_sorted=True
        )
        yield members, samples.take(np.array(near))


def _lane_probabilities(
    seeds: Samples, samples: Samples, side: Side, weights: Weights
) -> Float[np.ndarray, "sections offsets 2"]:
    if side == "right":
        return lane_probabilities(weights, profiles(seeds, samples))
    axes = seeds._replace(xy=seeds.xy * [1, -1], headings=seeds.headings * [1, -1])
    return lane_probabilities(weights, profiles(axes, samples.mirrored()))[:, ::-1]
