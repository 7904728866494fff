"""Counts the lanes of a road whose cameras see only their own lane, and puts each pass into one of them.

Where all lines look alike, only the fixes tell the lanes apart. One pass's may be a lane off, but the fleet's
error has a mean of zero. So the fixes scatter about a row of lanes that is centred on their mean. The count
is that which best explains the scatter and the kinds of line seen, if the lanes are used about equally.
"""

import numpy as np
from jaxtyping import Float

from csmap_jax.alignment.error_model import USUAL_ERROR
from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.landmarks import PARALLEL, Landmarks
from csmap_jax.alignment.search import Surfaces
from csmap_jax.alignment.segments import Segments
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.neighbours import components
from csmap_jax.geometry.ragged import evenly, group_means

_NEAR, _ASIDE = 15.0, 3.5  # metres ahead within which a camera's lines lie no further than this to the side
_ALONG, _NEXT_ROAD = 22.0, 5.5  # metres within which passes are abreast, and between two roads' lanes
_FEWEST, _MOST, _MOST_LANES = 8, 200, 6  # passes that judge a road, and its lanes
_SCATTER = 0.8  # the scale of a pass's mean error, as a share of the fleet's error
_MORE_CONFLICT = 0.1  # by which the moves of one road may lower the mean likelihood of its pairs


def into_lanes(
    frames: Keyframes, segments: Segments, surfaces: Surfaces, poses: np.ndarray, sigma: np.ndarray
) -> Float[np.ndarray, "segments 3"]:
    """The segments' aligned `poses`, moved sideways. They stay on a road whose lines forbid the moves."""
    drive, height = segments.drive, frames.height[segments.anchor]
    seen = np.array([*map(_own_lane, frames.landmarks), np.full(4, np.nan)])[drive]
    left, shift = 1j * np.exp(1j * poses[:, 2]), (poses - segments.poses)[:, :2] @ [1, 1j]
    lane = poses[:, :2] @ [1, 1j] + seen[:, :2].mean(1) * left
    error, moves, ties = -group_means(drive + 1, (shift / left).real)[drive + 1], 0 * shift, []
    for number in np.unique(drive[np.isfinite(lane)]):
        own = np.flatnonzero(drive == number)
        turn = left / left[middle := own[len(own) // 2]]
        offset = (lane - lane[middle]) / left[middle] / np.sqrt(turn)  # Half the turn takes a bend out.
        abreast = (
            (turn.real > PARALLEL) & (np.abs(offset.imag) < _ALONG) & ~apart(height - height[middle], _ALONG)
        )
        row = np.sort(offset.real[abreast])
        road = np.searchsorted(row[1:][np.diff(row) > _NEXT_ROAD], offset.real, "right")
        crowd = np.flatnonzero(abreast & (road == road[middle]))
        crowd = crowd[np.unique(drive[crowd], return_index=True)[1]]
        if len(crowd) >= _FEWEST:
            crowd = np.r_[middle, crowd[drive[crowd] != number][evenly(len(crowd) - 1, _MOST)]]
            scale = _SCATTER * min(sigma[middle], USUAL_ERROR)
            moves[own] = left[own] * _likeliest_lane((offset.real + error)[crowd], seen[crowd], scale)
            ties += [(number, other) for other in drive[crowd]]

    road = components(len(frames.paths) + 1, ties)[drive]
    possible = surfaces.lookup(surfaces.possible, np.subtract(*np.c_[shift, shift + moves][surfaces.pairs.T]))
    lost = group_means(road[surfaces.pairs].ravel(), (possible / 255 @ [1, -1]).repeat(2))
    moves *= np.isin(road, np.flatnonzero(lost < _MORE_CONFLICT))
    return poses + np.c_[moves.real, moves.imag, 0 * sigma]


def _own_lane(points: Landmarks) -> Float[np.ndarray, "4"]:
    """How far left of a drive its right and left lines lie, and their kinds. NaN if it saw other lines."""
    near = points[np.abs(points.position.real) < _NEAR]
    aside, kinds = near.position.imag, 2 * near.classes + (near.solid > 0)
    sides = aside < 0, aside > 0
    if not np.any(sides, 1).all() or np.quantile(np.abs(aside), 0.9) > _ASIDE:
        return np.full(4, np.nan)
    return np.r_[[np.median(aside[side]) for side in sides], [np.bincount(kinds[s]).argmax() for s in sides]]


def _likeliest_lane(
    fixes: Float[np.ndarray, "passes"], seen: Float[np.ndarray, "passes 4"], scale: float
) -> float:
    """The middle of the first pass's lane. Errors follow Student's t, and EM learns each line's kind."""
    right, left = seen[:, 2:].T[..., None] == np.unique(seen[:, 2:])
    found = []
    for count in range(1, _MOST_LANES + 1):
        lanes = fixes.mean() + np.median(seen[:, 1] - seen[:, 0]) * (np.arange(count) - (count - 1) / 2)
        chance = by_fix = (4 + ((fixes[:, None] - lanes) / scale) ** 2) ** -2.5
        for _ in range(8):
            share = np.pad(chance / chance.sum(1, keepdims=True), ((0, 0), (1, 1)))
            kinds = (right.T @ share[:, 1:] + left.T @ share[:, :-1] + 0.1) ** 2  # A line has one kind.
            kinds /= kinds.sum(0)
            chance = by_fix * (right @ kinds[:, :-1]) * (left @ kinds[:, 1:])
        found.append((np.log(chance.mean(1)).sum(), lanes[chance[0].argmax()]))
    return max(found)[1]
