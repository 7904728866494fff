"""Mapped lines and traffic as weighted, oriented samples about a metre apart."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float, Int

from csmap_jax.config.lanes import LaneSettings
from csmap_jax.geometry.polyline import Points, length, resample, tangents
from csmap_jax.geometry.vectors import unit
from csmap_jax.records import MapLine, Track, VectorMap
from csmap_jax.topology.cleaning import Stretch, clean_tracks

_PARKED_EXTENT = 4.0  # Metres. A track that stays within this is a standing vehicle.
_PARKED_FIXES = 4  # Shorter tracks are often false detections.
_FULL_TRACK = 20.0  # Metres. A shorter track counts in proportion to its length.
_GENERATED_WEIGHT = 0.5  # Of a line that the prior completed.


class Kind(enum.IntEnum):
    DIVIDER = 0
    BOUNDARY = 1
    TRAFFIC = 2
    CROSSING = 3  # Samples fill a crossing, and point along the road that it spans.
    PARKED = 4  # These have no heading.


class Samples(NamedTuple):
    xy: Float[np.ndarray, "n 2"]
    headings: Float[np.ndarray, "n 2"]  # Unit vectors. Only traffic's have a meaningful sign.
    kinds: Int[np.ndarray, "n"]
    weights: Float[np.ndarray, "n"]

    def take(self, index: np.ndarray) -> "Samples":
        return Samples(*(column[index] for column in self))


def moving_traffic(tracks: Sequence[Track], settings: LaneSettings) -> list[Stretch]:
    """The stretches of forward driving in the tracks, without parked vehicles and position jumps."""
    return clean_tracks(
        [track for track in tracks if not _stands(track)], settings.max_gap, settings.max_jump
    )


def gather_samples(vector_map: VectorMap, traffic: Sequence[Stretch], tracks: Sequence[Track]) -> Samples:
    """Samples of the map's lines, of the moving `traffic`, and of those `tracks` that stand still."""
    parts = [_samples(np.zeros((0, 2)), np.zeros((0, 2)), Kind.PARKED, 0.0)]
    for line in vector_map.lines:
        if line.class_name in ("divider", "boundary") and length(line.points) >= 1:
            parts.append(_along(line.points, Kind[line.class_name.upper()], _weight(line)))
        elif line.class_name == "ped_crossing" and len(line.points) > 3:
            parts.append(_across_crossing(line))
    parts += [_along(s.xy, Kind.TRAFFIC, min(len(s.xy) / _FULL_TRACK, 1.0)) for s in traffic]
    standing = [np.median(t.xy, axis=0) for t in tracks if len(t.xy) >= _PARKED_FIXES and _stands(t)]
    parts.append(_samples(np.reshape(standing, (-1, 2)), np.zeros(2), Kind.PARKED, 1.0))
    return Samples(*map(np.concatenate, zip(*parts, strict=True)))


def _stands(track: Track) -> bool:
    return not len(track.xy) or bool(np.hypot(*np.ptp(track.xy, axis=0)) < _PARKED_EXTENT)


def _weight(line: MapLine) -> float:
    return float(np.sqrt(line.confidence)) * (_GENERATED_WEIGHT if line.source == "generated" else 1.0)


def _samples(xy: Points, headings: np.ndarray, kind: Kind, weight: float) -> Samples:
    return Samples(xy, np.broadcast_to(headings, xy.shape), np.full(len(xy), kind), np.full(len(xy), weight))


def _along(points: Points, kind: Kind, weight: float) -> Samples:
    even = resample(points, 1.0)
    return _samples(even, tangents(even), kind, weight)


def _across_crossing(line: MapLine) -> Samples:
    """The long axis of the crossing's rectangle. An L or a ring of crossings has no one axis: no samples."""
    area = shapely.make_valid(shapely.Polygon(line.points))
    if not area.area > max(0.6 * area.oriented_envelope.area, 1.0):
        return _samples(np.zeros((0, 2)), np.zeros(2), Kind.CROSSING, 0.0)
    corners = shapely.get_coordinates(area.oriented_envelope)[:4]
    short, long = sorted(np.diff(corners[:3], axis=0), key=np.linalg.norm)
    axis = resample(corners.mean(axis=0) + np.outer([-0.5, 0.5], long), 0.5)
    return _samples(axis, unit(short), Kind.CROSSING, _weight(line))
