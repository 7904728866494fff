"""Removes duplicate lines, which arise where drives, or near and far frames, disagree about a position."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from csmap_jax.geometry import chains
from csmap_jax.geometry.polyline import Points, tangents
from csmap_jax.vector.sampling import SPACING

_PARALLEL = 0.85  # cosine
_SEEN_TOGETHER = 0.15  # two real lines are detected together in at least this share of frames
_GHOST = 2.2  # times the least separation, for lines that are not
_ROOM = 4  # points removed beyond a duplicate, so that the rest can be bridged smoothly to the kept line


class Sightings(NamedTuple):
    """Samples of detections, and the frames that they came from."""

    xy: Float[np.ndarray, "n 2"]
    frames: Int[np.ndarray, "n"]
    reach: float  # metres from a spine within which they are of it


def drop_doubles(
    spines: list[Points], support: Sequence[float], sightings: Sightings, separation: float
) -> list[Points]:
    """Removes stretches beside a better supported line, if within `separation` or rarely detected with it."""
    if not spines or separation <= 0:
        return spines
    points, directions = np.concatenate(spines), np.concatenate([tangents(spine) for spine in spines])
    owner = np.repeat(np.arange(len(spines)), [len(spine) for spine in spines])
    tree = KDTree(points)
    pairs = tree.query_pairs(_GHOST * separation, output_type="ndarray")
    strength = np.array(support)[owner[pairs]]
    weak, strong = np.where(strength[:, :1] < strength[:, 1:], pairs, pairs[:, ::-1]).T
    step = points[strong] - points[weak]
    beside = owner[weak] != owner[strong]
    beside &= np.abs(np.einsum("ij,ij->i", directions[weak], directions[strong])) > _PARALLEL
    beside &= np.abs(np.einsum("ij,ij->i", step, directions[weak])) < 0.6 * SPACING
    weak, strong, apart = weak[beside], strong[beside], np.linalg.norm(step[beside], axis=1)

    distance, nearest = tree.query(sightings.xy, distance_upper_bound=sightings.reach)
    point, frame = nearest[np.isfinite(distance)], sightings.frames[np.isfinite(distance)]
    seen = sparse.csr_array((np.ones(len(point), bool), (point, frame)), (tree.n, frame.max(initial=0) + 1))
    couple = np.unique(owner[weak] * len(spines) + owner[strong], return_inverse=True)[1]
    both, either = (np.bincount(couple, views.sum(1)) for views in (seen[weak] * seen[strong], seen[weak]))
    ghost = (both < _SEEN_TOGETHER * either)[couple]
    doubled = np.zeros(len(points), bool)
    doubled[weak[ghost | (apart < separation)]] = True
    room = np.zeros(len(points), bool)
    room[weak[ghost]] = True

    kept = []
    bounds = np.flatnonzero(np.diff(owner)) + 1
    for spine, mask, widen in zip(spines, np.split(doubled, bounds), np.split(room, bounds), strict=True):
        if mask.any():
            mask = mask | ndimage.binary_closing(mask, np.ones(5))
            mask |= ndimage.binary_dilation(ndimage.binary_opening(widen, np.ones(3)), np.ones(2 * _ROOM + 1))
        kept += [spine[run] for run in chains.runs(~mask) if run.stop - run.start > 2]
    return kept
