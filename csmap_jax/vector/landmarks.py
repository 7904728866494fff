"""The paper's fit: Chebyshev landmarks by GNC-TLS, with their parameters from CDTW.

One polynomial cannot follow a long kerb, so a line is fitted in pieces that overlap by half, and blended.
Each station has a place along its line, and piece k holds the places from k - 1 to k + 1.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.chebyshev import chebval

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import chains, gnc, polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.vectors import yaw_of
from csmap_jax.records import Drive, MapLine
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.propagation import propagate
from csmap_jax.vector.sampling import SampledDrives
from csmap_jax.vector.stations import STEP, Stations

_HALF_LENGTH, _HALF_TURN = 12.0, np.radians(75)  # Either uses up half a piece.
_CURVES, _POINTS = 16, 12  # of a piece, whose spanning tree has a quadratic cost, and on each curve
_RIDGE_WEIGHT = 0.02  # in frames: the ridge only constrains the curve where there are no detections
_TRUNCATION = 1.5  # metres: the paper's threshold c
_MAX_ORDER, _LENGTH_PER_ORDER = 6, 1.5

# A detection's stretch along a piece: its weight, its first x and y, which break ties, and its points' bytes.
Span = tuple[float, float, float, bytes]


def fit_landmarks(lines: Sequence[MapLine], drives: SampledDrives, settings: VectorSettings) -> list[MapLine]:
    """The lines, which follow the ridges of the evidence, refitted to the detections along them."""
    stations, places = Stations(lines, drives.schema), [np.array([-1.0])]
    for tangents in stations.by_line(stations.tangents):
        turns = np.abs(np.diff(np.unwrap(yaw_of(tangents))))
        used = np.r_[0, np.cumsum(STEP / _HALF_LENGTH + turns / _HALF_TURN)]
        places.append(places[-1][-1] + 2 + used / used[-1] * np.ceil(used[-1]))
    place, spans = np.concatenate(places[1:]), defaultdict[int, list[Span]](list)
    for drive in drives:
        for piece, span in _spans(drive, stations, place, settings):
            push = heapq.heappush if len(spans[piece]) < _CURVES - 1 else heapq.heappushpop
            push(spans[piece], span)

    points = stations.points[:, :2].copy()
    for piece, own in spans.items():
        rows = slice(np.searchsorted(place, piece - 1, "right"), np.searchsorted(place, piece + 1))
        ridge, blend = stations.points[rows, :2], np.cos((place[rows, None] - piece) * np.pi / 2) ** 2
        landmark = chebval(np.linspace(-1, 1, len(ridge)), np.asarray(_fit(*_problem(ridge, own)))).T
        points[rows] += blend * (ridge.mean(0) + landmark - ridge)
    fitted = stations.by_line(points)
    for line, curve in zip(lines, fitted, strict=True):
        curve[-1] = curve[0 if chains.is_ring(line.points) else -1]
    return [replace(line, points=polyline.simplify(xy, 0.01)) for line, xy in zip(lines, fitted, strict=True)]


def _spans(
    drive: Drive, stations: Stations, place: np.ndarray, settings: VectorSettings
) -> Iterator[tuple[int, Span]]:
    """Clips the drive's detections to the pieces that they run along, and turns them the pieces' way."""
    detector, found = Detector.of(settings), stations.match(drive, settings.association.reach)
    weights = detector.frame_weights(drive.poses)[drive.frame_of] * detector.score_weights(drive.scores)
    jumps = np.abs(np.diff(found.stations, prepend=0)) > 3
    stretch = np.cumsum(jumps | np.diff(found.detections, prepend=0).astype(bool))
    for parity in (0, 1):
        piece = 2 * np.round((place[found.stations] - parity) / 2).astype(int) + parity
        starts = np.flatnonzero(np.diff(stretch + 1j * piece, prepend=-1))
        stops = np.r_[starts, len(piece)][1:]
        advance = found.stations[stops - 1] - found.stations[starts]
        metres = weights[found.detections[starts]] * np.abs(advance) * STEP
        for run in np.flatnonzero((np.abs(advance) > 1) & (metres > 0)):
            xy = found.xy[starts[run] : stops[run]][:: 1 if advance[run] > 0 else -1]
            yield piece[starts[run]], (metres[run], xy[0, 0], xy[0, 1], xy.tobytes())


def _problem(ridge: Points, spans: Sequence[Span]) -> tuple[np.ndarray, np.ndarray, int]:
    """A piece's padded curves about its middle, with their weights, and the order of its landmark."""
    spans, length = sorted(spans), polyline.length(ridge)
    parts = [ridge, *(np.frombuffer(span[-1]).reshape(-1, 2) for span in spans)]
    points, stops = np.concatenate(parts) - ridge.mean(0), np.cumsum([len(part) for part in parts])
    along, curves, weights = polyline.arc_length(points), np.zeros((_CURVES, _POINTS, 2)), np.zeros(_CURVES)
    evenly = np.linspace(along[np.r_[0, stops[:-1]]], along[stops - 1], _POINTS, axis=1)
    curves[: len(parts)] = polyline.interpolate_at(points, along, evenly)
    weights[: len(parts)] = [_RIDGE_WEIGHT * length, *(span[0] for span in spans)]
    return curves, weights, min(1 + int(length / _LENGTH_PER_ORDER), _MAX_ORDER)


@jax.jit
def _fit(
    curves: Float[Array, "n points 2"], weights: Float[Array, "n"], order: Array
) -> Float[Array, "terms 2"]:
    t = propagate(curves, (weights > 0).sum())
    weights = (weights[:, None] * (abs(t) < 1.05)).ravel()  # Chebyshev terms grow fast beyond their interval.
    return gnc.fit_curve(
        t.ravel(), curves.reshape(-1, 2), weights, _TRUNCATION, max_order=_MAX_ORDER, order=order
    ).coefficients
