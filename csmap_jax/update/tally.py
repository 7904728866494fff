"""Counts, in one region, what the frames detected along the base map's lines and along the new ones."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry.view import View
from csmap_jax.records import Drive, MapLine, Region, Schema
from csmap_jax.update.heights import surveyed_road, unstacked
from csmap_jax.update.sightings import FOUND, Sightings, sightings
from csmap_jax.update.stations import Places, Stations, nearest
from csmap_jax.vector.detector import OUTCOMES, RANGE_WEIGHTS, RANGES, Detector, independent_share
from csmap_jax.vector.sampling import sampled
from csmap_jax.vector.views import learn_views

BASE, NEW, DECOY = range(3)
RADII = (0.5, FOUND, np.inf)  # metres within which `Looks` counts detections; the last counts every frame
_FRAME_CORRELATION = 0.5  # between the errors of one drive's frames at one place
_DECOY_OFFSET = 2.2  # metres beside a base line, where the rate of false detections is learnt
_DECOY_EVERY = 3  # stations
_CLOSE = 0.75  # metres within which a detection agrees with a line
# A frame's weight rises from `_LEAST_TRUST` to 1 as the share of the base map that it agrees with rises.
_FIT_RANGE, _LEAST_TRUST = (0.3, 0.65), 0.04
_USUAL_FIT, _USUAL_STATIONS = 0.8, 20  # the prior on that share, and its weight


class Looks(NamedTuple):
    """One row for each drive and station that it had in view."""

    stations: Int[np.ndarray, "m"]
    drives: Int[np.ndarray, "m"]
    frames: Int[np.ndarray, "m 3"]  # with a detection within each of `RADII`
    times: Float[np.ndarray, "m 2"]  # of the first and the last

    @classmethod
    def joined(cls, parts: Iterable["Looks"]) -> "Looks":
        none = cls(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros((0, 3), np.int32), np.zeros((0, 2)))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))


class Tally(NamedTuple):
    """The outcomes at the stations of a region."""

    places: Places
    classes: Int[np.ndarray, "_n"]
    roles: Int[np.ndarray, "_n"]  # BASE, NEW or DECOY
    counts: Float[np.ndarray, "_n ranges outcomes"]  # in independent frames
    names: list[str]  # of the drives
    looks: Looks


def tally_region(
    base: Sequence[MapLine],
    fresh: Sequence[MapLine],
    drives: Iterable[Drive],
    detector: Detector,
    region: Region | None = None,
) -> Tally:
    """Compares the drives with the lines, one drive at a time.

    Args:
        base: The base map's lines in and around the region.
        fresh: The lines that vector mapping made from these drives.
        drives: Localised against the base map.
        detector: The model of their detector.
        region: The square to keep the stations of. None keeps all.
    """
    drives = sampled(drives)
    places, classes, roles, core = _stations(base, fresh, drives.schema, region)
    tree, counts = KDTree(places[:, :2]), np.zeros((len(places), RANGES, OUTCOMES), np.float32)
    names, looks, heights = list[str](), list[Looks](), places[:, 3]
    for drive, view in _without_copies(drives, learn_views(drives, unstacked(base))):
        seen = sightings(drive, view, tree, classes, detector)
        road = surveyed_road(drive, seen, np.where(roles == BASE, heights, np.nan))
        own, surveyed = (seen.on_level(drive, z, heights) for z in (drive.heights, road))
        seen = seen.where(np.where(roles[seen.places] == NEW, own, surveyed))
        trust = _trust(seen.where(roles[seen.places] == BASE), len(drive.times))
        seen = seen.where(core[seen.places])

        station, slot = np.unique(seen.places, return_inverse=True)
        weights = seen.weights * RANGE_WEIGHTS[seen.ranges]
        weights *= (
            independent_share(np.bincount(slot, weights), _FRAME_CORRELATION)[slot] * trust[seen.frames]
        )
        cells = (slot * RANGES + seen.ranges) * OUTCOMES + seen.outcomes
        counts[station] += np.bincount(cells, weights, counts[station].size).reshape(-1, RANGES, OUTCOMES)
        looks.append(_looks(seen.where(roles[seen.places] != DECOY), drive, len(names)))
        names.append(drive.name)
    kept, joined = counts.any(axis=(1, 2)), Looks.joined(looks)
    joined = joined._replace(stations=(np.cumsum(kept, dtype=np.int32) - 1)[joined.stations])
    return Tally(places[kept], classes[kept], roles[kept], counts[kept], names, joined)


def _without_copies(drives: Iterable[Drive], views: Sequence[View]) -> Iterator[tuple[Drive, View]]:
    """Each drive, less the frames that came before under another name, with the same time and detections."""
    known = set[tuple[float, float]]()
    for drive, view in zip(drives, views, strict=True):
        frame_of = np.repeat(drive.frame_of, np.diff(drive.offsets))
        sums = np.bincount(frame_of, drive.points @ [1, np.pi], len(drive.times))
        keys = list(zip(drive.times.tolist(), sums.tolist(), strict=True))
        own = np.array([key not in known for key in keys], bool)
        known.update(keys)
        if sums[own].any():  # Otherwise it is a copy, or its detector was off.
            yield drive.of_frames(own), view[own]


def _trust(on_base: Sightings, frames: int) -> Float[np.ndarray, "_frames"]:
    """Each frame's weight. One that disagrees with most of the base map is probably misplaced or confused."""
    agreeing, total = (
        np.bincount(on_base.frames, rows, frames) for rows in (on_base.distances < _CLOSE, None)
    )
    fit = (agreeing + _USUAL_FIT * _USUAL_STATIONS) / (total + _USUAL_STATIONS)
    return np.interp(fit, _FIT_RANGE, (_LEAST_TRUST, 1))


