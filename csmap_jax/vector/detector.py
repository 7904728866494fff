"""The model of a detector that fusion, alignment and updating share.

`Detector` says what one detection is worth. `Rates` says how often lines are detected, missed and invented,
and is fitted to a fleet. Both depend on one measure of range. `vector.views` learns what a frame can see.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from csmap_jax.config.vector import VectorSettings

RANGE_EDGES = (1.0, 1.5, 2.0, 2.5)  # of the bins of `Detector.range_bin`
RANGE_WEIGHTS = 1.5 / (1 + np.array([0.71, 1.25, 1.75, 2.25, 3.5]) ** 2)  # each bin's relative `precision`
DISTANCE_EDGES = (0.4, 0.75, 1.1, 1.6)  # metres from a line to a detection; beyond the last is a miss
CONFIDENT = 0.7  # of a relative score
RANGES, OUTCOMES = len(RANGE_EDGES) + 1, 2 * len(DISTANCE_EDGES) + 1  # by distance and confidence, or a miss
MISS = OUTCOMES - 1
_FRAMES_PER_STOP = 48
_STILL_THERE = 2.0  # the prior log-odds that a known line has not gone


class Detector(NamedTuple):
    """The weights of frames and detections. The defaults are those of the `vector` settings."""

    half_weight_range: tuple[float, ...] = VectorSettings().half_weight_range
    stop_radius: float = VectorSettings().stop_radius

    @classmethod
    def of(cls, settings: VectorSettings) -> "Detector":
        return cls(settings.half_weight_range, settings.stop_radius)

    def precision(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The relative inverse variance of a detection x metres ahead and y aside, from 0 to 1."""
        ahead, aside = self.half_weight_range or (np.inf, np.inf)
        return 1 / (1 + (x / ahead) ** 2 + (y / aside) ** 2)

    def range_bin(self, local: Float[np.ndarray, "n 2"]) -> Int[np.ndarray, "n"]:
        return np.digitize(1 / self.precision(*local.T) - 1, np.square(RANGE_EDGES))

    def frame_weights(self, poses: Float[np.ndarray, "frames 3"]) -> Float[np.ndarray, "frames"]:
        """A standing vehicle repeats its errors, so a stop's frames share a weight of 1. Some get none."""
        # Turning on the spot moves the view too: a tenth of a radian counts as a metre.
        places = np.column_stack([poses[:, :2], 10 * np.cos(poses[:, 2]), 10 * np.sin(poses[:, 2])])
        tree, weights = KDTree(places), np.ones(len(poses))
        free = tree.query(places, 2)[0][:, 1] <= (self.stop_radius or -1)
        for frame in np.flatnonzero(free):
            if free[frame]:
                near = np.array(tree.query_ball_point(places[frame], self.stop_radius, return_sorted=True))
                stop = near[free[near]]
                kept = np.linspace(0, len(stop) - 1, min(len(stop), _FRAMES_PER_STOP)).round().astype(int)
                free[stop], weights[stop] = False, 0.0
                weights[stop[kept]] = 1 / len(kept)
        return weights


def relative_scores(scores: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """Scores over their 95th percentile, or over 0.5 if that is more, since detectors' top scores differ."""
    return np.clip(scores / max(float(np.quantile(scores, 0.95)), 0.5), 0, 1) if len(scores) else scores


def independent_share(count: np.ndarray, correlation: float) -> np.ndarray:
    """The weight of each of `count` equally correlated observations: the inverse of Kish's design effect."""
    return 1 / (1 + np.maximum(count - 1, 0) * correlation)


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
