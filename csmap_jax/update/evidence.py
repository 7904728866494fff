"""Turns the regions' tallies into a log-likelihood ratio at each station, and into each drive's vote."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import Change, Drive, Schema
from csmap_jax.records.changes import Votes
from csmap_jax.update.stations import SAME_POINT, Stations, nearest
from csmap_jax.update.tally import BASE, DECOY, RADII, Looks, Tally, periods
from csmap_jax.vector.detector import independent_share
from csmap_jax.vector.rates import Rates, fit_rates

_DRIVE_CORRELATION = 0.3  # between the errors of different drives at one place
_CORRELATION_LENGTH = 4.0  # metres of a line that count as one independent observation
_PRIOR_STATIONS = 200.0  # the weight of the built-in miss and false rates
_SPEED = 25.0  # metres that count as much as a second between two clips of one log
_LEAST_CAPACITY = 4096
_log_ratio = jax.jit(Rates.log_ratio)


class LineEvidence(NamedTuple):
    """The evidence at some stations."""

    stations: Stations
    ratio: Float[np.ndarray, "n"]  # log-likelihood ratio for a line, for each metre; 0 where no frame looked
    row: Int[np.ndarray, "n"]  # in the joined tallies; -1 if unseen

    @property
    def seen(self) -> Bool[np.ndarray, "n"]:
        return self.row >= 0


class Poll(NamedTuple):
    """What each drive that had a stretch in view found there."""

    drives: Int[np.ndarray, "k"]
    found: Float[np.ndarray, "k"]  # the share of its looks in which it detected the line
    covered: Bool[np.ndarray, "k n"]  # the stations that it had in view
    times: Float[np.ndarray, "k 2"]  # of its first and last frame there
    votes: Votes


class FleetEvidence:
    """The tallies of all regions, under miss and false rates that are learnt from all of them."""

    def __init__(self, tallies: Sequence[Tally], schema: Schema, paths: Iterable[Drive] = ()):
        self.places, classes, self.roles, counts = (np.concatenate([t[i] for t in tallies]) for i in range(4))
        self.names = sorted({name for tally in tallies for name in tally.names})
        self.schema, self._trips = schema, _trips(self.names, paths)
        starts = np.cumsum([0, *(len(tally.roles) for tally in tallies)])
        looks = Looks.joined(
            own._replace(stations=own.stations + start, drives=np.searchsorted(self.names, names)[own.drives])
            for (*_, names, own), start in zip(tallies, starts, strict=False)
        )
        order = np.argsort(looks.stations, kind="stable")
        self._looks = Looks(*(column[order] for column in looks))
        self._first_look = np.searchsorted(self._looks.stations, np.arange(len(classes) + 1))

        counts *= independent_share(counts.sum((1, 2), keepdims=True), _DRIVE_CORRELATION)
        counts, classes, on, off = map(_padded, (counts, classes, self.roles == BASE, self.roles == DECOY))
        rates = fit_rates(counts, classes, on, off, _PRIOR_STATIONS, len(schema))
        self._ratio = np.asarray(_log_ratio(rates, counts, classes), float) / _CORRELATION_LENGTH

    def along(self, stations: Stations, role: int) -> LineEvidence:
        """The evidence at the stations of the base map, or at those of the new lines."""
        own = np.flatnonzero(self.roles == role)
        row = np.r_[own, -1][nearest(stations.places, self.places[own], SAME_POINT)[1]]
        return LineEvidence(stations, np.where(row < 0, 0, self._ratio[row]), row)

    def witnessed(self, change: Change, old: np.ndarray | None, new: np.ndarray | None) -> tuple[Change, int]:
        """The change with the votes at its `old` and `new` rows, and how many independent drives support it.

        Those are counted at each station, and the count is one that three quarters of the stations reach.
        """
        close = 0 < change.distance < 1.4 * RADII[1]
        before, after = (None if rows is None else self.poll(rows, close) for rows in (old, new))
        poll = after or before
        assert poll is not None
        backing = poll.found > 0.5 if after else poll.found < 0.5
        if before and after:
            backing &= after.found > np.interp(after.drives, before.drives, before.found)
        change = replace(change, old_votes=before and before.votes, new_votes=after and after.votes)
        if not backing.any():
            return change, 0
        trips, covered, times = self._trips[poll.drives[backing]], poll.covered[backing], poll.times[backing]
        counts = np.sum([covered[trips == trip].any(axis=0) for trip in set(trips)], axis=0)
        names = tuple(self.names[drive] for drive in poll.drives[backing])
        change = replace(change, drives=names, first_seen=float(times.min()), last_seen=float(times.max()))
        return change, int(np.quantile(counts, 0.25, method="lower"))

    def poll(self, rows: Int[np.ndarray, "_n"], close: bool = False) -> Poll:
        """The drives' votes at some rows. With `close`, only a detection within half a metre counts."""
        rows = rows[rows >= 0]
        station, rank = ragged_range(self._first_look[rows + 1] - self._first_look[rows])
        _, drive, frames, times = (column[self._first_look[rows][station] + rank] for column in self._looks)
        drives, slot = np.unique(drive, return_inverse=True)
        saw, looked = (np.bincount(slot, frames[:, i], len(drives)) for i in (int(not close), len(RADII) - 1))
        covered = np.zeros((len(drives), len(rows)), bool)
        covered[slot, station] = True
        # Frames are counted at a typical station, since a long stretch is in no frame's view as a whole.
        hits, misses = (round(float(total.sum()) / max(len(rows), 1)) for total in (saw, looked - saw))
        agreeing = int((saw > looked / 2).sum())
        votes = Votes(hits, misses, agreeing, len(drives) - agreeing)
        return Poll(drives, saw / looked, covered, periods(times, slot, len(drives)), votes)


def _trips(names: Sequence[str], paths: Iterable[Drive]) -> Int[np.ndarray, "_drives"]:
    """A number for each drive. Clips of one log are not independent, so they get the same."""
    number = {name: index for index, name in enumerate(names)}
    ends, trips = {number[one.name]: one for one in paths if one.name in number}, DisjointSet(number.values())
    stops, starts = (
        np.reshape([(_SPEED * x.times[end], *x.poses[end]) for x in ends.values()], (-1, 4))
        for end in (-1, 0)
    )
    near, order = KDTree(stops[:, :3]).query_ball_point(starts[:, :3], 2 * _SPEED), list(ends)
    for second, first in ((second, first) for second, own in enumerate(near) for first in own):
        delay, _, _, turn = starts[second] - stops[first]
        if delay >= 0 and np.cos(turn) > 0.5:
            trips.merge(order[first], order[second])
    return np.array([trips[index] for index in number.values()], int)


def _padded(values: np.ndarray) -> np.ndarray:
    """Lengthened to a power of two, so that maps of like size share a compiled program."""
    capacity = max(_LEAST_CAPACITY, 1 << len(values).bit_length())
    return np.pad(values, [(0, capacity - len(values))] + [(0, 0)] * (values.ndim - 1))
