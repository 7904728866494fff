"""Counts the lanes of a road whose cameras see only their own lane, and puts each pass into one of them.

Where all lines look alike, only the fixes tell the lanes apart. One pass's may be a lane off, but the fleet's
error has a mean of zero. So the fixes scatter about a row of lanes that is centred on their mean. The count
is that which best explains the scatter, the kinds of line seen and the lane changes made, if the lanes are
used about equally.
"""

from itertools import product
from typing import Any, NamedTuple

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
_MISREAD = 0.003  # the chance that a pass takes a line for another kind, or miscounts those that it crossed
_WINDOW = 30  # keyframes on either side within which a road keeps its lanes
_SURE = 3.0  # nats by which a count must beat every other
ACCURATE = 0.5  # metres; a pass with less error shows where its lane is
_SCATTER = 0.8  # the scale of a pass's mean error, as a share of the fleet's error
_MORE_CONFLICT = 0.1  # by which the moves of one road may lower the mean likelihood of its pairs


class _Lane(NamedTuple):
    """What a pass saw of its own lane, or a column of each for several passes."""

    middle: Any  # metres left of the vehicle
    width: Any
    kinds: Any  # of its right line and its left one
    changes: Any  # the lanes that the pass also drove nearby, to the right and to the left


def into_lanes(
    frames: Keyframes, segments: Segments, surfaces: Surfaces, poses: np.ndarray, sigma: np.ndarray
) -> Float[np.ndarray, "segments 3"]:
    """The segments' aligned `poses`, moved sideways unless there is a base map or the lines forbid it."""
    drive, height = segments.drive, frames.height[segments.anchor]
    narrow = np.array([*map(_sees_one_lane, frames.landmarks), False])[drive]
    left, shift = 1j * np.exp(1j * poses[:, 2]), (poses - segments.poses)[:, :2] @ [1, 1j]
    position = np.where(narrow, poses[:, :2] @ [1, 1j], np.nan)
    error = -group_means(drive + 1, (shift / left).real)[drive + 1]
    aside, decided = np.zeros(len(frames.paths) + 1), np.full(len(frames.paths) + 1, -1)
    for number in np.unique(drive[narrow]) if (drive >= 0).all() else ():
        if decided[number] >= 0:
            continue
        middle = int(np.median(np.flatnonzero(drive == number)))
        turn = left / left[middle]
        offset = (position - position[middle]) / left[middle] / np.sqrt(turn)  # Half the turn undoes a bend.
        abreast = (turn.real > PARALLEL) & (np.abs(offset.imag) < _ALONG)
        abreast &= ~apart(height - height[middle], _ALONG)
        row = np.sort(offset.real[abreast])
        road = np.searchsorted(row[1:][np.diff(row) > _NEXT_ROAD], offset.real, "right")
        crowd = np.flatnonzero(abreast & (road == road[middle]))
        crowd = crowd[np.unique(drive[crowd], return_index=True)[1]]
        if len(crowd) >= _FEWEST and sigma[crowd].min() > ACCURATE:
            scale = _SCATTER * min(np.median(sigma[crowd]), USUAL_ERROR)
            seen = _Lane(
                *map(np.array, zip(*(_own_lane(frames, n) for n in segments.anchor[crowd]), strict=True))
            )
            middles = offset.real[crowd] + seen.middle
            lanes = _likeliest_lanes(middles + error[crowd], seen, scale)
            new = decided[drive[crowd]] < 0
            aside[drive[crowd[new]]], decided[drive[crowd[new]]] = (lanes - middles)[new], number

    moves, road = aside[drive] * left, decided[drive] + 1
    possible = surfaces.lookup(surfaces.possible, np.subtract(*np.c_[shift, shift + moves][surfaces.pairs.T]))
    lost = group_means(road[surfaces.pairs].ravel(), (possible / 255 @ [1, -1]).repeat(2))
    moves *= np.isin(road, np.flatnonzero(lost < _MORE_CONFLICT))
    return poses + np.c_[moves.real, moves.imag, 0 * sigma]


def _sees_one_lane(points: Landmarks) -> bool:
    aside = points.position.imag[np.abs(points.position.real) < _NEAR]
    return bool((aside < 0).any() and (aside > 0).any() and np.quantile(np.abs(aside), 0.9) < _ASIDE)


def _own_lane(frames: Keyframes, keyframe: int) -> _Lane:
    """The phase of a drive's lines, followed from frame to frame, counts those that it crossed."""
    points, own = frames.landmarks[frames.drive[keyframe]], keyframe - frames.starts[frames.drive[keyframe]]
    near = points[np.abs(points.position.real) < _NEAR]
    aside, kinds, delay = near.position.imag, 2 * near.classes + (near.solid > 0), np.abs(near.owner - own)
    width = np.median(aside[aside > 0]) - np.median(aside[aside < 0])
    _, first, frame = np.unique(near.owner, return_index=True, return_inverse=True)
    waves = -np.add.reduceat(np.exp(2j * np.pi * aside / width), first)
    phase = np.unwrap(np.angle(waves))[frame] / (2 * np.pi)
    phase -= phase[delay.argmin()].round()
    recent = delay <= delay.min() + _WINDOW
    same, rightwards = recent & (np.abs(phase) <= 0.5), phase[recent].round()
    sides = [np.bincount(kinds[same & side], minlength=1).argmax() for side in (aside < 0, aside > 0)]
    return _Lane(width * phase[delay.argmin()], width, sides, (rightwards.max(), -rightwards.min()))


def _likeliest_lanes(fixes: Float[np.ndarray, "passes"], seen: _Lane, scale: float) -> np.ndarray:
    """The middle of each pass's lane. Errors follow Student's t. EM learns each lane's use and lines."""
    right, left = seen.kinds.T[..., None] == np.unique(seen.kinds)
    width, found = np.median(seen.width), []
    for count, phase in product(range(1, _MOST_LANES + 1), np.arange(-5, 6) / 8):
        lanes = fixes.mean() + width * (np.arange(count) - (count - 1) / 2 + phase)
        on_road = (np.arange(count) >= seen.changes[:, :1]) & (np.arange(count)[::-1] >= seen.changes[:, 1:])
        chance = by_fix = (4 + ((fixes[:, None] - lanes) / scale) ** 2) ** -2.5 * (on_road + _MISREAD)
        for _ in range(8):
            share = np.pad(chance / chance.sum(1, keepdims=True), ((0, 0), (1, 1)))
            use = (share.sum(0)[1:-1] + _EVEN_USE) / (len(fixes) + count * _EVEN_USE)
            kinds = (right.T @ share[:, 1:] + left.T @ share[:, :-1] + 0.1) ** 6  # A line has one kind.
            kinds = kinds / kinds.sum(0) + _MISREAD
            chance = by_fix * use * (right @ kinds[:, :-1]) * (left @ kinds[:, 1:])
        chance /= (on_road @ use[:, None]).clip(1 / _MOST_LANES)  # Only these lanes allow its changes.
        score = np.log(chance.sum(1)).sum() + _EVEN_USE * np.log(count * use).sum()
        found.append((score, lanes[chance.argmax(1)]))
    best, taken = max(found, key=lambda one: one[0])
    if any(score > best - _SURE and len(set(other)) != len(set(taken)) for score, other in found):
        warn("the cameras see only their own lane, and the fixes leave a road's number of lanes in doubt")
    return taken
