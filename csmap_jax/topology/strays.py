"""Removes the parts of tracks that leave busy traffic for ground where nothing else drove."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool
from scipy.spatial import KDTree

from csmap_jax.errors import warn
from csmap_jax.topology.cleaning import MIN_LENGTH, Stretch
from csmap_jax.topology.flow import BUSY, REVISIT

_SPACING = 3  # Metres between the points that are compared.
_ALONE = 6.0  # Metres. A point is unconfirmed if no other pass comes this close.
# The unconfirmed length in metres that makes a stray: at an end of a track, and in its middle, where it may
# be a rare turn across a large junction.
_AT_END, _IN_MIDDLE = 12, 30


def without_strays(stretches: Sequence[Stretch]) -> list[Stretch]:
    """Cuts out excursions into car parks and lasting position errors, with a warning.

    Where traffic is sparse, one track is normal evidence of a road, and is kept.
    """
    sampled = [stretch.xy[::_SPACING] for stretch in stretches]
    owner = np.repeat(np.arange(len(sampled)), [len(points) for points in sampled])
    tree = KDTree(np.concatenate(sampled), balanced_tree=False)
    # A pass has at most five points of its own within reach, so the sixth neighbour belongs to another.
    distances, near = tree.query(tree.data, 6, distance_upper_bound=_ALONE)
    elsewhere = np.abs(near - np.arange(len(owner))[:, None]) > REVISIT / _SPACING
    confirmed = (np.isfinite(distances) & (elsewhere | (np.append(owner, -1)[near] != owner[:, None]))).any(1)
    by_stretch = np.split(confirmed, np.flatnonzero(np.diff(owner)) + 1)

    kept, strays = [], set()
    for stretch, points, own in zip(stretches, sampled, by_stretch, strict=True):
        keep = np.ones(len(stretch.xy), bool)
        for start, stop in [] if own.all() else _runs(~own):
            long = (stop - start) * _SPACING >= (_AT_END if start == 0 or stop == len(own) else _IN_MIDDLE)
            # Each pass has about two points within one spacing of a place on its path.
            around = np.r_[points[:start][-REVISIT // _SPACING :], points[stop:][: REVISIT // _SPACING]]
            if long and (tree.query_ball_point(around, _SPACING, return_length=True) >= 2 * BUSY).any():
                keep[start * _SPACING : stop * _SPACING] = False
                strays.add(stretch.track)
        for start, stop in _runs(keep):
            if stop - start > MIN_LENGTH:
                broken = (stretch.broken[0] or start > 0, stretch.broken[1] or stop < len(keep))
                kept.append(replace(stretch, xy=stretch.xy[start:stop], broken=broken))
    if strays:
        warn(
            f"{len(strays)} track(s) leave a busy road for ground where nothing else drove: those parts are "
            "left out (lanes.selection.min_support=1 keeps them)"
        )
    return kept


def _runs(mask: Bool[np.ndarray, "n"]) -> Iterator[list[int]]:
    """The start and the stop of each run of True."""
    yield from np.flatnonzero(np.diff(np.r_[False, mask, False])).reshape(-1, 2).tolist()
