"""The stretches of line whose evidence for a change outweighs the prior against it."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from csmap_jax.config.update import CostSettings
from csmap_jax.geometry import chains
from csmap_jax.update import likelihood
from csmap_jax.update.evidence import padded
from csmap_jax.update.stations import CROSSING, Stations

NEVER = 1e6  # the cost of an end that is not allowed
_viterbi = jax.jit(likelihood.best_stretches)


class Stretch(NamedTuple):
    """A run of stations on one strand, and the log-odds that it changed."""

    run: slice
    log_odds: float


def end_costs(stations: Stations, costs: CostSettings) -> Float[np.ndarray, "2 n"]:
    """What a change of a base line pays to start, and to stop, at each station. A crossing changes whole."""
    whole = np.array([s.class_index == CROSSING and chains.is_ring(s.points) for s in stations.strands], bool)
    table = np.tile(np.where(whole[stations.strand_of], NEVER, costs.cut), (2, 1))
    table[0, stations.offsets[:-1]] = table[1, stations.offsets[1:] - 1] = costs.end
    return table


def stretches(
    stations: Stations, gain: Float[np.ndarray, "n"], ends: Float[np.ndarray, "2 n"]
) -> list[Stretch]:
    """The likeliest changed stretches, given each station's log-odds and the costs of `ends`."""
    first = np.diff(stations.strand_of, prepend=-1) > 0
    columns = (
        padded(column.astype(np.float32), fill)
        for column, fill in zip((gain, *ends), (-1, 0, 0), strict=True)
    )
    inside = np.asarray(_viterbi(*columns, padded(first, True)))[: len(gain)]
    starts = np.flatnonzero(inside & (first | ~np.roll(inside, 1)))
    lasts = np.flatnonzero(inside & np.roll(first | ~inside, -1))
    return [
        Stretch(slice(start, last + 1), float(gain[start : last + 1].sum() - ends[0, start] - ends[1, last]))
        for start, last in zip(starts.tolist(), lasts.tolist(), strict=True)
    ]


def best_run(
    gain: Float[np.ndarray, "k n"], opening: Float[np.ndarray, "k n"], closing: Float[np.ndarray, "k n"]
) -> tuple[int, slice, float]:
    """The row, and the one run of its columns, with the greatest gain less its ends' costs; and that sum."""
    total = np.cumsum(gain, axis=1)
    before = total - gain + opening
    scores = total - closing - np.minimum.accumulate(before, axis=1)
    row, last = map(int, np.unravel_index(scores.argmax(), scores.shape))
    return row, slice(int(before[row, : last + 1].argmin()), last + 1), float(scores[row, last])
