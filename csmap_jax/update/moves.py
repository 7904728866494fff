"""Finds the stretches of the base map that the drives saw somewhere else, and where."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.config.update import UpdateSettings
from csmap_jax.update.evidence import LineEvidence
from csmap_jax.update.registration import SCATTER, Targets, residual_bend
from csmap_jax.update.stations import SAME_POINT, Stations
from csmap_jax.update.stretches import NEVER, Stretch, best_run, end_costs, stretches
from csmap_jax.update.tips import Tips

_CONTEXT = 30  # stations on each side of a doubted stretch that may have moved with it
_LENIENCE = 0.2  # factor on the end costs when looking for stretches to try
_SURE = 2.0  # mean log-likelihood ratio above which a short strand is not tried as a whole
_NEIGHBOURHOOD = 30.0  # metres within which lines tend to move together
_EMPTY = 0.7  # evidence against landing where no new line is, relative to that at the old place
_ON_TARGET = 0.3  # match weight above which a station has landed on a new line
_LEAST_FOUND = 0.4  # share of a moved stretch that must do so


class Move(NamedTuple):
    stretch: Stretch
    shifts: Float[np.ndarray, "n 2"]  # of each of its stations
    onto: Int[np.ndarray, "m"]  # the stations of new lines that it now lies on


def find_moves(base: LineEvidence, new: LineEvidence, settings: UpdateSettings) -> list[Move]:
    """Tries each doubted stretch, the most doubted first, on the new lines that nothing else accounts for.

    A move's log-odds add the evidence against the old place to the evidence for the new one.
    """
    old, ends = base.stations, end_costs(base.stations, settings.costs)
    scale = old.steps / settings.likelihood.correlation_length
    doubts = stretches(old, np.where(base.seen, -base.ratio * scale, -NEVER), _LENIENCE * ends)
    runs = [doubt.run for doubt in sorted(doubts, key=lambda doubt: -doubt.log_odds)]
    # A new station is accounted for by its twin on the base map, unless that is doubted or there is none.
    twin = KDTree(old.keys).query(new.stations.keys, distance_upper_bound=settings.separation)[1]
    doubted = np.arange(len(old.xy) + 1) == len(old.xy)
    for run in runs:
        doubted[run] = True
    tips, tree = Tips.of(old), KDTree(new.stations.keys)
    taken, moved = np.zeros(len(twin), bool), np.zeros(len(old.xy), bool)
    moves: list[Move] = []
    places, offsets = np.zeros((0, 3)), np.zeros((0, 2))  # of the moves so far
    for doubt in runs + _short_strands(base):
        whole = old.whole(doubt)
        run = slice(max(whole.start, doubt.start - _CONTEXT), min(whole.stop, doubt.stop + _CONTEXT))
        near = np.concatenate(tree.query_ball_point(old.keys[run], settings.max_shift + SCATTER))
        near = np.unique(near).astype(int)
        near = near[
            ~taken[near] & (doubted[twin[near]] | (run.start <= twin[near]) & (twin[near] < run.stop))
        ]
        if moved[doubt].any() or not len(near):
            continue
        targets = Targets(new.stations, near)
        shared = offsets[np.linalg.norm(places - old.keys[doubt].mean(axis=0), axis=1) < _NEIGHBOURHOOD]
        joining = _onto_tips(old, run, tips, settings.max_shift)
        fitted = targets.likely_shifts(old.xy[doubt], old.tangents[doubt], settings.max_shift)
        shifts = np.concatenate([shared, *joining, fitted])
        meets, together = [_among(shifts, steps) for steps in joining], _among(shifts, shared)

        nearest, step, weight = targets.match(old.xy[run][None] + shifts[:, None])
        support = weight * new.ratio[nearest] - (1 - weight) * _EMPTY * np.abs(base.ratio[run])
        gain = (support - base.ratio[run] - settings.costs.move[old.classes[run.start]]) * scale[run]
        size = np.hypot(*shifts.T)
        gain[:, moved[run] | ~base.seen[run]] = -NEVER
        gain[(size < settings.separation) | (size > settings.max_shift)] = -NEVER
        opening, closing = np.repeat(ends[:, None, run], len(shifts), axis=1)
        opening -= settings.costs.together * together[:, None]
        opening[:, 0] -= settings.costs.meeting * meets[0]
        closing[:, -1] -= settings.costs.meeting * meets[1]
        best, part, log_odds = best_run(gain, opening, closing)

        found = weight[best, part] > _ON_TARGET
        if log_odds > 0 and found.mean() >= _LEAST_FOUND:
            field = np.tile(shifts[best], (len(found), 1))
            if not (meets[0][best] or meets[1][best] or np.isin(NEVER, ends[:, run])):
                field += residual_bend(step[best, part], weight[best, part])
            span = slice(run.start + part.start, run.start + part.stop)
            moves.append(Move(Stretch(span, log_odds), field, nearest[best, part][found]))
            moved[span], taken[moves[-1].onto] = True, True
            places, offsets = np.r_[places, [old.keys[span].mean(axis=0)]], np.r_[offsets, [shifts[best]]]
    return moves


def _short_strands(base: LineEvidence) -> list[slice]:
    """Short strands with weak support. A line that slid along itself leaves no stretch that is doubted."""
    stations = base.stations
    sizes = np.diff(stations.offsets)
    total, seen = (np.bincount(stations.strand_of, values, len(sizes)) for values in (base.ratio, base.seen))
    chosen = np.flatnonzero((sizes <= 2 * _CONTEXT) & (total < _SURE * sizes) & (seen == sizes))
    return [slice(*stations.offsets[strand : strand + 2].tolist()) for strand in chosen]


def _onto_tips(old: Stations, run: slice, tips: Tips, reach: float) -> list[Float[np.ndarray, "_k 2"]]:
    """The shifts that put the start of `run` on another line's free end, and those that so put its end."""
    whole, strand = old.whole(run), old.extent(run)[0]
    own, shifts = Tips.of(Stations.of([strand])), [np.zeros((0, 2)), np.zeros((0, 2))]
    for end, (xy, outward) in enumerate(zip(own.xy, own.outward, strict=True)):
        if (run.start == whole.start, run.stop == whole.stop)[end]:
            shifts[end] = tips.xy[tips.facing(strand.class_index, xy, outward, reach)] - xy
    return shifts


def _among(shifts: Float[np.ndarray, "k 2"], others: Float[np.ndarray, "m 2"]) -> Bool[np.ndarray, "k"]:
    return (np.linalg.norm(shifts[:, None] - others[None], axis=-1) < SAME_POINT).any(axis=1)
