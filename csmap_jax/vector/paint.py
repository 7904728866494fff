"""Fuses markings and colours along finished lines, and splits the lines where they change."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.geometry import polyline
from csmap_jax.records import COLOURS, MARKINGS, MapLine
from csmap_jax.vector.sampling import REVERSED, SampledDrives
from csmap_jax.vector.stations import Stations

_GLIMPSE = 0.3  # weighted frames with which a drive has half of its one vote
_CHANGE = 3.0  # what a change of paint costs, in stations at which all drives agree


def painted(lines: Sequence[MapLine], drives: SampledDrives) -> list[MapLine]:
    """The lines with the paint that most drives reported. A detector repeats its errors within a drive."""
    if not lines or all(path.markings is None and path.colours is None for path in drives.paths):
        return list(lines)
    stations = Stations(lines, drives.schema)
    markings, colours = (np.zeros((len(stations.points), len(values))) for values in (MARKINGS, COLOURS))
    for drive in drives:
        seen = stations.match(drive)
        if drive.markings is not None:
            stated = drive.markings[seen.detections]
            _vote(markings, seen.stations, np.where(seen.forwards, stated, REVERSED[stated]), seen.weights)
        if drive.colours is not None:
            _vote(colours, seen.stations, drive.colours[seen.detections], seen.weights)
    for votes in (markings, colours):
        votes[:, 0] = ~votes.any(1)
        votes /= votes.sum(1, keepdims=True)
    parts = list[MapLine]()
    for line, marking, colour in zip(lines, *map(stations.by_line, (markings, colours)), strict=True):
        shares = (marking[:, :, None] + colour[:, None]).reshape(len(marking), -1)
        cost = _CHANGE if drives.schema.kind(line.class_name) == "line" else np.inf
        parts += _split(line, _likeliest(shares, cost))
    return parts


def _vote(votes: np.ndarray, stations: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
    """Adds one drive's vote at each station, shared among the values that its frames reported."""
    weights = weights * (values > 0)
    np.add.at(votes, (stations, values), weights / (np.bincount(stations, weights)[stations] + _GLIMPSE))


def _likeliest(shares: Float[np.ndarray, "n paints"], cost: float) -> Int[np.ndarray, "n"]:
    """The paints with the greatest sum of shares, less `cost` for each change, by Viterbi."""
    starts = np.flatnonzero(np.diff(shares.argmax(1), prepend=-1))
    scores = np.add.reduceat(shares, starts)
    for before, score in pairwise(scores):
        score += np.maximum(before, before.max() - cost)
    paints = [scores[-1].argmax()]
    for score in scores[-2::-1]:
        paints.append(paints[-1] if score[paints[-1]] >= score.max() - cost else score.argmax())
    return np.repeat(paints[::-1], np.diff(starts, append=len(shares)))


def _split(line: MapLine, paints: Int[np.ndarray, "stations"]) -> Iterator[MapLine]:
    changes, length = np.flatnonzero(np.diff(paints)) + 1, polyline.length(line.points)
    cuts = [0.0, *((changes - 0.5) * length / (len(paints) - 1)), length]
    for span, paint in zip(pairwise(cuts), paints[[0, *changes]], strict=True):
        part = polyline.between(line.xyz, *span)
        marking, colour = divmod(paint, len(COLOURS))
        heights = None if line.heights is None else part[:, 2]
        yield replace(
            line, points=part[:, :2], heights=heights, marking=MARKINGS[marking], colour=COLOURS[colour]
        )
