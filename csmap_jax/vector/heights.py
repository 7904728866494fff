"""Fits heights along the finished lines of one level."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import ndimage
from scipy.spatial import KDTree

from csmap_jax.geometry import chains, levels, polyline
from csmap_jax.geometry.ragged import group_means, stacked
from csmap_jax.geometry.vectors import dot
from csmap_jax.records import MapLine
from csmap_jax.vector.sampling import SampledDrives, path_of
from csmap_jax.vector.stations import Stations

_SMOOTHING = 4.0  # stations: the sigma of a local linear fit
_STRAY = 1.0  # metres off the vehicle's road at which a sample's weight halves
_DISSENT = 0.5  # metres from the other drives at which a drive's weight halves
_ROAD_WEIGHT = 1e-3  # of the nearest path's height, which decides only where nothing was detected
_FURTHEST = 100.0  # metres from a known height beyond which a line gets none
_TOLERANCE = 0.03  # metres by which the written heights may leave the fit


def lifted(lines: Sequence[MapLine], drives: SampledDrives) -> list[MapLine]:
    """The lines with heights, from the detections along them or else from the nearest path."""
    paths = [path[np.isfinite(path[:, 2])] for path in map(path_of, drives.paths)]
    if not lines or not any(map(len, paths)):
        return list(lines)
    stations, rows = Stations(lines, drives.schema), []
    count = len(stations.points)
    for drive in drives:
        seen = stations.match(drive)
        # A detector's heights worsen with range faster than its positions do.
        weights = np.isfinite(seen.heights) * seen.weights**2 / (1 + (seen.rises / _STRAY) ** 2)
        total, z = (np.bincount(seen.stations, weights * x, count) for x in (1, np.nan_to_num(seen.heights)))
        own = np.flatnonzero(total)
        # All frames of a drive share its error, so it counts at most once.
        rows.append((own, z[own] / total[own], total[own] / (1 + total[own])))
    points = np.concatenate(paths)
    slopes = np.concatenate([levels.grades(path)[:, None] * polyline.tangents(path) for path in paths])
    distance, near = KDTree(points[:, :2]).query(stations.points[:, :2])
    ahead = stations.points[:, :2] - points[near, :2]
    rise = dot(slopes[near], ahead) / np.maximum(2 * distance / levels.LONGEST_STEP, 1)
    rows.append((np.arange(count), points[near, 2] + rise, np.full(count, _ROAD_WEIGHT)))

    station, z, weights = stacked(rows)
    trusted = weights
    for _ in range(4):
        means, total = group_means(station, z, trusted), np.bincount(station, trusted)
        trusted = weights / (1 + ((z - means[station]) / _DISSENT) ** 2)
    profiles = zip(lines, *map(stations.by_line, (means, total, distance)), strict=True)
    return [
        _with_profile(line, _smoothed(own, weight), drives.schema.kind(line.class_name) == "line")
        if far.min() < _FURTHEST
        else line
        for line, own, weight, far in profiles
    ]


def _smoothed(z: Float[np.ndarray, "n"], weights: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """A weighted straight line around each station, which unlike a mean keeps the slope at the ends."""
    steps = np.arange(-3 * _SMOOTHING, 3 * _SMOOTHING + 1)
    kernels = np.exp(-0.5 * (steps / _SMOOTHING) ** 2) * steps ** np.arange(3)[:, None]
    w0, w1, w2 = (ndimage.correlate1d(weights, kernel, mode="constant") for kernel in kernels)
    z0, z1 = (ndimage.correlate1d(weights * z, kernel, mode="constant") for kernel in kernels[:2])
    w2 += 0.1 * w0
    return (w2 * z0 - w1 * z1) / (w0 * w2 - w1**2)


def _with_profile(line: MapLine, z: Float[np.ndarray, "n"], may_bend: bool) -> MapLine:
    """The line at these evenly spaced heights, with more points where the slope changes."""
    own = polyline.arc_length(line.points)
    if chains.is_ring(line.points):
        z[[0, -1]] = z[[0, -1]].mean()
    even = np.linspace(0, own[-1], len(z))
    knots = polyline.simplify(np.c_[even, z], _TOLERANCE)[:, 0]
    along = np.union1d(own, knots[may_bend & (np.abs(knots[:, None] - own).min(1) > 0.5)])
    return replace(line, points=polyline.interpolate(line.points, along), heights=np.interp(along, even, z))
