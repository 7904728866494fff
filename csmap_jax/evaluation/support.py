"""Counts the drives that saw each stretch of a map's lines, and measures how far they disagree."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry import polyline
from csmap_jax.geometry.poses import to_world_from
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.vectors import unit
from csmap_jax.records import Drive, Region
from csmap_jax.vector.sampling import midpoints, sampled

_STRETCH = 20.0  # metres, at most
_STATIONS = 16  # along a stretch
_REACH = 1.5  # metres from a line, within which a detection is of it
_HEIGHT_WEIGHT = 0.3  # Heights only choose between levels, so they may be metres off.
_CLASS_GAP = 1e3  # keeps classes apart in one tree

Line = tuple[str, polyline.Chain]  # a class, and points with z where it is known


class Support(NamedTuple):
    """A row for each stretch."""

    line: Int[np.ndarray, "n"]
    spans: Float[np.ndarray, "n 2"]
    points: Float[np.ndarray, "n stations 2"]
    drives: Int[np.ndarray, "n"]
    disagreement: Float[np.ndarray, "n"]  # NaN with fewer than two drives
    last_seen: Float[np.ndarray, "n"]  # -inf with none


@dataclass(frozen=True)
class SupportStage:
    """A `scale.stage.Stage`. A region answers for the stretches whose middles it owns."""

    name: str = "quality"
    halo: float = _STRETCH
    fingerprint: tuple[()] = ()

    def __call__(self, drives: Iterable[Drive], region: Region, inputs: Sequence[Line]) -> Support | None:
        if not inputs:
            return None
        found = support_of(inputs, drives)
        middles = found.points[:, _STATIONS // 2]
        own = ((middles >= region.core[:2]) & (middles < region.core[2:])).all(axis=1)
        return Support(*(column[own] for column in found))


def support_of(lines: Sequence[Line], drives: Iterable[Drive]) -> Support:
    """A drive saw a stretch if its detections of that class lie along at least half of it."""
    line, spans, edges = _stretches(lines)
    names = sorted({name for name, _ in lines})
    classes = np.repeat(np.array([names.index(name) for name, _ in lines])[line], _STATIONS)
    stations = (edges[:, 1:] + edges[:, :-1]).reshape(-1, 3) / 2
    normals = unit(np.diff(edges[..., :2], axis=1).reshape(-1, 2)) @ [[0, 1], [-1, 0]]
    half_lengths = np.maximum(np.diff(spans)[:, 0], 1e-9) / 2
    trees = {False: KDTree(_keys(stations, classes, False))}
    count, total, squares, last_seen = *np.zeros((3, len(line))), np.full(len(line), -np.inf)
    for drive in sampled(drives):
        samples = midpoints(drive, _STRETCH / _STATIONS)
        z = np.nan if drive.heights is None else drive.heights[samples.frames] + samples.heights
        xy = to_world_from(samples.local, drive.poses, samples.frames)
        seen = np.c_[xy, np.broadcast_to(z, len(xy))]
        numbers = np.array([names.index(name) if name in names else -1 for name in drive.schema.names])
        tall = bool(np.isfinite(seen).all() and np.isfinite(stations).all())
        if tall not in trees:
            trees[tall] = KDTree(_keys(stations, classes, tall))
        keys = _keys(seen, numbers[samples.classes], tall)
        nearest = trees[tall].query(keys, distance_upper_bound=_REACH * (4 if tall else 1))[1]
        nearest = np.minimum(nearest, len(stations) - 1)
        misses = seen[:, :2] - stations[nearest, :2]
        matched = (np.hypot(*misses.T) < _REACH) & (classes[nearest] == numbers[samples.classes])
        station, weights = nearest[matched], samples.weights[matched]
        stretch, offsets = station // _STATIONS, (misses[matched] * normals[station]).sum(axis=1)
        # Short stretches have more stations than there are samples, so each sample covers its own length.
        covered = np.bincount(np.unique(station) // _STATIONS, minlength=len(line)) * _STRETCH / _STATIONS
        saw = covered >= half_lengths
        mean = np.bincount(stretch, weights * offsets, len(line)) / (
            np.bincount(stretch, weights, len(line)) + 1e-12
        )
        count, total, squares = count + saw, total + saw * mean, squares + saw * mean**2
        np.fmax.at(last_seen, stretch[saw[stretch]], drive.times[samples.frames[matched]][saw[stretch]])
    variance = (squares - total**2 / np.maximum(count, 1)) / np.where(count > 1, count - 1, np.nan)
    return Support(line, spans, edges[..., :2], count.astype(int), np.sqrt(np.abs(variance)), last_seen)


def _stretches(
    lines: Sequence[Line],
) -> tuple[np.ndarray, Float[np.ndarray, "n 2"], Float[np.ndarray, "n _m 3"]]:
    """Each line in equal pieces: their line, their span along it, and the edges of their stations."""
    lengths = np.array([polyline.length(points) for _, points in lines])
    pieces = np.ceil(lengths / _STRETCH - 1e-6).astype(int).clip(1)
    line, rank = ragged_range(pieces)
    along = (rank[:, None] + np.linspace(0, 1, _STATIONS + 1)) * (lengths / pieces)[line, None]
    edges = np.full((*along.shape, 3), np.nan)
    for (_, points), after, count in zip(lines, pieces.cumsum(), pieces, strict=True):
        own = slice(after - count, after)
        edges[own, :, : points.shape[1]] = polyline.interpolate(points, along[own])
    return line, along[:, [0, -1]], edges


def _keys(points: Float[np.ndarray, "n 3"], classes: Int[np.ndarray, "n"], tall: bool) -> np.ndarray:
    return np.c_[points[:, :2], _CLASS_GAP * classes + (_HEIGHT_WEIGHT * points[:, 2] if tall else 0)]
