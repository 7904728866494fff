"""Decides for each doubted stretch of the base map whether its line is still there, gone or moved."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import maximum_filter1d
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from csmap_jax.config.update import UpdateSettings
from csmap_jax.geometry import chains, icp, levels
from csmap_jax.geometry.vectors import cross, normals
from csmap_jax.update.evidence import Evidence
from csmap_jax.update.strands import AT_END, NEVER, SAME_POINT, Strands, Stretch, best_stretches, within
from csmap_jax.vector.stations import STEP

_MAX_SHIFT = 4.5  # metres
_SCATTER = 0.7  # metres by which a new line strays from the true one
_CONTEXT = 20  # stations on each side of a doubted one that may have changed with it
_STARTS = np.array([-3.2, -2, -1, 1, 2, 3.2])  # metres to the side, from which shifts are fitted
_NEIGHBOURHOOD = 30.0  # metres within which lines tend to move together
_MEETING, _TOGETHER = 6.0, 3.0  # log-odds for an end that meets another line, and for a neighbour's shift


class Departure(NamedTuple):
    """A stretch whose line has left its place. If it was removed, `shift` is 0."""

    stretch: Stretch
    shift: Float[np.ndarray, "2"]
    onto: Int[np.ndarray, "n"]  # the station of a new line that each of its own now lies on, or -1


def find_departures(
    base: Evidence, new: Evidence, least: float, settings: UpdateSettings
) -> Iterator[Departure]:
    """Decodes each doubted part of a strand, the most doubted first, with removal and some shifts as options.

    A shift is rigid, which keeps the survey's shape. It is `least` metres or more, and leads only onto new
    lines that nothing else accounts for.
    """
    old, fresh, seen = base.stations, new.stations, base.seen
    aside = fresh.nearest(old.points, old.classes, np.hypot(least, STEP / 2)) < 0
    doubted = seen & (aside | (base.ratio < 0))
    twin = old.nearest(fresh.points, fresh.classes, settings.separation)
    spare, taken = np.r_[doubted, True][twin], ~new.seen
    earlier = np.zeros((0, 4))  # the middle and the shift of each move so far
    windows = _windows(old, doubted, settings.costs.cut)
    for window, ends in sorted(windows, key=lambda pair: base.ratio[pair[0]].clip(max=0).sum()):
        ratio, near = base.ratio[window, None], np.unique(fresh.around(old, window, _MAX_SHIFT + _SCATTER)[1])
        near = near[~taken[near] & (spare[near] | (window.start <= twin[near]) & (twin[near] < window.stop))]
        shared = earlier[cdist(earlier[:, :2], old.xy[window]).min(axis=1) < _NEIGHBOURHOOD, 2:]
        joining = [_onto_tips(old, station) for station in (window.start, window.stop - 1)]
        shifts = np.concatenate([shared, *joining, *_fitted_shifts(old, window, doubted, fresh, near)])
        size = np.hypot(*shifts.T)
        shifts = shifts[(size >= least) & (size <= _MAX_SHIFT) & (len(near) > 0)]

        onto, weight = _landing(old.xy[window, None] + shifts[None], fresh, near)
        support = weight * new.ratio[onto] - (1 - weight) * np.abs(ratio)
        toll = settings.costs.metre / (1 + old.outline[window.start])  # An outline has two sides.
        gain = (np.c_[np.full(len(ratio), -toll), support - toll / 2] - ratio) * old.steps[window, None]
        gain[~seen[window]] = -NEVER
        costs = np.repeat(ends[..., None], gain.shape[1], axis=-1)
        meets = np.stack([_among(shifts, steps) for steps in joining])
        costs[0, :, 1:] -= _TOGETHER * _among(shifts, shared)[None]
        costs[[0, 1], [0, -1], 1:] -= _MEETING * meets
        for stretch in best_stretches(gain, costs):
            run, best = within(window, stretch.run), stretch.option - 1
            if best < 0:
                yield Departure(stretch._replace(run=run), np.zeros(2), np.full(len(stretch.gain), -1))
            elif (landed := np.where(weight > 0.3, onto, -1)[stretch.run, best]).max() >= 0:
                taken[landed[landed >= 0]] = True
                earlier = np.r_[earlier, [[*old.xy[(run.start + run.stop) // 2], *shifts[best]]]]
                yield Departure(stretch._replace(run=run), shifts[best], landed)


def _windows(old: Strands, doubted: Bool[np.ndarray, "n"], cut: float) -> Iterator[tuple[slice, np.ndarray]]:
    """The stations around the doubted ones, with the costs of a change's ends. A crossing changes whole."""
    for strand in (strand for strand in old.strands if doubted[strand].any()):
        count, outline = strand.stop - strand.start, old.outline[strand.start]
        ends = np.full((2, count), NEVER if outline and old.closed[strand.start] else cut)
        ends[[0, 1], [0, -1]] = AT_END
        for run in chains.runs(maximum_filter1d(doubted[strand], 2 * (count if outline else _CONTEXT) + 1)):
            yield within(strand, run), ends[:, run]


def _onto_tips(old: Strands, station: int) -> Float[np.ndarray, "_k 2"]:
    """If the station is a free end, the shifts that put it on another which could continue it."""
    facing = old.tips[(old.outward @ old.outward[old.tips == station].T < 0.3).any(axis=1)]
    steps = old.places[facing] - old.places[None, station]
    return steps[(np.linalg.norm(steps[:, :3], axis=1) <= _MAX_SHIFT) & ~levels.apart(steps[:, 3]), :2]


def _fitted_shifts(
    old: Strands, window: slice, doubted: Bool[np.ndarray, "n"], new: Strands, near: Int[np.ndarray, "m"]
) -> Iterator[Float[np.ndarray, "_k 2"]]:
    """The shifts that ICP finds for each doubted run, onto the `near` stations."""
    targets, across = KDTree(new.xy[near]), normals(new.tangents[near])
    for run in chains.runs(maximum_filter1d(doubted[window], 3) & (len(near) > 0)):
        starts = np.outer(_STARTS, normals(old.tangents[window][(run.start + run.stop) // 2]))
        found = icp.shifts_onto(old.xy[window][run], targets, across, starts, _SCATTER / 2)
        yield found[np.unique(found.round(1), axis=0, return_index=True)[1]]


def _landing(xy: np.ndarray, new: Strands, near: Int[np.ndarray, "m"]) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the nearest of the `near` stations, and how well it lies on that line, from 0 to 1."""
    distance, index = KDTree(new.xy[near]).query(xy)
    side = cross(new.tangents[near[index]], new.xy[near[index]] - xy)
    return near[index], np.exp(-np.maximum(side**2, distance**2 - (STEP / 2) ** 2) / (2 * _SCATTER**2))


def _among(shifts: Float[np.ndarray, "k 2"], others: Float[np.ndarray, "m 2"]) -> Bool[np.ndarray, "k"]:
    return (cdist(shifts, others) < SAME_POINT).any(axis=1)
