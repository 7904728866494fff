"""Learns each drive's view from where it fails to detect lines that are known to exist.

A view is never cut merely because part of it held no detections, so an empty road leaves it whole.
A frame that detects next to nothing where much is known to be is blind, and reports no class.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry.neighbours import near_pairs
from csmap_jax.geometry.poses import to_local, to_world_from
from csmap_jax.geometry.ragged import evenly, group_means, stacked
from csmap_jax.geometry.vectors import direction
from csmap_jax.geometry.view import CUTS, View
from csmap_jax.records import Drive, MapLine
from csmap_jax.vector.detector import relative_scores
from csmap_jax.vector.sampling import SPACING, midpoints, sampled
from csmap_jax.vector.sparse_grid import cell_keys
from csmap_jax.vector.stations import Stations

_CELL = 2.0  # metres: the resolution of the known lines
_CONFIRMING_WEIGHT = 3.0  # confident detections with which a drive confirms a line in a cell
_MUCH, _BLIND = 30.0, 0.05  # a frame with so many metres of line in view is blind below this share of them
_MIN_FRAMES = 8  # with detections, below which a drive keeps its whole range
_MAX_FRAMES = 32  # of a drive, that its view is fitted to
_NORMALS = direction(np.radians(np.arange(0, 360, 5))).round(12)
_ROUGH = 6  # Every sixth direction is enough to tell that a view is not limited, as most are not.
_OFFSET_STEP = 0.25
# A cut's gain is the share of known points beyond it, less these multiples of two other shares.
_DETECTION_COST = 6.0  # so the recall beyond a cut is under a sixth of the mean
_AREA_COST = 0.02  # of cuts that explain the same misses, the smallest wins
_FIRST_GAIN, _LATER_GAIN = 0.12, 0.004  # the first cut must show that the view is limited at all
_CLEARANCE = 2.0  # metres between a cut and the missed lines, where the detections leave room
_ONE_LINE = 1.5  # metres: misses on one side that are no wider show a missing line, and not a blind side


class _KnownLines(NamedTuple):
    """One point for each cell and class in which a line was confirmed, relative to the anchor."""

    keys: Int[np.ndarray, "n"]  # sorted; the cell's key times the number of classes, plus the class
    xy: Float[np.ndarray, "n 2"]
    weights: Float[np.ndarray, "n"]


def learn_views(
    drives: Iterable[Drive], known_lines: Sequence[MapLine] = (), anchor: Float[np.ndarray, "2"] | None = None
) -> list[View]:
    """The view of each drive's frames, as `sampled` gives them.

    Lines count as known if the drive itself detected them from other positions, if two other drives did, or
    if they are among `known_lines`, such as a base map's. `anchor` places the grid of cells.
    """
    drives = sampled(drives)
    anchor, schema = drives.first_position() if anchor is None else anchor, drives.schema

    def in_cells(xy: np.ndarray, classes: np.ndarray, weights: np.ndarray | None) -> _KnownLines:
        cells = cell_keys(np.floor(xy / _CELL + 0.37).astype(np.int64))
        return _merged(cells * len(schema) + classes, xy, weights)

    given, own_keys = Stations(known_lines, schema), []
    known = in_cells(given.points[given.classes >= 0, :2] - anchor, given.classes[given.classes >= 0], None)
    known.weights[:] = 2.0
    for drive in drives:
        found = midpoints(drive, _CELL)
        xy = to_world_from(found.local, (drive.poses - [*anchor, 0.0]).round(6), found.frames)
        keys, xy, weights = in_cells(xy, found.classes, found.weights)
        own_keys.append(keys[confirmed := weights >= _CONFIRMING_WEIGHT])
        known = _merged(*stacked([known, (keys[confirmed], xy[confirmed], np.ones(confirmed.sum()))]))
    tree = KDTree(known.xy)
    return [
        _fit_view(replace(drive, poses=(drive.poses - [*anchor, 0.0]).round(6)), own, known, tree)
        for drive, own in zip(drives, own_keys, strict=True)
    ]


def _merged(keys: np.ndarray, xy: np.ndarray, weights: np.ndarray | None) -> _KnownLines:
    keys, cell = np.unique(keys, return_inverse=True)
    return _KnownLines(keys, group_means(cell, xy, weights), np.bincount(cell, weights).astype(float))


def _fit_view(drive: Drive, own: Int[np.ndarray, "n"], known: _KnownLines, tree: KDTree) -> View:
    count, chosen = len(drive.schema), _spread_frames(drive)
    metres = SPACING * np.diff(drive.offsets) * relative_scores(drive.scores)
    metres = np.bincount(drive.frame_of, metres, len(chosen))
    frames = np.flatnonzero(chosen | (metres < _MUCH / 2))
    row, cell = near_pairs(drive.poses[frames], tree, np.sqrt(2) * np.abs(drive.ranges).max(initial=0))
    frame, classes = frames[row], known.keys[cell] % count
    local, cuts = to_local(known.xy.take(cell, 0), drive.poses.take(frame, 0)), []
    seen, reported = View.of_ranges(drive.ranges).depth_from(frame, local) > 0, np.ones(count, bool)
    if chosen.sum() >= _MIN_FRAMES:
        expected = seen & chosen[frame] & ((known.weights >= 2)[cell] | np.isin(known.keys[cell], own))
        low, high = drive.ranges[chosen, ::2].min(0), drive.ranges[chosen, 1::2].max(0)
        area = np.stack(np.meshgrid(*np.linspace(low, high, 16).T), axis=-1).reshape(-1, 2)
        found = midpoints(drive, _CELL, chosen)
        if cuts := _fit_cuts(local[expected], found.local, found.weights, area):
            seen = View.of_ranges(drive.ranges, cuts).depth_from(frame, local) > 0
        chances = np.bincount(np.unique((frame * count + classes)[seen & chosen[frame]]) % count, None, count)
        reported = np.isin(np.arange(count), drive.classes) | (chances < _MIN_FRAMES // 2)
    # A line that only one drive confirmed counts half.
    lengths = seen * reported[classes] * np.minimum(known.weights[cell] / 2, 1) * _CELL
    in_view = np.bincount(frame, lengths, len(chosen))
    blind = (in_view >= _MUCH) & (metres < np.minimum(_BLIND * in_view, _MUCH / 2))
    return View.of_ranges(drive.ranges, cuts, reported & ~blind[:, None])


def _spread_frames(drive: Drive) -> Bool[np.ndarray, "frames"]:
    """Up to `_MAX_FRAMES` frames with detections, at different places if the drive moves enough."""
    frames = np.unique(drive.frame_of)
    places = ((drive.poses[frames, :2] - drive.poses[frames[:1], :2]).round(6) / _CELL).round().astype(int)
    moving = np.sort(frames[np.unique(cell_keys(places), return_index=True)[1]])
    frames = moving if len(moving) >= _MIN_FRAMES else frames
    return np.isin(np.arange(len(drive.times)), frames[evenly(len(frames), _MAX_FRAMES)])


def _fit_cuts(
    expected: Float[np.ndarray, "n 2"],
    detected: Float[np.ndarray, "m 2"],
    weights: Float[np.ndarray, "m"],
    area: Float[np.ndarray, "k 2"],
) -> list[tuple[float, float, float]]:
    """Greedily removes the half-planes that hold many `expected` points and almost no `detected` ones."""
    points = np.concatenate([expected, detected, area])
    kind = np.repeat([0, 1, 2], [len(expected), len(detected), len(area)])
    mass = np.concatenate([np.ones(len(expected)), weights, np.ones(len(area))])
    cuts: list[tuple[float, float, float]] = []
    while len(cuts) < CUTS and (totals := np.bincount(kind, mass, 3)).all():
        value = mass * (np.array([1, -_DETECTION_COST, -_AREA_COST]) / totals)[kind]
        if not cuts and _best_half_plane(points, value, _NORMALS[::_ROUGH])[0] < _FIRST_GAIN / 2:
            break
        gain, normal, limit = _best_half_plane(points, value, _NORMALS)
        if gain < (_LATER_GAIN if cuts else _FIRST_GAIN):
            break
        # Views are usually symmetric, and the other side may have had no lines to miss.
        mirrored, along = normal * [1, -1], points @ normal
        symmetric = not (points[kind == 1] @ mirrored > limit + _OFFSET_STEP).any()
        missed = (kind == 0) & (along >= limit)
        if not missed.any():
            break
        if not symmetric and np.ptp(np.quantile(along[missed], [0.1, 0.9])) < _ONE_LINE:
            points, kind, mass = (column[~missed] for column in (points, kind, mass))
            continue
        for side in np.unique([normal, mirrored if symmetric else normal], axis=0)[: CUTS - len(cuts)]:
            along = points @ side
            furthest = along[(kind == 1) & (along <= limit)].max(initial=-np.inf)
            offset = max(float(furthest), limit - _CLEARANCE)
            cuts.append((float(side[0]), float(side[1]), offset))
            points, kind, mass = (column[along <= offset] for column in (points, kind, mass))
    return cuts


def _best_half_plane(
    points: Float[np.ndarray, "n 2"], values: Float[np.ndarray, "n"], normals: Float[np.ndarray, "k 2"]
) -> tuple[float, Float[np.ndarray, "2"], float]:
    """The greatest sum of `values` over a half-plane n . p > d, with its n and d."""
    steps = np.floor(normals @ (points.T / _OFFSET_STEP)).astype(int)
    first, count = steps.min(), np.ptp(steps) + 1
    bins = steps - first + count * np.arange(len(normals))[:, None]
    sums = np.bincount(bins.ravel(), np.tile(values, len(normals)), count * len(normals))
    beyond = sums.reshape(-1, count)[:, ::-1].cumsum(1)  # The outermost offset comes first, and wins ties.
    direction, step = np.unravel_index(beyond.argmax(), beyond.shape)
    return float(beyond.max()), normals[direction], float((first + count - 1 - step) * _OFFSET_STEP)
