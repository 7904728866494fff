"""Counts, in one region, what the frames detected along the base map's lines and along the new ones."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.config import Settings
from csmap_jax.records import Drive, MapLine, Region
from csmap_jax.update.likelihood import OUTCOMES, RANGE_WEIGHTS, RANGES, independent_share
from csmap_jax.update.sightings import Sightings, sightings
from csmap_jax.update.stations import Stations, keyed, strands_of
from csmap_jax.vector.views import learn_views

BASE, NEW, DECOY = range(3)
_BORDER = 3.0  # metres past a region's core to which its stations are kept, as its new lines are
_DECOY_OFFSET = 2.2  # metres beside a base line
_DECOY_EVERY = 3  # stations
_CLOSE = 0.75  # metres within which a detection agrees with a line
_FOUND = 1.1  # metres within which a drive is said to have seen a line
# A frame's weight rises from `_LEAST_TRUST` to 1 as the share of the base map that it agrees with rises.
_FIT_RANGE, _LEAST_TRUST = (0.3, 0.65), 0.04
_USUAL_FIT, _USUAL_STATIONS = 0.8, 20  # the prior on that share, and its weight


@dataclass(frozen=True, eq=False)
class Tally:
    """The outcomes at each station that some frame had in view. Tallies of regions can be joined."""

    xy: Float[np.ndarray, "n 2"]
    classes: Int[np.ndarray, "n"]
    roles: Int[np.ndarray, "n"]  # BASE, NEW or DECOY
    counts: Float[np.ndarray, "n ranges outcomes"]  # in independent frames
    names: list[str]  # of the drives
    dissent: Int[np.ndarray, "m 2"]  # a station, and a drive that missed a base line or saw a new one there
    dissent_times: Float[np.ndarray, "m 2"]  # that drive's first and last frame there

    @classmethod
    def joined(cls, tallies: Sequence["Tally"]) -> "Tally":
        none = np.zeros(0, int)
        counts, pairs = np.zeros((0, RANGES, OUTCOMES), np.float32), np.zeros((0, 2))
        tallies = [cls(pairs, none, none, counts, [], pairs.astype(int), pairs), *tallies]
        names = sorted({name for tally in tallies for name in tally.names})
        starts = np.cumsum([0, *(len(tally.xy) for tally in tallies)])
        dissent = [
            np.c_[tally.dissent[:, 0] + start, np.searchsorted(names, tally.names)[tally.dissent[:, 1]]]
            for tally, start in zip(tallies, starts, strict=False)
        ]
        xy, classes, roles, counts, times = (
            np.concatenate([getattr(tally, column) for tally in tallies])
            for column in ("xy", "classes", "roles", "counts", "dissent_times")
        )
        return cls(xy, classes, roles, counts, names, np.concatenate(dissent), times)


def tally_region(
    base: Sequence[MapLine],
    fresh: Sequence[MapLine],
    drives: Iterable[Drive],
    settings: Settings,
    region: Region | None = None,
) -> Tally:
    """Compares the drives with the lines, one drive at a time.

    Args:
        base: The base map's lines in and around the region.
        fresh: The lines that vector mapping made from these drives.
        drives: Localised against the base map. They are iterated more than once.
        settings: Of which `update.likelihood` and `vector` are used.
        region: The square to keep the stations of. None keeps all.
    """
    xy, classes, roles, novel = _stations(base, fresh, region)
    tree, counts = KDTree(xy), np.zeros((len(xy), RANGES, OUTCOMES), np.float32)
    names, dissent, times = list[str](), [np.zeros((0, 2), int)], [np.zeros((0, 2))]
    for drive, view in zip(drives, learn_views(drives, base), strict=True):
        if not len(drive.classes):  # Its detector was off, which says nothing about the road.
            continue
        seen = sightings(drive, view, tree, classes, settings.vector)
        station, slot = np.unique(seen.stations, return_inverse=True)
        weights = seen.weights * RANGE_WEIGHTS[seen.ranges]
        total = np.bincount(slot, weights)
        found = np.bincount(slot, weights * (seen.distances < _FOUND)) > total / 2
        weights *= independent_share(total, settings.update.likelihood.frame_correlation)[slot]
        weights *= _trust(seen, roles[seen.stations] == BASE, len(drive.times))[seen.frames]
        cells = (slot * RANGES + seen.ranges) * OUTCOMES + seen.outcomes
        counts[station] += np.bincount(cells, weights, counts[station].size).reshape(-1, RANGES, OUTCOMES)

        first, last = np.full(len(station), np.inf), np.full(len(station), -np.inf)
        np.minimum.at(first, slot, drive.times[seen.frames])
        np.maximum.at(last, slot, drive.times[seen.frames])
        against = np.where(roles[station] == BASE, ~found, found & novel[station])
        dissent.append(np.c_[station[against], np.full(against.sum(), len(names))])
        times.append(np.c_[first, last][against])
        names.append(drive.name)

    kept = counts.any(axis=(1, 2)) & _inside(xy, region, _BORDER)
    pairs = np.concatenate(dissent)
    own = kept[pairs[:, 0]]
    pairs = np.c_[np.cumsum(kept)[pairs[own, 0]] - 1, pairs[own, 1]]
    return Tally(xy[kept], classes[kept], roles[kept], counts[kept], names, pairs, np.concatenate(times)[own])


def _trust(seen: Sightings, on_base: Bool[np.ndarray, "n"], frames: int) -> Float[np.ndarray, "_frames"]:
    """Each frame's weight. One that disagrees with most of the base map is probably misplaced or confused."""
    agreeing, total = (
        np.bincount(seen.frames[rows], minlength=frames)
        for rows in (on_base & (seen.distances < _CLOSE), on_base)
    )
    fit = (agreeing + _USUAL_FIT * _USUAL_STATIONS) / (total + _USUAL_STATIONS)
    return np.maximum(np.interp(fit, _FIT_RANGE, (0, 1)) ** 2, _LEAST_TRUST)


