"""Samples the tracks of busy roads, and keeps every track that uses a quiet one."""

import zlib
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import Track

_CELL = 6.0  # Metres.
_QUIET_SHARE = 0.15  # Of a track. Less than this on quiet ground is taken for noise or a lane change.


def sample_weights(tracks: Sequence[Track], anchor: np.ndarray, most: int) -> Float[np.ndarray, "tracks"]:
    """How many tracks each one stands for, or 0 if it is left out.

    A track is kept with a chance that falls with the traffic on the quietest part of its way, and its
    weight is the inverse of that chance. Sums of weights therefore estimate counts of tracks without bias.
    """
    if not most or len(tracks) <= 2 * most:
        return np.ones(len(tracks))
    passes = _passes(tracks, anchor)
    weights = np.where(passes > 2 * most, passes / most, 1.0)
    # A track's own positions seed its draw, so neither the order nor other places matter.
    draws = np.array([zlib.crc32(track.xy.tobytes()) for track in tracks]) / 2**32
    return weights * (draws * weights < 1)


def _passes(tracks: Sequence[Track], anchor: np.ndarray) -> Float[np.ndarray, "tracks"]:
    """For each track, a low quantile of how many tracks step between the same cells as it does."""
    owner = ragged_range(np.array([len(track.xy) for track in tracks]))[0]
    with np.errstate(invalid="ignore"):
        x, y = ((np.concatenate([track.xy for track in tracks]) - anchor) // _CELL).astype(np.int64).T
    cells = (x << 16) + y  # Wrapping only merges places that are hundreds of kilometres apart.
    steps = np.flatnonzero((cells[1:] != cells[:-1]) & (owner[1:] == owner[:-1]))
    kinds = np.unique((cells[steps] << 32) + cells[steps + 1], return_inverse=True)[1]
    kinds, owner = np.divmod(np.unique(kinds * len(tracks) + owner[steps]), len(tracks))
    traffic, counts = np.bincount(kinds)[kinds], np.bincount(owner, minlength=len(tracks))
    ordered = np.append(traffic[np.lexsort((traffic, owner))], 1)
    return np.where(counts, ordered[np.cumsum(counts) - counts + (_QUIET_SHARE * counts).astype(int)], 1.0)
