"""Turns the regions' tallies into a log-likelihood ratio at any station."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.config.update import LikelihoodSettings
from csmap_jax.update import likelihood
from csmap_jax.update.stations import SPACING, Stations, keyed
from csmap_jax.update.tally import BASE, DECOY, NEW, Tally

_LEAST_CAPACITY = 4096
_STILL_THERE = 2.0  # the prior log-odds that a station of the base map is still on a line


def padded(values: np.ndarray, fill: float = 0) -> np.ndarray:
    """Lengthened to a power of two, so that maps of like size share a compiled program."""
    capacity = max(_LEAST_CAPACITY, 1 << len(values).bit_length())
    return np.pad(values, [(0, capacity - len(values))] + [(0, 0)] * (values.ndim - 1), constant_values=fill)


@jax.jit
def _log_ratios(counts: jax.Array, classes: jax.Array, roles: jax.Array, prior_weight: float) -> jax.Array:
    """One step of EM, so that base lines which are gone do not count as the detector's misses."""

    def rates(weights: jax.Array, prior: Any) -> jax.Array:
        return likelihood.outcome_rates(counts, weights, classes, prior, prior_weight)

    off = rates(1.0 * (roles == DECOY), likelihood.OFF_A_LINE)
    first = likelihood.log_ratio(counts, classes, rates(1.0 * (roles == BASE), likelihood.ON_A_LINE), off)
    on = rates((roles == BASE) * jax.nn.sigmoid(first + _STILL_THERE), likelihood.ON_A_LINE)
    return likelihood.log_ratio(counts, classes, on, off)


class Witnesses(NamedTuple):
    """The drives that support a change, and when they first and last saw it."""

    drives: tuple[str, ...]
    first_seen: float
    last_seen: float


class LineEvidence(NamedTuple):
    """The evidence at some stations. `ratio` is positive for a line, and 0 where no frame looked."""

    stations: Stations
    ratio: Float[np.ndarray, "n"]  # log-likelihood ratio for each correlation length
    row: Int[np.ndarray, "n"]  # in the joined tally; -1 if unseen

    @property
    def seen(self) -> Bool[np.ndarray, "n"]:
        return self.row >= 0


class FleetEvidence:
    """The tallies of all regions, under miss and false rates that are learnt from all of them."""

    def __init__(self, tallies: Sequence[Tally], settings: LikelihoodSettings):
        self.tally = tally = Tally.joined(tallies)
        counts, classes, roles = map(
            padded, (np.asarray(tally.counts, np.float32), tally.classes, tally.roles)
        )
        # In place, since this is the largest array of an update.
        counts *= likelihood.independent_share(counts.sum((1, 2), keepdims=True), settings.drive_correlation)
        ratio = _log_ratios(counts, classes, roles, settings.prior_length / SPACING)
        self.ratio = np.asarray(ratio, float)[: len(tally.counts)]

    def on_base(self, stations: Stations) -> LineEvidence:
        return self._at(stations, BASE)

    def on_new(self, stations: Stations) -> LineEvidence:
        return self._at(stations, NEW)

    def witnesses(self, *rows: Int[np.ndarray, "_n"]) -> Witnesses:
        """The drives that contradict the base map along a good part of these rows of the tally."""
        tally = self.tally
        chosen = np.isin(tally.dissent[:, 0], np.concatenate(rows), kind="table")
        drive, times = tally.dissent[chosen, 1], tally.dissent_times[chosen]
        if not len(drive):
            return Witnesses((), np.nan, np.nan)
        stations = np.bincount(drive)
        enough = stations >= stations.max() / 3
        times = times[enough[drive]]
        return Witnesses(
            tuple(tally.names[i] for i in np.flatnonzero(enough)), float(times.min()), float(times.max())
        )

    def _at(self, stations: Stations, role: int) -> LineEvidence:
        own = np.flatnonzero(self.tally.roles == role)
        tree = KDTree(keyed(self.tally.xy[own], self.tally.classes[own]))
        row = np.r_[own, -1][tree.query(stations.keys, distance_upper_bound=0.75 * SPACING)[1]]
        return LineEvidence(stations, np.r_[self.ratio, 0.0][row], row)
