"""Tells the ends of broken tracks from the places where all traffic leaves the recorded area."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from csmap_jax.topology.cleaning import MIN_LENGTH, Stretch
from csmap_jax.topology.flow import Flow

_NEIGHBOURS, _RADIUS = 24, 2.0  # The points of traffic examined around an end, and within how many metres.
_RAGGED = 8.0  # Metres over which tracks begin or end at the edge of a sensor's view.
# An end is broken if more than this share of the traffic around it continues. Where tracks will be trimmed,
# a majority must continue.
_CONTINUING, _MAJORITY = 0.15, 0.5
_LONGEST_TAIL = 60  # Metres. A track that continues further beyond the edge is on a road, and is not trimmed.


def settle_ends(stretches: Sequence[Stretch], trim: bool) -> list[Stretch]:
    """Marks as broken the ends that other traffic drives past.

    With `trim`, a place where most tracks of a busy lane end is taken for the edge of a sensor's view. The
    few tracks that go further are cut there, so that the tracks of a route have the same extent.
    """
    for _ in ("ends", "starts"):
        stretches = [stretch.reversed() for stretch in _settle(stretches, trim)]
    return list(stretches)


def _settle(stretches: Sequence[Stretch], trim: bool) -> Iterator[Stretch]:
    flow = Flow([stretch.xy for stretch in stretches])
    ends = flow.tree.data[np.r_[flow.index[1:] == 0, True]]
    distances, near = flow.tree.query(ends, _NEIGHBOURS, distance_upper_bound=_RADIUS)
    found = np.isfinite(distances).sum(axis=1)
    continuing = (np.append(flow.ahead, 0.0)[near] > _RAGGED).sum(axis=1) / found
    busy = found >= _NEIGHBOURS / 2
    passed = continuing > np.where(busy & trim, _MAJORITY, _CONTINUING)
    passed |= [stretch.broken[1] for stretch in stretches]
    to_edge = KDTree(ends[busy & ~passed]).query(flow.tree.data, k=[2], distance_upper_bound=_RADIUS)[0][:, 0]
    lasts = np.maximum.reduceat(flow.index * np.isfinite(to_edge), np.flatnonzero(flow.index == 0))
    for stretch, is_passed, last in zip(stretches, passed, lasts, strict=True):
        xy, broken = stretch.xy, bool(is_passed)
        if last > max(len(xy) - _LONGEST_TAIL, 2 * MIN_LENGTH):
            xy, broken = xy[: last + 1], False
        yield replace(stretch, xy=xy, broken=(stretch.broken[0], broken))
