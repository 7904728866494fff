"""How often a fleet's detector finds, misses and invents lines, by class and range."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from csmap_jax.vector.detector import RANGES

_STILL_THERE = 2.0  # the prior log-odds that a known line has not gone


def _outcomes(hit_by_range: list[float], by_distance: list[float], confident: float) -> np.ndarray:
    hits = np.einsum("r,d,s->rds", hit_by_range, by_distance, [1 - confident, confident]).reshape(RANGES, -1)
    return np.column_stack([hits, 1 - hits.sum(axis=1)])


# Rounded from SparseDrive on nuScenes. A small map leans on them; a large one replaces them.
ON_A_LINE = _outcomes([0.95, 0.93, 0.88, 0.84, 0.74], [0.62, 0.22, 0.10, 0.06], 0.85)
OFF_A_LINE = _outcomes([0.12, 0.15, 0.18, 0.20, 0.25], [0.10, 0.12, 0.18, 0.60], 0.75)
Counts = Float[Array, "n ranges outcomes"]  # of independent frames at n places; rows of zeros are padding


class Rates(NamedTuple):
    """The probability of each outcome, where there is a line and where there is none."""

    on: Float[Array, "classes ranges outcomes"]
    off: Float[Array, "classes ranges outcomes"]

    def log_ratio(self, counts: Counts, classes: Int[Array, "n"]) -> Float[Array, "n"]:
        """log p(outcomes | a line) - log p(outcomes | no line). Exactly 0 where no frame looked."""
        return (counts * (jnp.log(self.on) - jnp.log(self.off))[classes]).sum((1, 2))


@partial(jax.jit, static_argnames="class_count")
def fit_rates(
    counts: Counts,
    classes: Int[Array, "n"],
    on_line: Bool[Array, "n"],
    off_line: Bool[Array, "n"],
    prior_weight: float | Float[Array, ""],
    class_count: int,
) -> Rates:
    """The Dirichlet posterior means, from places on known lines and off them.

    A place counts at most once, and the prior as `prior_weight` places. One step of EM keeps the known lines
    that have gone from counting as misses.
    """
    shares = counts / jnp.maximum(counts.sum((1, 2), keepdims=True), 1)

    def mean(weights: Array, prior: np.ndarray) -> Array:
        totals = jax.ops.segment_sum(weights[:, None, None] * shares, classes, class_count)
        totals += prior[None] * prior_weight / RANGES
        return totals / totals.sum(-1, keepdims=True)

    first = Rates(mean(on_line, ON_A_LINE), mean(off_line, OFF_A_LINE))
    there = jax.nn.sigmoid(first.log_ratio(counts, classes) + _STILL_THERE)
    return first._replace(on=mean(on_line * there, ON_A_LINE))
