"""Mapped lines and traffic as weighted, oriented samples about a metre apart."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter1d

from csmap_jax.config.lanes import LaneSettings
from csmap_jax.geometry.polyline import Points, length, resample, tangents
from csmap_jax.lane_graph.curves import Curves
from csmap_jax.records import MapLine, Track, VectorMap
from csmap_jax.topology.cleaning import Stretch, clean_tracks
from csmap_jax.topology.flow import flow_cells

_PARKED_EXTENT = 4.0  # Metres. A track that stays within this is a standing vehicle.
_PARKED_FIXES = 4  # Shorter tracks are often false detections.
_FULL_TRACK = 20.0  # Metres. A shorter track counts in proportion to its length.
_TRAFFIC_CELL = 0.5  # Metres. Traffic is pooled in cells, so that a busy road costs no more than a quiet one.
_GENERATED_WEIGHT = 0.5  # Of a line that the prior completed.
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
    headings: Float[np.ndarray, "n 2"]  # Unit vectors.
    kinds: Int[np.ndarray, "n"]
    weights: Float[np.ndarray, "n"]

    def take(self, index: np.ndarray) -> "Samples":
        return Samples(*(column[index] for column in self))

    def mirrored(self) -> "Samples":
        """The mirror image in the x axis, in which traffic keeps to the other side."""
        flip = np.array([1.0, -1.0])
        signs = np.where(self.kinds == Kind.BOUNDARY, -1.0, 1.0)[:, None]
        return self._replace(xy=self.xy * flip, headings=signs * self.headings * flip)


def moving_traffic(tracks: Sequence[Track], settings: LaneSettings) -> list[Stretch]:
    """The stretches of forward driving in the tracks, without parked vehicles and position jumps."""
    moving = [track for track in tracks if not _stands(track)]
    return clean_tracks(moving, settings.max_gap, settings.max_jump)


def parked_vehicles(tracks: Sequence[Track]) -> Points:
    """The places of the vehicles that stood still for as long as they were tracked."""
    standing = [np.median(t.xy, axis=0) for t in tracks if len(t.xy) >= _PARKED_FIXES and _stands(t)]
    return np.reshape(standing, (-1, 2))


def gather_samples(vector_map: VectorMap, traffic: Sequence[Points], parked: Points) -> Samples:
    """Samples of the map's lines, of the paths of moving vehicles and of the places of standing ones."""

    def lines(name: str) -> list[MapLine]:
        return [line for line in vector_map.lines if line.class_name == name and length(line.points) >= 1]

    paint = [_along(line.points, Kind.DIVIDER, _weight(line)) for line in lines("divider")]
    on_road = _joined([*paint, _pooled(traffic)])
    outlines = _joined([_along(line.points, Kind.CROSSING, _weight(line)) for line in lines("ped_crossing")])
    crossings = outlines._replace(headings=outlines.headings[:, ::-1] * [-1, 1])
    standing = _samples(parked, np.zeros(2), Kind.PARKED, 1.0)
    return _joined([on_road, *_boundaries(lines("boundary"), on_road), crossings, standing])


def _stands(track: Track) -> bool:
    return not len(track.xy) or bool(np.hypot(*np.ptp(track.xy, axis=0)) < _PARKED_EXTENT)


def _weight(line: MapLine) -> float:
    return float(np.sqrt(line.confidence)) * (_GENERATED_WEIGHT if line.source == "generated" else 1.0)


def _samples(xy: Points, headings: np.ndarray, kind: Kind, weights: float | np.ndarray) -> Samples:
    return Samples(xy, np.broadcast_to(headings, xy.shape), np.full(len(xy), kind), weights + 0.0 * xy[:, 0])


def _joined(parts: Sequence[Samples]) -> Samples:
    empty = _samples(np.zeros((0, 2)), np.zeros(2), Kind.PARKED, 0.0)
    return Samples(*map(np.concatenate, zip(empty, *parts, strict=True)))


def _along(points: Points, kind: Kind, weight: float) -> Samples:
    even = resample(points, 1.0)
    return _samples(even, tangents(even), kind, weight)


def _pooled(traffic: Sequence[Points]) -> Samples:
    every = _joined([_along(xy, Kind.TRAFFIC, min(length(xy) / _FULL_TRACK, 1.0)) for xy in traffic])
    if not traffic:
        return every
    cell, poses = flow_cells(every.xy, every.headings, _TRAFFIC_CELL, np.zeros(2))
    return _samples(poses[:, :2], poses[:, 2:], Kind.TRAFFIC, np.bincount(cell, every.weights))


def _boundaries(lines: Sequence[MapLine], on_road: Samples) -> list[Samples]:
    """Each boundary in both directions, weighted by the share of nearby road that is then on its left.

    This is what tells an unpainted side street from an island of the same width.
    """
    parts = [_along(line.points, Kind.BOUNDARY, _weight(line)) for line in lines]
    hits = Curves([part.xy for part in parts]).beside(on_road.xy, on_road.headings, _ROAD_REACH, 0.7)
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
