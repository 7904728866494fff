"""Decides for each doubted stretch of the base map whether its line is still there, gone or moved."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.spatial import KDTree

from csmap_jax.config.update import CostSettings, UpdateSettings
from csmap_jax.geometry import chains, icp
from csmap_jax.geometry.ragged import evenly
from csmap_jax.update.evidence import LineEvidence
from csmap_jax.update.stations import SAME_POINT, SPACING, Stations, nearest
from csmap_jax.update.stretches import AT_END, NEVER, Stretch, best_stretches

_MAX_SHIFT = 4.5  # metres
_SCATTER = 0.7  # metres by which a new line strays from the true one
_CONTEXT = 20  # stations on each side of a doubted one that may have changed with it
_SURE = 0.25  # log-likelihood ratio for each metre, below which a station is doubted
_SHORTEST = 7  # stations of a doubted run, below which it suggests no shift
_SEEDS = 4  # stations of a doubted stretch whose nearest new line suggests a shift
_NEIGHBOURHOOD = 30.0  # metres within which lines tend to move together
_RIGID = 0.6  # metres of residual that the detector's error accounts for
_MEETING, _TOGETHER = 6.0, 3.0  # log-odds for an end that meets another line, and for a neighbour's shift


class Departure(NamedTuple):
    """A stretch whose line has left its place. If it was removed, `shifts` is None."""

    stretch: Stretch
    shifts: Float[np.ndarray, "n 2"] | None
    onto: Int[np.ndarray, "n"]  # the station of a new line that each of its own now lies on, or -1


def find_departures(
    base: LineEvidence, new: LineEvidence, least_shift: float, settings: UpdateSettings
) -> Iterator[Departure]:
    """Decodes each doubted part of a strand, the most doubted first, with removal and some shifts as options.

    A shift is rigid, which keeps the survey's shape. It leads only onto new lines that nothing accounts for.
    """
    old, costs, reach = base.stations, settings.costs, _MAX_SHIFT + _SCATTER
    aside = nearest(old.places, new.stations.places, np.hypot(least_shift, SPACING / 2))[1] < 0
    doubted = base.seen & (aside | (base.ratio < _SURE))
    twin = nearest(new.stations.places, old.places, settings.separation)[1]
    tree, taken = KDTree(new.stations.places[:, :3]), ~new.seen
    earlier = np.zeros((0, 5))  # the place and the shift of each move so far
    for window in sorted(_windows(old, doubted), key=lambda run: base.ratio[run].clip(max=0).sum()):
        places, ratio = old.places[window], base.ratio[window]
        near = np.unique(np.concatenate(tree.query_ball_point(places[:, :3], reach))).astype(int)
        spare = np.r_[doubted, True][twin[near]] | (window.start <= twin[near]) & (twin[near] < window.stop)
        near = near[spare & ~taken[near] & (nearest(new.stations.places[near], places, reach)[1] >= 0)]
        shared = earlier[KDTree(places[:, :3]).query(earlier[:, :3])[0] < _NEIGHBOURHOOD, 3:]
        joining = _onto_tips(old, window, _MAX_SHIFT)
        shifts = np.concatenate([shared, *joining, *_fitted_shifts(old, window, doubted, new.stations, near)])
        size = np.hypot(*shifts.T)
        shifts = shifts[(size >= least_shift) & (size <= _MAX_SHIFT) & (len(near) > 0)]

        onto, step, weight = _landing(places[:, None, :2] + shifts[None], new.stations, near)
        support = weight * new.ratio[onto] - (1 - weight) * np.abs(ratio[:, None])
        toll = costs.metre / (1 + old.outline[window.start])  # An outline has two sides for each metre.
        gain = np.c_[np.full(len(ratio), -toll), support - toll / 2] - ratio[:, None]
        gain *= old.steps[window, None]
        gain[~base.seen[window]] = -NEVER
        ends = np.repeat(_end_costs(old, window, costs)[..., None], gain.shape[1], axis=-1)
        meets = np.stack([_among(shifts, steps) for steps in joining])
        ends[0, :, 1:] -= _TOGETHER * _among(shifts, shared)[None]
        ends[[0, 1], [0, -1], 1:] -= _MEETING * meets
        for stretch in best_stretches(gain, ends, window.start):
            own = slice(stretch.run.start - window.start, stretch.run.stop - window.start)
            if (best := stretch.option - 1) < 0:
                yield Departure(stretch, None, np.full(len(stretch.gain), -1))
                continue
            field, landed = np.tile(shifts[best], (len(stretch.gain), 1)), weight[own, best] > 0.3
            if not landed.any():
                continue
            if not (meets[:, best].any() or old.outline[window.start]):
                field += _bend(step[own, best], weight[own, best])
            taken[onto[own, best][landed]] = True
            earlier = np.r_[earlier, [[*places[own, :3].mean(axis=0), *shifts[best]]]]
            yield Departure(stretch, field, np.where(landed, onto[own, best], -1))


def _windows(old: Stations, doubted: Bool[np.ndarray, "n"]) -> Iterator[slice]:
    for strand in (old.strands[index] for index in np.unique(old.strand_of[doubted])):
        context = len(old) if old.outline[strand.start] else _CONTEXT
        wide = maximum_filter1d(doubted[strand], 2 * min(context, strand.stop - strand.start) + 1)
        yield from (
            slice(strand.start + int(run.start), strand.start + int(run.stop)) for run in chains.runs(wide)
        )


def _end_costs(old: Stations, window: slice, costs: CostSettings) -> Float[np.ndarray, "2 _n"]:
    """What a change pays to start, and to stop, at each station. A closed outline changes whole."""
    strand, whole = old.strand(window), old.outline[window.start] and old.closed[window.start]
    at_end = np.arange(window.start, window.stop)[None] == [[strand.start], [strand.stop - 1]]
    return np.where(at_end, AT_END, NEVER if whole else costs.cut)


def _onto_tips(old: Stations, window: slice, reach: float) -> list[Float[np.ndarray, "_k 2"]]:
    """The shifts that put the window's start on another line's free end, and those that so put its end."""
    strand, shifts = old.strand(window), [np.zeros((0, 2)), np.zeros((0, 2))]
    for side, station in enumerate((window.start, window.stop - 1)):
        if station == (strand.start, strand.stop - 1)[side] and not old.closed[station]:
            tip = np.r_[old.edges[station, side, :2], old.places[station, 2:]]
            facing = old.tips.facing(tip, old.tangents[station] * (2 * side - 1), reach)
            shifts[side] = old.tips.places[facing, :2] - tip[None, :2]
    return shifts


def _fitted_shifts(
    old: Stations, window: slice, doubted: Bool[np.ndarray, "n"], new: Stations, near: Int[np.ndarray, "m"]
) -> Iterator[Float[np.ndarray, "_k 2"]]:
    """The shifts that ICP finds for each doubted run, from its nearest new lines and from either side."""
    targets, normals = KDTree(new.xy[near]), new.tangents[near, ::-1] * np.array([[-1, 1]])
    for run in chains.runs(maximum_filter1d(doubted[window], 3) & (len(near) > 0)):
        if run.stop - run.start < min(_SHORTEST, window.stop - window.start):
            continue
        xy, normal = old.xy[window][run], old.tangents[window][(run.start + run.stop) // 2, ::-1] * [-1, 1]
        seeds = _landing(xy[evenly(len(xy), _SEEDS)], new, near)[1]
        starts = np.concatenate([seeds, np.outer([-3.2, -2, 2, 3.2], normal)])
        found = icp.shifts_onto(xy, targets, normals, starts, _SCATTER / 2)
        yield found[np.unique(found.round(1), axis=0, return_index=True)[1]]


def _landing(
    xy: Float[np.ndarray, "*batch 2"], new: Stations, near: Int[np.ndarray, "m"]
) -> tuple[Int[np.ndarray, "*batch"], Float[np.ndarray, "*batch 2"], Float[np.ndarray, "*batch"]]:
    """For each point: the nearest of the `near` stations, the step onto its line, and its weight."""
    distance, index = KDTree(new.xy[near]).query(xy)
    normals = new.tangents[near[index], ::-1] * np.broadcast_to([-1, 1], xy.shape)
    side = (normals * (new.xy[near[index]] - xy)).sum(axis=-1)
    squared = np.maximum(side**2, distance**2 - (SPACING / 2) ** 2)
    return near[index], side[..., None] * normals, np.exp(-squared / (2 * _SCATTER**2))


def _bend(step: Float[np.ndarray, "n 2"], weight: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n 2"]:
    """The smoothed `step`s that remain after a rigid shift. Zero if the detector's error explains them."""
    trust = np.sqrt(weight)[:, None]
    total, share = (gaussian_filter1d(values, 2.0, axis=0) for values in (step * trust, trust))
    bend = total / (share + 0.05)
    return bend * (np.hypot(*bend.T).max() > _RIGID)


def _among(shifts: Float[np.ndarray, "k 2"], others: Float[np.ndarray, "m 2"]) -> Bool[np.ndarray, "k"]:
    return (np.linalg.norm(shifts[:, None] - others[None], axis=-1) < SAME_POINT).any(axis=1)
