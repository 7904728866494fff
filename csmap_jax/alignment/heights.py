"""Solves for the error of each drive's GNSS height, without joining roads on different levels.

Passes that meet in plan are merged into groups, surest first. Two groups are on one level if their difference
in height is likelier to be GNSS error than a deck, given their spread and whether they saw the same lines.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.special import betaln

from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.landmarks import Landmarks
from csmap_jax.alignment.solver import Factors, solve
from csmap_jax.geometry import levels, polyline
from csmap_jax.geometry.ragged import equal_runs, group_means, ragged_range, stacked

_PASS_LENGTH = 1000.0  # metres of a drive that are merged as one
_KNOT, _STIFFNESS = 50.0, 3.0  # metres between the knots of a pass's drift, and its weight against a cell's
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
    keyframes: Int[np.ndarray, "n"]
    path: Float[np.ndarray, "n 2"]
    lines: Float[np.ndarray, "m 3"]  # detected points, with a third axis that keeps the classes apart
    cells: Float[np.ndarray, "cells 4"]  # that it saw: x, y, height, and its place along the path in knots


def corrected_heights(frames: Keyframes) -> Float[np.ndarray, "frames"]:
    """The offsets of passes that are tied together average to 0, since nothing else says which is right."""
    heights = frames.height.copy()
    if not (passes := [*_passes(frames, heights)]):
        return heights
    owner, cells = stacked((np.full(len(one.cells), n), one.cells) for n, one in enumerate(passes))
    order = np.lexsort(cells[:, 2::-1].T)
    pairs = np.hstack([[order[:-step], order[step:]] for step in range(1, _PARTNERS + 1)]).T
    pairs = np.sort(pairs[(cells[pairs[:, 0], :2] == cells[pairs[:, 1], :2]).all(1)])
    rise = cells[pairs, 2] @ [1, -1]
    group, lifts = _merged(passes, owner[pairs], rise, cells[pairs[:, 0], :2])

    pairs = pairs[np.equal(*group[owner[pairs]].T)]
    drifts = _drifts(passes, owner[pairs], cells[pairs, 3], (cells[:, 2] + lifts[owner])[pairs] @ [1, -1])
    for one, lift, knots in zip(passes, lifts, drifts, strict=True):
        heights[one.keyframes] += lift + np.interp(
            polyline.arc_length(one.path) / _KNOT, range(len(knots)), knots
        )
    return heights


def _passes(frames: Keyframes, heights: Float[np.ndarray, "frames"]) -> Iterator[_Pass]:
    """Takes the steps that no road has out of `heights`, and splits the drives at gaps and into lengths."""
    for drive in np.unique(frames.drive[np.isfinite(heights)]):
        known = np.flatnonzero((frames.drive == drive) & np.isfinite(heights))
        rise, steps = np.diff(heights[known]), np.diff(polyline.arc_length(frames.given[known]))
        jumps = np.r_[0, np.cumsum(rise * levels.apart(rise, steps, _JUMP))]
        heights[known] -= jumps - np.median(jumps)
        for run in np.split(known, np.flatnonzero(steps > levels.LONGEST_STEP) + 1):
            for keys in np.array_split(run, 1 + int(polyline.length(frames.given[run]) // _PASS_LENGTH)):
                seen = frames.landmarks[drive].of_owners(keys - frames.starts[drive])
                yield _pass(keys, frames.given[keys], heights[keys], seen.placed(frames.given[keys]))


def _pass(keyframes: np.ndarray, poses: np.ndarray, road: np.ndarray, seen: Landmarks) -> _Pass:
    """The road under a pose counts as much as the nearest detection."""
    points, under = replace(seen, owner=0 * seen.owner).coordinates(), np.arange(len(poses))
    owner, weight = np.r_[seen.owner, under], np.r_[seen.weight**2 / 2, under**0]
    cells, cell = np.unique(np.r_[points, poses][:, :2] // _CELL @ [1, 1j], return_inverse=True)
    columns = np.c_[road[owner] + np.r_[seen.height, 0 * under], polyline.arc_length(poses)[owner] / _KNOT]
    table = np.c_[_CELL * (np.c_[cells.real, cells.imag] + 0.5), group_means(cell, columns, weight)]
    lines = points[seen.weight > 0.15]
    return _Pass(keyframes, poses[:, :2], lines[np.unique(lines.round() @ [1, 1j, 1e3], True)[1]], table)


def _merged(
    passes: Sequence[_Pass], pairs: Int[np.ndarray, "n 2"], rise: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pass's group and offset, from the `rise` of the first of two passes over the second at places."""
    # A meeting is a rise that two passes keep over some stretch. The longest and smallest come first.
    order = np.lexsort((rise, *pairs.T))
    cuts = np.diff(pairs[order], axis=0).any(1) | (np.diff(rise[order]) > 0.25)
    meetings = [
        order[run] for run in equal_runs(np.cumsum(np.r_[0, cuts])[: len(order)]) if run.stop - run.start > 1
    ]
    meetings.sort(key=lambda rows: abs(rise[rows[len(rows) // 2]]) - 2 * np.log(len(rows)))
    group, offsets, asked = np.arange(len(passes)), np.zeros(len(passes)), set[tuple[float, ...]]()
    for (least_alike, widest), rows in product(_ROUNDS, meetings):
        first, second = pairs[rows[0]]
        if group[first] == group[second]:
            continue
        ours, theirs = group == group[first], group == group[second]
        gap = rise[rows[len(rows) // 2]] + offsets[first] - offsets[second]
        question = (least_alike, *sorted(group[[first, second]]), (ours | theirs).sum(), round(abs(gap)))
        if question in asked or abs(gap) > widest:
            continue
        asked.add(question)
        alike = _alike(passes[first], passes[second], places[rows])
        if alike >= least_alike and _one_level(gap, offsets[ours], offsets[theirs], alike):
            offsets[theirs] += gap
            offsets[ours | theirs] -= offsets[ours | theirs].mean()
            group[theirs] = group[first]
    for members in group == np.unique(group)[:, None]:
        own = offsets[members]
        offsets[members] -= own[np.abs(own - np.sort(own)[len(own) // 2]) < _HIGHEST_TWIN].mean()
    return group, offsets


def _one_level(gap: float, ours: np.ndarray, theirs: np.ndarray, alike: float) -> bool:
    """Student's test of two groups' heights, against the odds that their lines give."""
    if not levels.CLEARANCE < abs(gap) <= _HIGHEST_TWIN:
        return abs(gap) <= levels.CLEARANCE or alike > 0.5
    n, m = len(ours), len(theirs)
    spread = ours @ ours + theirs @ theirs + _USUAL_COUNT * _USUAL_ERROR**2
    against = (n + m + _USUAL_COUNT) / 2 * np.log1p(gap**2 * n * m / (n + m) / spread)
    # Passes of one road were sorted into these groups by height, which alone would set the groups apart.
    return bool(against < _ONE_LEVEL + alike * (_SAME_LINES - betaln(n + 1, m + 1)))


def _alike(first: _Pass, second: _Pass, places: Float[np.ndarray, "n 2"]) -> float:
    """From 0 to 1, whether each pass saw the other's lines near the places, at the best shift in plan."""
    around, shares = KDTree(places), []
    for own, theirs, sign in ((first.lines, second, 1), (second.lines, first, -1)):
        own = own[np.maximum(around.query(own[:, :2])[0], KDTree(theirs.path).query(own[:, :2])[0]) < _AROUND]
        if not len(own) or not len(theirs.lines):
            return 0.0
        moved = own[:: 1 + len(own) // 70] + sign * _SHIFTS[:, None]
        shares.append(np.isfinite(KDTree(theirs.lines).query(moved, distance_upper_bound=1.1)[0]).mean(1))
    return float(np.interp(np.minimum(*shares).max(), _AGREEMENT, (0, 1)))


def _drifts(
    passes: Sequence[_Pass], pairs: Int[np.ndarray, "n 2"], along: Float[np.ndarray, "n 2"], gap: np.ndarray
) -> list[np.ndarray]:
    """The further offsets at each pass's knots that close the gaps between pairs of passes."""
    sizes = np.array([2 + int(polyline.length(one.path) / _KNOT) for one in passes])
    knots, before = np.arange(sizes.sum())[:, None], (np.cumsum(sizes) - sizes)[pairs] + along.astype(int)
    shares, later = np.c_[1 - along % 1, along % 1] * [1, -1, 1, -1], knots[ragged_range(sizes)[1] > 0]
    factors = [
        Factors(np.c_[before, before + 1], shares[:, None], gap[:, None], 0.3),
        Factors(later - [0, 1], np.tile([_STIFFNESS, -_STIFFNESS], (len(later), 1, 1)), 0.0 * later),
        Factors(knots, np.full((len(knots), 1, 1), 0.01), 0.0 * knots),
    ]
    return np.split(solve(factors, len(knots), (1, 1, 1, 0.5, 0.3, 0.3)), np.cumsum(sizes)[:-1])
