"""Groups of different sizes, laid end to end in one array."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Int


def ragged_range(counts: Int[np.ndarray, "n"]) -> tuple[Int[np.ndarray, "total"], Int[np.ndarray, "total"]]:
    """For groups of these sizes: each item's group, and its rank within it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def equal_runs(labels: np.ndarray) -> list[slice]:
    """The stretches over which the label stays the same."""
    changes = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    return [slice(*pair) for pair in pairwise([0, *changes.tolist(), len(labels)])] if len(labels) else []


def group_means(groups: np.ndarray, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The weighted mean of the rows of `values` in each group, or 0 if it has no weight."""
    if values.ndim > 1:
        return np.stack([group_means(groups, column, weights) for column in values.T], axis=1)
    sums = np.bincount(groups, values if weights is None else weights * values)
    return sums / np.maximum(np.bincount(groups, weights), 1e-300)


def stacked(tables: Iterable[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """One or more tables with the same columns, as one."""
    return [np.concatenate(column) for column in zip(*tables, strict=True)]


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` indices, spread evenly over `range(count)`."""
    taken = min(count, most)
    return ((np.arange(taken) + 0.5) * count / max(taken, 1)).astype(int)