def _looks(seen: Sightings, drive: Drive, number: int) -> Looks:
    station, slot = np.unique(seen.places, return_inverse=True)
    frames = np.stack([np.bincount(slot, seen.distances <= radius) for radius in RADII], axis=1)
    times = periods(drive.times[seen.frames, None], slot, len(station))
    return Looks(station, np.full(len(station), number, np.int32), frames.astype(np.int32), times)


def periods(times: np.ndarray, groups: Int[np.ndarray, "n"], count: int) -> Float[np.ndarray, "_count 2"]:
    """The first and the last time in each of `count` groups of rows."""
    first, last = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(first, groups, times[:, 0])
    np.maximum.at(last, groups, times[:, -1])
    return np.c_[first, last]


def _stations(
    base: Sequence[MapLine], fresh: Sequence[MapLine], schema: Schema, region: Region | None
) -> tuple[Places, Int[np.ndarray, "_n"], Int[np.ndarray, "_n"], Bool[np.ndarray, "_n"]]:
    """The places to count at, their classes and roles, and which of them the region is responsible for."""
    old, new = (Stations.of(dict(enumerate(lines)), schema) for lines in (base, fresh))
    chosen = np.tile(np.arange(0, len(old), _DECOY_EVERY), 2)
    decoys, side = old.places[chosen], np.repeat([[-1, 1], [1, -1]], len(chosen) // 2, axis=0)
    decoys[:, :2] += _DECOY_OFFSET * side * old.tangents[chosen, ::-1]
    clear = nearest(decoys, old.places, 0.7 * _DECOY_OFFSET)[1] < 0
    places = np.concatenate([old.places, new.places, decoys[clear]])
    classes = np.concatenate([old.classes, new.classes, old.classes[chosen][clear]])
    roles = np.repeat([BASE, NEW, DECOY], [len(old), len(new), clear.sum()])
    if region is None:
        return places, classes, roles, np.ones(len(places), bool)
    (x, y), (left, bottom, right, top) = places[:, :2].T, region.core
    core = (x >= left) & (x < right) & (y >= bottom) & (y < top)
    # Base stations in the halo count towards each frame's trust.
    wanted = core | (roles == BASE) & shapely.intersects_xy(shapely.box(*region.window), places[:, :2])
    return places[wanted], classes[wanted], roles[wanted], core[wanted]
