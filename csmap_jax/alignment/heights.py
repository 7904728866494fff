"""Solves for the error of each drive's GNSS height, without joining roads on different levels.

Passes that meet in plan are merged into groups, surest first. Two groups are on one level if their difference
in height is likelier to be GNSS error than a deck, given their spread and whether they saw the same lines.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree
from scipy.special import betaln

from csmap_jax.geometry import levels, polyline
from csmap_jax.geometry.poses import to_world_from
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import Drive
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.sampling import midpoints, path_of, sampled
from csmap_jax.vector.sparse_grid import cell_keys, key_cells

_PASS_LENGTH = 1000.0  # metres of a drive that are merged as one
_KNOT, _STIFFNESS = 50.0, 10.0  # metres between the knots of a pass's drift, and its weight in cells
_JUMP = 0.2  # the grade beyond which a step to another level is a jump of the fix
_CELL = 4.0  # metres: the side of the cells in which passes compare the road's height
_PARTNERS = 3  # of each pass in a cell, the next in height, which keeps the work linear in the drives
_USUAL_ERROR, _USUAL_COUNT = 1.5, 4  # the prior on the fleet's height error, in metres and in passes
_ONE_LEVEL, _SAME_LINES = 1.5, 4.0  # prior log-odds that passes are on one level, and more if lines agree
_AGREEMENT = (0.55, 0.8)  # shares of lines in common that show two roads, and one
_AROUND = 14.0  # metres from a meeting and the other pass within which lines are compared
_HIGHEST_TWIN = 11.0  # metres; the same lines any further apart show a bad fix or another datum
# The least likeness of lines and the widest gap in each round. Doubtful meetings wait until groups are large.
_ROUNDS = ((0.5, levels.CLEARANCE), (0.5, np.inf), (0.0, np.inf))
_SHIFTS = np.mgrid[-7:7.1:1.4, -7:7.1:1.4, 0:1].reshape(3, -1).T  # that the poses may be off by in plan


class _Pass(NamedTuple):
    path: Float[np.ndarray, "n 2"]
    cells: Int[np.ndarray, "cells"]  # the keys of those that it drove or detected lines in
    heights: Float[np.ndarray, "cells"]
    along: Float[np.ndarray, "cells"]  # how far along the path it was when it saw each
    lines: Float[np.ndarray, "m 3"]  # detected points, with a third axis that keeps the classes apart


class _Meeting(NamedTuple):
    first: int
    second: int
    rise: float  # of the first pass over the second
    places: Float[np.ndarray, "n 2"]


def height_offsets(drives: Iterable[Drive]) -> list[Float[np.ndarray, "_frames"]]:
    """What to add to the heights of each drive, for the frames that `sampled` gives. 0 where it has none.

    The offsets of passes that are tied together average to 0, since nothing else says which is right.
    """
    drives, passes, members = sampled(drives), list[_Pass](), []
    offsets = [_jumps_undone(path_of(path)) for path in drives.paths]
    if all(path.heights is None for path in drives.paths):
        return offsets
    for drive, own in zip(drives, offsets, strict=True):
        for frames, one in _passes(replace(drive, heights=path_of(drive)[:, 2] + own)):
            members.append((own, frames))
            passes.append(one)
    if passes:
        pairs = _neighbours(passes)
        drifts = _drifts(passes, pairs, *_merged(passes, _meetings(passes, pairs)))
        for (own, frames), one, knots in zip(members, passes, drifts, strict=True):
            own[frames] += np.interp(polyline.arc_length(one.path) / _KNOT, np.arange(len(knots)), knots)
    return offsets


def _jumps_undone(path: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n"]:
    """The offsets that take out the steps in height that no road has."""
    known, offsets = np.flatnonzero(np.isfinite(path[:, 2])), np.zeros(len(path))
    if len(known) > 1:
        rise, run = np.diff(path[known, 2]), np.diff(polyline.arc_length(path[known]))
        undone = -np.r_[0, np.cumsum(rise * levels.apart(rise, run, _JUMP))]
        offsets[known] = undone - np.median(undone)
    return offsets


def _passes(drive: Drive) -> Iterable[tuple[Int[np.ndarray, "_n"], _Pass]]:
    """The drive's frames with heights, split at gaps and into equal lengths of at most `_PASS_LENGTH`."""
    path, found = path_of(drive), midpoints(drive, 2.0)
    if not len(known := np.flatnonzero(np.isfinite(path[:, 2]))):
        return
    xy = to_world_from(found.local, drive.poses, found.frames)
    # The road under a pose is as sure as the nearest detection.
    points = np.r_[np.c_[xy, path[found.frames, 2] + found.heights], path]
    weights = np.r_[(found.weights * Detector().precision(*found.local.T)) ** 2, np.ones(len(path))]
    owner = np.r_[found.frames, np.arange(len(path))]
    gaps = np.flatnonzero(np.diff(polyline.arc_length(path[known])) > levels.LONGEST_STEP) + 1
    for run in np.split(known, gaps):
        for frames in np.array_split(run, 1 + int(polyline.length(path[run]) // _PASS_LENGTH)):
            own = np.isin(owner, frames)
            cells, cell = np.unique(cell_keys((points[own, :2] // _CELL).astype(int)), return_inverse=True)
            driven = polyline.arc_length(path[frames])[np.searchsorted(frames, owner[own])]
            total, z, along = (np.bincount(cell, weights[own] * x) for x in (1, points[own, 2], driven))
            lines = np.c_[xy, 100.0 * found.classes][own[: len(xy)] & (found.weights > 0.25)]
            lines = lines[np.unique(lines.round(), axis=0, return_index=True)[1]]
            yield frames, _Pass(path[frames, :2], cells, z / total, along / total, lines)


def _columns(passes: Sequence[_Pass]) -> list[np.ndarray]:
    """The pass, key, height and distance along of all the passes' cells."""
    owner = ragged_range(np.array([len(one.cells) for one in passes]))[0]
    return [owner, *(np.concatenate([one[column] for one in passes]) for column in (1, 2, 3))]


def _neighbours(passes: Sequence[_Pass]) -> Int[np.ndarray, "2 pairs"]:
    """The pairs of rows of `_columns` that are compared."""
    _, cells, heights, _ = _columns(passes)
    order = np.lexsort((heights, cells))
    pairs = np.hstack([[order[:-step], order[step:]] for step in range(1, _PARTNERS + 1)])
    return np.sort(pairs[:, cells[pairs[0]] == cells[pairs[1]]], axis=0)


def _meetings(passes: Sequence[_Pass], pairs: Int[np.ndarray, "2 pairs"]) -> list[_Meeting]:
    """Each difference in height that two passes keep over some stretch, the longest and smallest first."""
    (owner, cells, heights, _), (a, b) = _columns(passes), pairs
    order = np.lexsort((heights[a] - heights[b], owner[b], owner[a]))
    a, b = a[order], b[order]
    rise, places = heights[a] - heights[b], (key_cells(cells[a]) + 0.5) * _CELL
    cuts = np.flatnonzero((np.diff(owner[a]) != 0) | (np.diff(owner[b]) != 0) | (np.diff(rise) > 0.25)) + 1
    found = [
        _Meeting(owner[a[rows[0]]], owner[b[rows[0]]], rise[rows[len(rows) // 2]], places[rows])
        for rows in np.split(np.arange(len(a)), cuts)
        if len(rows) > 1
    ]
    return sorted(found, key=lambda one: abs(one.rise) - 2 * np.log(len(one.places)))


def _merged(passes: Sequence[_Pass], meetings: Sequence[_Meeting]) -> tuple[np.ndarray, np.ndarray]:
    """Each pass's group, and its offset."""
    group, offsets, asked = np.arange(len(passes)), np.zeros(len(passes)), set[tuple[float, ...]]()
    for (least_alike, widest), meeting in product(_ROUNDS, meetings):
        pair = group[meeting.first], group[meeting.second]
        if pair[0] == pair[1]:
            continue
        ours, theirs = group == pair[0], group == pair[1]
        gap = meeting.rise + offsets[meeting.first] - offsets[meeting.second]
        question = (least_alike, *sorted(pair), (ours | theirs).sum(), round(abs(gap)))
        if question in asked or abs(gap) > widest:
            continue
        asked.add(question)
        alike = _alike(passes[meeting.first], passes[meeting.second], meeting.places)
        if alike < least_alike or not _one_level(gap, offsets[ours], offsets[theirs], alike):
            continue
        offsets[theirs] += gap
        offsets[ours | theirs] -= offsets[ours | theirs].mean()
        group[theirs] = group[meeting.first]
    for members in group == np.unique(group)[:, None]:
        own = offsets[members]
        offsets[members] -= own[np.abs(own - np.sort(own)[len(own) // 2]) < _HIGHEST_TWIN].mean()
    return group, offsets


def _one_level(gap: float, ours: np.ndarray, theirs: np.ndarray, alike: float) -> bool:
    """Student's test of two groups' heights, against the odds that their lines give."""
    if not levels.apart(np.array(gap)):
        return True
    if abs(gap) > _HIGHEST_TWIN:
        return bool(alike > 0.5)
    n, m = len(ours), len(theirs)
    spread = ours @ ours + theirs @ theirs + _USUAL_COUNT * _USUAL_ERROR**2
    against = (n + m + _USUAL_COUNT) / 2 * np.log1p(gap**2 * n * m / (n + m) / spread)
    # Passes of one road were sorted into these groups by height, which alone would set the groups apart.
    return bool(against < _ONE_LEVEL + alike * (_SAME_LINES - betaln(n + 1, m + 1)))


def _alike(first: _Pass, second: _Pass, places: Float[np.ndarray, "n 2"]) -> float:
    """From 0 to 1, whether each pass saw the other's lines near the places, at the best shift in plan."""
    around, shares = KDTree(places), []
    for ours, theirs, sign in ((first, second, 1), (second, first, -1)):
        own, other = ours.lines, theirs.lines
        own = own[np.maximum(around.query(own[:, :2])[0], KDTree(theirs.path).query(own[:, :2])[0]) < _AROUND]
        if not len(own) or not len(other):
            return 0.0
        moved = own[:: 1 + len(own) // 70] + sign * _SHIFTS[:, None]
        shares.append(np.isfinite(KDTree(other).query(moved, distance_upper_bound=1.1)[0]).mean(1))
    return float(np.interp(np.minimum(*shares).max(), _AGREEMENT, (0, 1)))


def _drifts(
    passes: Sequence[_Pass], pairs: np.ndarray, group: np.ndarray, offsets: np.ndarray
) -> list[np.ndarray]:
    """Each pass's offset at its knots, by robust least squares over all cells that a group shares."""
    owner, _, heights, along = _columns(passes)
    sizes = np.array([2 + int(polyline.length(one.path) / _KNOT) for one in passes])
    knots, identity = np.repeat(offsets, sizes), sparse.eye_array(sizes.sum(), format="csr")
    before, share = (
        (np.cumsum(sizes) - sizes)[owner] + (along // _KNOT).astype(int),
        along[:, None] / _KNOT % 1,
    )
    at_cells = identity[before] * (1 - share) + identity[before + 1] * share
    a, b = pairs[:, group[owner[pairs[0]]] == group[owner[pairs[1]]]]
    design, later = at_cells.tocsr()[a] - at_cells.tocsr()[b], np.flatnonzero(ragged_range(sizes)[1])
    bends = identity[later] - identity[later - 1]
    stiffness = _STIFFNESS * bends.T @ bends
    for scale in np.geomspace(1.5, 0.4, 8):
        residual = design @ knots + heights[a] - heights[b]
        weighted = design.T * (~levels.apart(residual) / (1 + (residual / scale) ** 2) ** 2)
        system = weighted @ design + stiffness + 1e-2 * identity
        knots -= spsolve(system.tocsc(), weighted @ residual + stiffness @ knots)
    return np.split(knots, np.cumsum(sizes)[:-1])
