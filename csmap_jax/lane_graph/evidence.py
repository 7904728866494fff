"""Mapped lines and traffic as weighted, oriented samples about a metre apart."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter1d

from csmap_jax.geometry.polyline import Chain
from csmap_jax.lane_graph.curves import Curves, Poses, lines_of, normals, poses_along
from csmap_jax.lane_graph.traffic import Flow
from csmap_jax.records import VectorMap

_ROAD_REACH = 12.0  # Metres from traffic or paint within which a boundary learns which side is the road.
_ROAD_SPREAD = 20.0  # Metres along the boundary over which that knowledge spreads.


class Kind(enum.IntEnum):
    DIVIDER = 0
    BOUNDARY = 1  # The road is on the left of its heading.
    TRAFFIC = 2
    CROSSING = 3  # On the outline, and at right angles to it.
    PARKED = 4  # These have no heading.


class Samples(NamedTuple):
    xy: Float[np.ndarray, "n 2"]
    z: Float[np.ndarray, "n"]
    headings: Float[np.ndarray, "n 2"]  # Unit vectors.
    kinds: Int[np.ndarray, "n"]
    weights: Float[np.ndarray, "n"]

    @property
    def poses(self) -> Poses:
        return np.column_stack([self.xy, self.z, self.headings])

    def take(self, index: np.ndarray) -> "Samples":
        return Samples(*(column[index] for column in self))

    def mirrored(self) -> "Samples":
        """The mirror image in the x axis, in which traffic keeps to the other side."""
        flip = np.array([1.0, -1.0])
        signs = np.where(self.kinds == Kind.BOUNDARY, -1.0, 1.0)[:, None]
        return self._replace(xy=self.xy * flip, headings=signs * self.headings * flip)


def gather_samples(vector_map: VectorMap, flow: Flow, parked: Chain) -> Samples:
    """Samples of the map's lines, of the moving traffic and of the places of standing vehicles."""

    def along(name: str, kind: Kind) -> list[Samples]:
        lines = lines_of(vector_map, name)
        return [_samples(poses_along(points), kind, np.sqrt(line.confidence)) for line, points in lines]

    on_road = _joined([*along("divider", Kind.DIVIDER), _samples(flow.poses, Kind.TRAFFIC, flow.weights)])
    outlines = _joined(along("ped_crossing", Kind.CROSSING))
    crossings = outlines._replace(headings=normals(outlines.headings))
    standing = _samples(np.pad(parked, ((0, 0), (0, 2))), Kind.PARKED, 1.0)
    return _joined([on_road, *_boundaries(along("boundary", Kind.BOUNDARY), on_road), crossings, standing])


def _samples(poses: Poses, kind: Kind, weights: float | np.ndarray) -> Samples:
    return Samples(
        poses[:, :2], poses[:, 2], poses[:, 3:], np.full(len(poses), kind), np.full(len(poses), weights)
    )


def _joined(parts: Sequence[Samples]) -> Samples:
    return Samples(
        *map(np.concatenate, zip(_samples(np.zeros((0, 5)), Kind.PARKED, 0.0), *parts, strict=True))
    )


def _boundaries(parts: Sequence[Samples], on_road: Samples) -> list[Samples]:
    """Each boundary in both directions, weighted by the share of nearby road that is then on its left.

    This is what tells an unpainted side street from an island of the same width.
    """
    hits = Curves([part.poses for part in parts]).beside(on_road.poses, _ROAD_REACH, 0.7)
    firsts, met = np.cumsum([0, *(len(part.xy) for part in parts)]), hits.curve >= 0
    on_left = ((hits.cosine > 0) == np.array([False, True]))[met]
    places = firsts[hits.curve[met]] + hits.point[met]
    votes = np.column_stack([np.bincount(places[side], minlength=firsts[-1]) for side in (on_left, ~on_left)])
    both = []
    for part, first in zip(parts, firsts, strict=False):
        own = np.minimum(votes[first : first + len(part.xy)], 2.0)
        left, right = gaussian_filter1d(own, _ROAD_SPREAD, axis=0, mode="constant").T + 1e-3
        for sign, share in ((1, left / (left + right)), (-1, right / (left + right))):
            directed = part._replace(headings=sign * part.headings, weights=share * part.weights)
            both.append(directed.take(share > 0.05))
    return both
