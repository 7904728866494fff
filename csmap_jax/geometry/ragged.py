"""Indices into groups of different sizes."""

import numpy as np
from jaxtyping import Int


def ragged_range(counts: Int[np.ndarray, "n"]) -> tuple[Int[np.ndarray, "total"], Int[np.ndarray, "total"]]:
    """For groups of these sizes laid end to end: each item's group, and its rank within it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` indices, spread evenly over `range(count)`."""
    taken = min(count, most)
    return ((np.arange(taken) + 0.5) * count / max(taken, 1)).astype(int)