def _stations(base: Sequence[MapLine], fresh: Sequence[MapLine], region: Region | None) -> list[np.ndarray]:
    """The stations' positions, classes and roles, and which of them lie on a new line off the base map."""
    old, new = (Stations.of(strands_of(lines, join=False)) for lines in (base, fresh))
    rank = (old.along / old.steps).astype(int)
    sides = np.where(rank // _DECOY_EVERY % 2, _DECOY_OFFSET, -_DECOY_OFFSET)
    chosen = rank % _DECOY_EVERY == 0
    decoys = (old.xy + sides[:, None] * old.tangents[:, ::-1] * np.array([-1, 1]))[chosen]
    tree = KDTree(old.keys)
    clear = tree.query(keyed(decoys, old.classes[chosen]))[0] > 0.7 * _DECOY_OFFSET
    xy = np.concatenate([old.xy, new.xy, decoys[clear]])
    classes = np.concatenate([old.classes, new.classes, old.classes[chosen][clear]])
    roles = np.repeat([BASE, NEW, DECOY], [len(old.xy), len(new.xy), clear.sum()])
    novel = roles == NEW
    novel[novel] = tree.query(new.keys, distance_upper_bound=_CLOSE)[0] > _CLOSE
    # Base stations in the halo count towards each frame's fit.
    wanted = _inside(xy, region, _BORDER) | (roles == BASE) & _inside(
        xy, region, region.halo if region else 0
    )
    return [column[wanted] for column in (xy, classes, roles, novel)]


def _inside(xy: Float[np.ndarray, "n 2"], region: Region | None, margin: float) -> Bool[np.ndarray, "n"]:
    if region is None:
        return np.ones(len(xy), bool)
    return shapely.intersects_xy(shapely.box(*region.grown(margin)), xy)
