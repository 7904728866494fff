"""Turns the regions' tallies into a log-likelihood ratio at each station, and into each drive's vote."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.special import expit

from csmap_jax.geometry.neighbours import components, near_pairs
from csmap_jax.geometry.ragged import ragged_range, stacked
from csmap_jax.geometry.vectors import normals
from csmap_jax.records import Drive
from csmap_jax.records.changes import Votes
from csmap_jax.update.strands import Strands
from csmap_jax.update.tally import Places, Tally
from csmap_jax.vector.detector import RANGES

_DECOY_OFFSET = 2.2  # metres beside a base line, where the rate of false detections is learnt
_DECOY_EVERY = 3  # stations
_CORRELATION_LENGTH = 4.0  # metres of a line that count as one independent observation
_SPEED = 25.0  # metres that count as much as a second between two clips of one log
_STILL_THERE = 2.0  # the prior log-odds that a surveyed line has not gone
# The prior on the outcomes, rounded from SparseDrive on nuScenes: hits by range, by distance and by score.
_ON_A_LINE = [0.95, 0.93, 0.88, 0.84, 0.74], [0.62, 0.22, 0.10, 0.06], [0.15, 0.85]
_OFF_A_LINE = [0.12, 0.15, 0.18, 0.20, 0.25], [0.10, 0.12, 0.18, 0.60], [0.25, 0.75]
_PRIOR_STATIONS = 200.0  # its weight: a small map leans on it, and a large one replaces it


class Poll(NamedTuple):
    """The votes at some stations, and the drives that support a claim about them."""

    votes: Votes
    drives: tuple[str, ...]
    independent: int  # of those drives: the number that three quarters of the stations reach
    times: tuple[float, float]  # of their first and last frame there
    confidence: float  # the mean of the lines that are claimed to be there


class Evidence(NamedTuple):
    """What the drives found along some strands."""

    stations: Strands
    ratio: Float[np.ndarray, "n"]  # log-likelihood ratio for a line, for each metre; 0 where no frame looked
    looks: Float[np.ndarray, "m 5"]  # as in a `Tally`, in the order of the stations, with the drive first
    starts: Int[np.ndarray, "_n"]  # of each station's looks, and then their end
    names: Sequence[str]  # of the drives
    trips: Int[np.ndarray, "drives"]  # the same number for drives that are not independent

    @property
    def seen(self) -> Bool[np.ndarray, "n"]:
        return np.diff(self.starts) > 0

    def poll(self, stations: Int[np.ndarray, "_k"], present: bool) -> Poll:
        """The claim is that a line is `present` there, or that it is not."""
        station, rank = ragged_range(self.starts[stations + 1] - self.starts[stations])
        drive, saw, looked, first, last = self.looks[self.starts[stations][station] + rank].T
        drives, slot = np.unique(drive.astype(int), return_inverse=True)
        found = np.bincount(slot, saw - looked / 2) > 0
        # Frames are counted at a typical station, since a long stretch is in no frame's view as a whole.
        hits, misses = (round(float(total.sum()) / len(stations)) for total in (saw, looked - saw))
        votes, backing = Votes(hits, misses, int(found.sum()), int((~found).sum())), found[slot] == present
        trips = np.unique(np.c_[station, self.trips[drives][slot]][backing], axis=0)
        independent = np.quantile(np.bincount(trips[:, 0], minlength=len(stations)), 0.25, method="lower")
        times = float(first[backing].min(initial=np.inf)), float(last[backing].max(initial=-np.inf))
        names = tuple(self.names[one] for one in drives[found == present])
        confidences = [self.stations.lines[index].confidence for index in self.stations.line_of[stations]]
        return Poll(votes, names, int(independent), times, float(np.mean(confidences)) * present)


def places_to_count(old: Strands, new: Strands) -> Places:
    """The old stations, the new ones, and decoys on the empty ground on both sides of the old."""
    chosen = np.arange(0, len(old.points), _DECOY_EVERY).repeat(2)
    decoys, sides = old.points[chosen], np.resize([-1, 1], (len(chosen), 1))
    decoys[:, :2] += _DECOY_OFFSET * sides * normals(old.tangents[chosen])
    clear = old.nearest(decoys, old.classes[chosen], 0.7 * _DECOY_OFFSET) < 0
    classes = np.r_[old.classes, new.classes, old.classes[chosen][clear]]
    surveyed = np.arange(len(classes)) < len(old.points)
    return Places(np.r_[old.points, new.points, decoys[clear]], classes, surveyed, np.ones_like(surveyed))


def weigh(
    old: Strands,
    new: Strands,
    places: Places,
    tallies: Sequence[tuple[Int[np.ndarray, "_n"], Tally]],
    paths: Sequence[Drive],
) -> tuple[Evidence, Evidence]:
    """The evidence along the old and the new strands, under miss and false rates that are learnt from it.

    Each tally comes with its rows of `places`.
    """
    numbers = {path.name: number for number, path in enumerate(paths)}
    first, last, ratio = len(old.points), len(old.points) + len(new.points), np.zeros(len(places.points))
    for kind in np.unique(places.classes) if tallies else ():
        chosen = (
            (rows[own.seen], own.counts, places.classes[rows[own.seen]] == kind) for rows, own in tallies
        )
        rows, counts = stacked((rows[mask], counts[mask]) for rows, counts, mask in chosen)
        ratio[rows] = log_ratio(counts, rows < first, rows >= last) / _CORRELATION_LENGTH

    # Each look goes straight to its place in one table, which is the largest that an update holds.
    parts = [(rows[x[:, 0].astype(int)], name, x) for rows, own in tallies for name, x in own.looks.items()]
    sizes = np.bincount(np.concatenate([[last], *(rows for rows, _, _ in parts)]))
    starts = np.r_[0, np.cumsum(sizes[:last])]
    looks, free = np.empty((starts[-1], 5)), starts.copy()
    for rows, name, own in parts:
        rows, own = rows[rows < last], own[rows < last]
        looks[free[rows]] = np.c_[np.full(len(own), numbers[name]), own[:, 1:]]
        free[rows] += 1
    fleet = list(numbers), _trips(paths)
    return (
        Evidence(old, ratio[:first], looks, starts[: first + 1], *fleet),
        Evidence(new, ratio[first:last], looks, starts[first : last + 1], *fleet),
    )


def log_ratio(
    counts: Float[np.ndarray, "n ranges outcomes"], on: Bool[np.ndarray, "n"], off: Bool[np.ndarray, "n"]
) -> Float[np.ndarray, "n"]:
    """log p(outcomes | a line) - log p(outcomes | no line), at places of one class.

    The rates are Dirichlet posterior means, from the places `on` a surveyed line and `off` any, each of which
    counts at most once. One step of EM keeps the surveyed lines that have gone from counting as misses.
    """
    once = 1 / np.maximum(counts.sum((1, 2), dtype=float), 1)

    def log_likelihood(weights: np.ndarray, prior: tuple[list[float], ...]) -> np.ndarray:
        hits = np.einsum("r,d,s->rds", *prior).reshape(RANGES, -1)
        totals = np.einsum("n,nro->ro", weights * once, counts, dtype=float)
        totals += np.c_[hits, 1 - hits.sum(1)] * _PRIOR_STATIONS / RANGES
        return np.einsum("nro,ro->n", counts, np.log(totals / totals.sum(1, keepdims=True)))

    absent = log_likelihood(off, _OFF_A_LINE)
    there = expit(log_likelihood(on, _ON_A_LINE) - absent + _STILL_THERE)
    return log_likelihood(on * there, _ON_A_LINE) - absent


def _trips(paths: Sequence[Drive]) -> Int[np.ndarray, "_drives"]:
    """A drive that starts when, where and as another stops is the next clip of the same log."""
    ends = [np.c_[_SPEED * path.times[[0, -1]], path.poses[[0, -1]]] for path in paths]
    starts, stops = np.reshape(ends, (-1, 2, 4)).swapaxes(0, 1)
    second, first = near_pairs(starts, KDTree(stops[:, :3]), 2 * _SPEED)
    delay, _, _, turn = (starts[second] - stops[first]).T
    return components(len(paths), np.c_[first, second][(delay >= 0) & (np.cos(turn) > 0.5)])
