"""Cuts a track that drives round a circuit into laps, so that each lap counts as a track."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.geometry.polyline import Points, tangents
from csmap_jax.geometry.vectors import cross
from csmap_jax.topology.cleaning import MIN_LENGTH, Passage
from csmap_jax.topology.flow import IN_LANE, REVISIT, directed

_START_LINE = 8.0  # Metres to each side.


def count_passes(xy: Points) -> int:
    """The most times that a curve passes one place in one direction."""
    if len(xy) < 2 * REVISIT:
        return 1
    points = directed(xy)
    near = KDTree(points).query_ball_point(points[::REVISIT], IN_LANE, return_sorted=True)
    return max(1 + int((np.diff(indices) > REVISIT).sum()) for indices in near)


def cut_into_laps(passages: Sequence[Passage]) -> list[Passage]:
    """Passages that overlap themselves are cut at a shared start line, which counts as a border."""
    start_lines: list[np.ndarray] = []
    result = []
    for stretch, ends in passages:
        xy, cuts = stretch.xy, []
        if (revisited := _first_revisited(xy)) is not None:
            offered = [*start_lines, revisited]
            cuts = next((found for line in offered if len(found := _crossings(xy, line)) > 1), [])
            start_lines.append(revisited)
        if not cuts:
            result.append((stretch, ends))
            continue
        last = len(xy) - 1
        for start, stop in itertools.pairwise([0, *cuts, last]):
            if stop - start > MIN_LENGTH:
                # What precedes the first lap or follows the last one is a fragment.
                partial = (start == 0, stop == last)
                result.append((replace(stretch, xy=xy[start : stop + 1], broken=partial), 2 - sum(partial)))
    return result


def _first_revisited(xy: Points) -> Float[np.ndarray, "4"] | None:
    """The position and heading at which the curve begins a stretch that it later drives again."""
    if len(xy) < 2 * np.hypot(*np.ptp(xy, axis=0)):  # Too short for a lap of its own extent.
        return None
    pairs = KDTree(directed(xy)).query_pairs(IN_LANE, output_type="ndarray")
    revisited = np.unique(pairs[pairs[:, 1] - pairs[:, 0] > REVISIT, 0])
    if len(revisited) < REVISIT:
        return None
    index = revisited[2]  # Not the very first point, which the curve would not cross.
    return np.r_[xy[index], tangents(xy)[index]]


def _crossings(xy: Points, pose: Float[np.ndarray, "4"]) -> list[int]:
    """The indices at which the curve crosses the line through `pose`, in the direction of its heading."""
    ahead = (xy - pose[:2]) @ pose[2:] >= 0
    beside = np.abs(cross(pose[2:], xy - pose[:2])) < _START_LINE
    return (1 + np.flatnonzero(~ahead[:-1] & ahead[1:] & beside[1:])).tolist()
