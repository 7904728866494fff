"""Turns the drives' looks into a log-likelihood ratio at each station, and into each drive's vote."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from csmap_jax.geometry.neighbours import components, near_pairs
from csmap_jax.geometry.ragged import stacked
from csmap_jax.records import Drive
from csmap_jax.records.changes import Votes
from csmap_jax.update.strands import Strands
from csmap_jax.update.tally import Looks
from csmap_jax.vector.detector import independent_share

_FRAME_CORRELATION = 0.5  # between the errors of one drive's frames at one place
_DRIVE_CORRELATION = 0.3  # between those of different drives
_CORRELATION_LENGTH = 3.3  # metres of a line that count as one independent observation
_OFF_A_LINE = 0.08  # a frame's mean support for a place that has no line
_ON_A_LINE = np.full(200, 0.75)  # the prior on that for one that has: a large map replaces it
_SPEED = 25.0  # metres that count as much as a second between two clips of one log


class Poll(NamedTuple):
    """The votes at some stations, and the drives that back a claim about them."""

    votes: Votes
    drives: tuple[str, ...]
    independent: int  # of those drives: the number that three quarters of the stations reach
    times: tuple[float, float]  # at which they were first and last there


class Evidence(NamedTuple):
    """What the drives found along some strands."""

    stations: Strands
    ratio: Float[np.ndarray, "n"]  # log-likelihood ratio for a line, for each metre; 0 where no frame looked
    looks: Looks  # of all drives
    rows: csr_array  # of those looks, by station and drive
    names: Sequence[str]  # of the drives
    trips: Int[np.ndarray, "drives"]  # the same number for drives that are not independent

    @property
    def seen(self) -> Bool[np.ndarray, "n"]:
        return np.diff(self.rows.indptr) > 0

    def poll(self, stations: Int[np.ndarray, "_k"], present: bool) -> Poll:
        """The claim is that a line is `present` there, or that it is not."""
        rows = self.rows[stations].tocoo()
        _, frames, hits, _, _, times = (column[rows.data] for column in self.looks)
        drives, slot = np.unique(rows.col, return_inverse=True)
        found = np.bincount(slot, hits - frames / 2) > 0
        # Frames are counted at a typical station, since a long stretch is in no frame's view as a whole.
        saw, missed = (round(float(count.sum()) / len(stations)) for count in (hits, frames - hits))
        votes, backing = Votes(saw, missed, int(found.sum()), int((~found).sum())), found[slot] == present
        trips = np.unique(np.c_[rows.row, self.trips[rows.col]][backing], axis=0)
        independent = np.quantile(np.bincount(trips[:, 0], minlength=len(stations)), 0.25, method="lower")
        period = float(times[backing].min(initial=np.inf)), float(times[backing].max(initial=-np.inf))
        names = tuple(self.names[one] for one in drives[found == present])
        return Poll(votes, names, int(independent), period)


def weigh(
    old: Strands, new: Strands, tallies: Sequence[tuple[str, Looks]], paths: Sequence[Drive]
) -> list[Evidence]:
    """The evidence along the old and the new strands, whose stations the looks number in that order.

    A frame's support is taken as a Bernoulli outcome. Its rate on a line is learnt for each class, from the
    base map's stations at which a line is still detected.
    """
    numbers, classes = {one.name: number for number, one in enumerate(paths)}, np.r_[old.classes, new.classes]
    looks = Looks(*stacked([[np.zeros(0, np.int16)] * len(Looks._fields), *(own for _, own in tallies)]))
    drives = np.array([numbers[name] for name, _ in tallies], np.int32).repeat(
        [len(x[0]) for _, x in tallies]
    )
    rows = csr_array(
        (np.arange(len(drives), dtype=np.int32), (looks.places, drives)), (len(classes), len(paths))
    )
    counted = looks.weights * independent_share(looks.weights, _FRAME_CORRELATION)
    weight = np.bincount(looks.places, counted, len(classes))
    support = np.bincount(looks.places, counted * looks.support, len(classes)) / np.maximum(weight, 1e-9)

    first, rate = len(old.points), np.zeros(len(classes))
    for kind in np.unique(classes):
        own = support[:first][old.classes == kind]
        rate[classes == kind] = np.r_[own[own > 2 * _OFF_A_LINE], _ON_A_LINE].mean()
    ratio = support * np.log(rate / _OFF_A_LINE) + (1 - support) * np.log((1 - rate) / (1 - _OFF_A_LINE))
    ratio *= weight * independent_share(weight, _DRIVE_CORRELATION) / _CORRELATION_LENGTH
    return [
        Evidence(strands, ratio[own], looks, rows[own], list(numbers), _trips(paths))
        for strands, own in ((old, slice(first)), (new, slice(first, None)))
    ]


def _trips(paths: Sequence[Drive]) -> Int[np.ndarray, "_drives"]:
    """A drive that starts when, where and as another stops is the next clip of the same log."""
    ends = [np.c_[_SPEED * path.times[[0, -1]], path.poses[[0, -1]]] for path in paths]
    starts, stops = np.reshape(ends, (-1, 2, 4)).swapaxes(0, 1)
    second, first = near_pairs(starts, KDTree(stops[:, :3]), 2 * _SPEED)
    delay, _, _, turn = (starts[second] - stops[first]).T
    return components(len(paths), np.c_[first, second][(delay >= 0) & (np.cos(turn) > 0.5)])
