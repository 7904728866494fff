"""The detector's miss and false rates, the evidence that follows from them, and the likeliest changes.

Each frame that has a station in view gives one outcome: how far away, and how confident, its best detection
of the station's class was, or a miss. The outcome's distribution is learnt for each class and range, once on
the base map's lines and once on decoys beside them, where there is no line.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from csmap_jax.records import CLASSES

RANGE_UNIT = np.array([12.0, 8.0])  # metres ahead and aside at which a detector does equally well
RANGE_EDGES = (1.0, 1.5, 2.0, 2.5)  # in that unit
RANGE_WEIGHTS = np.array([1.0, 0.6, 0.35, 0.2, 0.1])  # Far errors repeat more, so a far frame counts less.
DISTANCE_EDGES = (0.4, 0.75, 1.1, 1.6)  # metres; beyond the last is a miss
CONFIDENT = 0.7  # of the drive's best scores
RANGES, OUTCOMES = len(RANGE_EDGES) + 1, 2 * len(DISTANCE_EDGES) + 1
MISS = OUTCOMES - 1


def _rates(hit_by_range: list[float], by_distance: list[float], confident: float) -> np.ndarray:
    hits = np.einsum("r,d,s->rds", hit_by_range, by_distance, [1 - confident, confident]).reshape(RANGES, -1)
    return np.column_stack([hits, 1 - hits.sum(axis=1)])


# Rounded from SparseDrive on nuScenes. A small map leans on them; a large one replaces them.
ON_A_LINE = _rates([0.95, 0.93, 0.88, 0.84, 0.74], [0.62, 0.22, 0.10, 0.06], 0.85)
OFF_A_LINE = _rates([0.12, 0.15, 0.18, 0.20, 0.25], [0.10, 0.12, 0.18, 0.60], 0.75)


def outcome_rates(
    counts: Float[Array, "n ranges outcomes"],
    weights: Float[Array, "n"],
    classes: Int[Array, "n"],
    prior: Float[Array, "ranges outcomes"],
    prior_weight: float,
) -> Float[Array, "classes ranges outcomes"]:
    """The probability of each outcome by class and range: a Dirichlet posterior mean.

    `counts` are in independent frames, and rows of zeros are padding. A station counts at most its entry in
    `weights`, so that a busy street does not dominate. `prior` weighs as much as `prior_weight` stations.
    """
    shares = weights[:, None, None] * counts / jnp.maximum(counts.sum((1, 2), keepdims=True), 1)
    totals = jax.ops.segment_sum(shares, classes, len(CLASSES)) + prior[None] * prior_weight / len(prior)
    return totals / totals.sum(-1, keepdims=True)


def log_ratio(
    counts: Float[Array, "n ranges outcomes"],
    classes: Int[Array, "n"],
    on: Float[Array, "classes ranges outcomes"],
    off: Float[Array, "classes ranges outcomes"],
) -> Float[Array, "n"]:
    """log p(outcomes | a line) - log p(outcomes | no line) at each station. Exactly 0 where none looked."""
    return (counts * (jnp.log(on) - jnp.log(off))[classes]).sum((1, 2))


def independent_share(count: np.ndarray, correlation: float) -> np.ndarray:
    """The weight of each of `count` equally correlated observations: the inverse of Kish's design effect."""
    return 1 / (1 + np.maximum(count - 1, 0) * correlation)


def best_stretches(
    gain: Float[Array, "n"], opening: Float[Array, "n"], closing: Float[Array, "n"], first: Bool[Array, "n"]
) -> Bool[Array, "n"]:
    """The stations to change, by Viterbi: the runs that maximise their `gain` less the costs of their ends.

    A run pays `opening` at its first station and `closing` at its last, and stops before a station that is
    the `first` of a strand. All are log-odds. Padding has a negative gain.
    """

    def forward(lead: Array, station: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        # `lead` is the best score inside a run less the best score outside one, at the last station.
        gain, opening, closing_last, first = station
        outside = jnp.maximum(lead - closing_last, 0)
        continues = ~first & (lead >= outside - opening)
        return jnp.where(continues, lead - outside, -opening) + gain, (continues, outside > 0)

    def backward(inside: Array, choices: tuple[Array, Array]) -> tuple[Array, Array]:
        continues, closed = choices
        return (inside & continues) | closed, inside

    lead, choices = jax.lax.scan(forward, jnp.float32(-jnp.inf), (gain, opening, jnp.roll(closing, 1), first))
    return jax.lax.scan(backward, lead > closing[-1], choices, reverse=True)[1]
