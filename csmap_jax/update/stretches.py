"""The stretches of a strand whose evidence for a change outweighs the prior against it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

NEVER = 1e6  # the cost of what is not allowed
AT_END = 1.0  # that of starting or stopping where a line does


class Stretch(NamedTuple):
    """A run of stations, and the way in which it changed."""

    run: slice
    option: int
    gain: Float[np.ndarray, "n"]  # each station's log-odds
    cost: float  # of its two ends


def best_stretches(
    gain: Float[np.ndarray, "n options"], ends: Float[np.ndarray, "2 n options"]
) -> list[Stretch]:
    """The runs that maximise their `gain` less the costs of their ends, by Viterbi decoding.

    Each station stays as it is, which gains nothing, or takes one of the options. A run pays `ends[0]` at its
    first station, and `ends[1]` at its last unless another run follows at once. All are log-odds.
    """
    inside, began = np.full(gain.shape[1], -np.inf), np.zeros(gain.shape[1], int)
    outside, closed = 0.0, (0, 0, 0)  # the best total with no run open, and its last run: start, stop, option
    before = []  # for each station, the run that precedes one which starts there
    for station, (own, opening, closing) in enumerate(zip(gain, *ends, strict=True)):
        option = int(inside.argmax())
        before.append((int(began[option]), station, option) if inside[option] > outside else closed)
        fresh = max(inside[option], outside) - opening
        began[fresh > inside] = station
        inside = np.maximum(inside, fresh) + own
        if (totals := inside - closing).max() > outside:
            option = int(totals.argmax())
            outside, closed = totals[option], (int(began[option]), station + 1, option)
    found, (start, stop, option), following = [], closed, -1
    while stop:
        cost = ends[0, start, option] + ends[1, stop - 1, option] * (stop != following)
        found.append(Stretch(slice(start, stop), option, gain[start:stop, option], float(cost)))
        following, (start, stop, option) = start, before[start]
    return found[::-1]
