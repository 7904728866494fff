"""Counts the lanes of a road whose cameras see only their own lane, and puts each pass into one of them.

Where all lines look alike, only the fixes tell the lanes apart. One pass's may be a lane off, but the fleet's
error has a mean of zero. So the fixes scatter about a row of lanes that is centred on their mean. The count
is that which best explains the scatter and the kinds of line seen, if the lanes are used about equally.
"""

from itertools import product

import numpy as np
from jaxtyping import Float

from csmap_jax.alignment.error_model import USUAL_ERROR
from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.landmarks import PARALLEL, Landmarks
from csmap_jax.alignment.search import Surfaces
from csmap_jax.alignment.segments import Segments
from csmap_jax.errors import warn
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.ragged import group_means

_NEAR, _ASIDE = 15.0, 3.5  # metres ahead within which a camera's lines lie no further than this to the side
_ALONG, _NEXT_ROAD = 22.0, 5.5  # metres within which passes are abreast, and between two roads' lanes
_FEWEST, _MOST_LANES = 8, 6  # passes that can judge a road, and its lanes
_EVEN_USE = 15.0  # passes that each lane is taken to have had already
_MISREAD = 0.003  # the chance that a whole pass takes a line for another kind
_SURE = 3.0  # nats by which a count must beat every other
ACCURATE = 0.5  # metres; a pass with less error shows where its lane is
_SCATTER = 0.8  # the scale of a pass's mean error, as a share of the fleet's error
_MORE_CONFLICT = 0.1  # by which the moves of one road may lower the mean likelihood of its pairs


def into_lanes(
    frames: Keyframes, segments: Segments, surfaces: Surfaces, poses: np.ndarray, sigma: np.ndarray
) -> Float[np.ndarray, "segments 3"]:
    """The segments' aligned `poses`, moved sideways unless there is a base map or the lines forbid it."""
    drive, height = segments.drive, frames.height[segments.anchor]
    seen = np.array([*map(_own_lane, frames.landmarks), np.full(4, np.nan)])[drive]
    left, shift = 1j * np.exp(1j * poses[:, 2]), (poses - segments.poses)[:, :2] @ [1, 1j]
    lane = poses[:, :2] @ [1, 1j] + seen[:, :2].mean(1) * left
    error = -group_means(drive + 1, (shift / left).real)[drive + 1]
    aside, decided = np.zeros(len(frames.paths) + 1), np.full(len(frames.paths) + 1, -1)
    for number in np.unique(drive[np.isfinite(lane)]) if (drive >= 0).all() else ():
        if decided[number] >= 0:
            continue
        middle = int(np.median(np.flatnonzero(drive == number)))
        turn = left / left[middle]
        offset = (lane - lane[middle]) / left[middle] / np.sqrt(turn)  # Half the turn takes a bend out.
        abreast = (turn.real > PARALLEL) & (np.abs(offset.imag) < _ALONG)
        abreast &= ~apart(height - height[middle], _ALONG)
        row = np.sort(offset.real[abreast])
        road = np.searchsorted(row[1:][np.diff(row) > _NEXT_ROAD], offset.real, "right")
        crowd = np.flatnonzero(abreast & (road == road[middle]))
        crowd = crowd[np.unique(drive[crowd], return_index=True)[1]]
        if len(crowd) >= _FEWEST and sigma[crowd].min() > ACCURATE:
            scale = _SCATTER * min(np.median(sigma[crowd]), USUAL_ERROR)
            lanes = _likeliest_lanes((offset.real + error)[crowd], seen[crowd], scale)
            new = decided[drive[crowd]] < 0
            aside[drive[crowd[new]]], decided[drive[crowd[new]]] = (lanes - offset.real[crowd])[new], number

    moves, road = aside[drive] * left, decided[drive] + 1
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


def _likeliest_lanes(
    fixes: Float[np.ndarray, "passes"], seen: Float[np.ndarray, "passes 4"], scale: float
) -> Float[np.ndarray, "passes"]:
    """The middle of each pass's lane. Errors follow Student's t. EM learns each lane's use and lines."""
    right, left = seen[:, 2:].T[..., None] == np.unique(seen[:, 2:])
    width, found = np.median(seen[:, 1] - seen[:, 0]), []
    for count, phase in product(range(1, _MOST_LANES + 1), np.arange(-5, 6) / 8):
        lanes = fixes.mean() + width * (np.arange(count) - (count - 1) / 2 + phase)
        chance = by_fix = (4 + ((fixes[:, None] - lanes) / scale) ** 2) ** -2.5
        for _ in range(8):
            share = np.pad(chance / chance.sum(1, keepdims=True), ((0, 0), (1, 1)))
            use = (share.sum(0)[1:-1] + _EVEN_USE) / (len(fixes) + count * _EVEN_USE)
            kinds = (right.T @ share[:, 1:] + left.T @ share[:, :-1] + 0.1) ** 6  # A line has one kind.
            kinds = kinds / kinds.sum(0) + _MISREAD
            chance = by_fix * use * (right @ kinds[:, :-1]) * (left @ kinds[:, 1:])
        score = np.log(chance.sum(1)).sum() + _EVEN_USE * np.log(count * use).sum()
        found.append((score, lanes[chance.argmax(1)]))
    best, taken = max(found, key=lambda one: one[0])
    if any(score > best - _SURE and len(set(other)) != len(set(taken)) for score, other in found):
        warn("the cameras see only their own lane, and the fixes leave a road's number of lanes in doubt")
    return taken
