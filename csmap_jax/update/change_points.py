"""Finds when a line appeared or disappeared, from the history of the drives that passed it."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import entr

from csmap_jax.config.update import RecencySettings

_ABSENT, _PRESENT = 0.2, 0.7  # mean votes of the newer passes that leave no doubt
_COST = 1.0  # log-likelihood that a change must gain, besides the log of the number of passes
_LEAST_STEP = 0.3  # by which their mean must differ from the older passes'


def last_changes(
    stations: Int[np.ndarray, "n"],
    times: Float[np.ndarray, "n"],
    votes: Float[np.ndarray, "n"],
    count: int,
    settings: RecencySettings,
) -> Float[np.ndarray, "_count"]:
    """The time of the latest change at each of `count` stations, or -infinity.

    Each row is one pass's vote at a station: 1 if it saw the line, and 0 if it looked and did not. Votes are
    Bernoulli, with one rate before a change and one after. So a line that the detector always half misses
    needs many more misses to go than one that it never missed. Binary segmentation finds the latest change.
    """
    order = np.lexsort((times, stations))
    stations, times, votes = stations[order], times[order], votes[order]
    found = np.full(count, -np.inf)
    while len(stations):
        split = _best_splits(stations, times, votes, settings)
        found[stations[split]] = (times[split - 1] + times[split]) / 2
        later = np.isin(stations, stations[split]) & (times > found[stations])
        stations, times, votes = stations[later], times[later], votes[later]
    return found


def _best_splits(
    stations: Int[np.ndarray, "n"],
    times: Float[np.ndarray, "n"],
    votes: Float[np.ndarray, "n"],
    settings: RecencySettings,
) -> Int[np.ndarray, "m"]:
    """For each station that changed, the row of the first pass after the likeliest change."""
    row = np.arange(len(stations))
    first, end = (np.searchsorted(stations, stations, side) for side in ("left", "right"))
    older, newer = row - first, end - row

    def means(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = np.r_[0, np.cumsum(values)]
        return (total[row] - total[first]) / np.maximum(older, 1), (total[end] - total[row]) / newer

    def entropy(rate: np.ndarray) -> np.ndarray:
        return entr(rate.clip(0, 1)) + entr(1 - rate.clip(0, 1))

    (before, after), (then, now) = means(votes), means(times - times[first])
    gain = (older + newer) * entropy(after[first]) - older * entropy(before) - newer * entropy(after)
    gain -= np.log(older + newer) + _COST
    gone = (after <= _ABSENT) & (before >= after + _LEAST_STEP)
    new = (after >= _PRESENT) & (before <= after - _LEAST_STEP)
    enough = (older > 0) & (newer >= settings.min_drives) & (now - then >= settings.min_gap)
    rows = np.flatnonzero((gain > 0) & (gone | new) & enough & (times > times[row - 1]))
    rows = rows[np.lexsort((-gain[rows], stations[rows]))]
    return rows[np.unique(stations[rows], return_index=True)[1]]
