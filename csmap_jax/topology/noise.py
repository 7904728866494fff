"""Detects tracks that are too noisy to show lanes, and reduces them to one line for each carriageway."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points, resample, tangents
from csmap_jax.geometry.ragged import evenly
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.topology.cleaning import Stretch
from csmap_jax.topology.flow import REVISIT, SAME_WAY, flow_cells

_PROBES = 400  # Places at which the lateral spread is measured.
_STRAIGHT = np.cos(np.radians(12))  # The most that a road may turn over `_SPAN` metres around a probe.
_SPAN = 16
_SAME_PATH, _BETWEEN_LANES = 0.8, 2.4  # Lateral distances between two passes, in metres.
# The median share of nearby passes that lie between lanes. It is 0.2 for a lateral error of 0.45 m, this
# value for 1.1 m, and 2/3 for evenly spread traffic.
_UNRESOLVED = 0.55
_MIN_NEIGHBOURS, _MIN_PROBES = 4, 20
_CELL = 2.0  # Metres.
_ACROSS, _ALONG = 8.0, 3.0  # Half the window of the mean shift, in metres.
_ITERATIONS = 3


def shows_lanes(stretches: Sequence[Stretch]) -> bool:
    """False if, on straight roads, passes are nearly as often half a lane apart as on the same path."""
    points = np.concatenate([stretch.xy for stretch in stretches])
    headings = np.concatenate([tangents(stretch.xy) for stretch in stretches])
    owner = np.repeat(np.arange(len(stretches)), [len(stretch.xy) for stretch in stretches])
    straight = (owner[_SPAN:] == owner[:-_SPAN]) & (
        (headings[_SPAN:] * headings[:-_SPAN]).sum(-1) > _STRAIGHT
    )
    probes = np.flatnonzero(straight) + _SPAN // 2
    tree, shares = KDTree(points, balanced_tree=False), []
    for probe in probes[evenly(len(probes), _PROBES)]:
        near = np.array(tree.query_ball_point(points[probe], _BETWEEN_LANES))
        other = (owner[near] != owner[probe]) | (np.abs(near - probe) > REVISIT)
        offsets = points[near] - points[probe]
        abreast = (np.abs(offsets @ headings[probe]) < 0.5) & (headings[near] @ headings[probe] > SAME_WAY)
        lateral = np.abs(cross(headings[probe], offsets[other & abreast]))
        if len(lateral) >= _MIN_NEIGHBOURS:
            shares.append(np.mean(lateral > _SAME_PATH))
    return len(shares) < _MIN_PROBES or bool(np.median(shares) < _UNRESOLVED)


def onto_carriageways(stretches: Sequence[Stretch], anchor: np.ndarray) -> tuple[list[Stretch], float]:
    """Moves each track sideways to the middle of the traffic that goes its way, by mean shift.

    Returns the moved tracks, and the root mean square of how far they moved, in metres.
    """
    curves = [stretch.xy for stretch in stretches]
    for _ in range(_ITERATIONS):
        curves = _mean_shift(curves, anchor)
    moves = np.concatenate([curve - stretch.xy for curve, stretch in zip(curves, stretches, strict=True)])
    moved = [replace(s, xy=resample(curve, 1.0)) for curve, s in zip(curves, stretches, strict=True)]
    return moved, float(np.sqrt((moves**2).sum(-1).mean()))


def _mean_shift(curves: list[Points], anchor: np.ndarray) -> list[Points]:
    points, headings = np.concatenate(curves), np.concatenate([tangents(curve) for curve in curves])
    cell_of, poses = flow_cells(points, headings, _CELL, anchor)
    tree = KDTree(poses[:, :2])
    pairs = tree.sparse_distance_matrix(tree, _ACROSS, output_type="ndarray")
    a, b = poses[pairs["i"]], poses[pairs["j"]]
    inside = (np.abs(((b - a)[:, :2] * a[:, 2:]).sum(-1)) < _ALONG) & ((a * b)[:, 2:].sum(-1) > SAME_WAY)
    weights = np.bincount(cell_of)[pairs["j"]] * inside
    means = np.stack([np.bincount(pairs["i"], weights * column) for column in b.T], axis=-1)
    means = (means / np.bincount(pairs["i"], weights)[:, None])[cell_of]
    normals = unit(means[:, 2:])[:, ::-1] * [-1, 1]
    shifts = normals * ((means[:, :2] - points) * normals).sum(-1, keepdims=True)
    by_curve = np.split(shifts, np.cumsum([len(curve) for curve in curves])[:-1])
    return [
        curve + gaussian_filter1d(shift, _ALONG, axis=0, mode="nearest")
        for curve, shift in zip(curves, by_curve, strict=True)
    ]
