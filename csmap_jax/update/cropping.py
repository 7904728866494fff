"""Crops frames, so that they neither see nor detect anything at some places."""

from collections import Counter
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from csmap_jax.geometry.poses import to_local
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import Drive
from csmap_jax.update.stations import CROSSING
from csmap_jax.vector import sampling, screening

_CLEARANCE = 3.0  # metres between a cropped range and the places
_NARROWEST = 5.0  # metres of range below which a frame is dropped
_SPACING = 0.5  # metres between the points of a cropped detection


def without_places(drive: Drive, xy: Float[np.ndarray, "n 2"], since: Float[np.ndarray, "n"]) -> Drive:
    """The drive as if no frame had seen a place `xy` before that place's time in `since`.

    Such a frame keeps the largest part of its range that lies wholly to one side of those places.
    """
    old = np.flatnonzero(screening.usable_frames(drive) & (drive.times < since.max()))
    reach = np.sqrt(2) * (np.abs(drive.ranges[old]).max(initial=0) + _CLEARANCE)
    near = KDTree(drive.poses[old, :2]).sparse_distance_matrix(KDTree(xy), reach, output_type="ndarray")
    frame, place = old[near["i"]], near["j"]
    local = to_local(xy[place], drive.poses[frame])
    low, high = drive.ranges[frame, ::2] - _CLEARANCE, drive.ranges[frame, 1::2] + _CLEARANCE
    stale = (drive.times[frame] < since[place]) & ((local > low) & (local < high)).all(axis=1)
    if not stale.any():
        return drive
    frames, slot = np.unique(frame[stale], return_inverse=True)
    # Each of the four options moves one edge of the range past all the stale places.
    edges = np.tile([-np.inf, np.inf], (len(frames), 2))
    np.maximum.at(edges[:, ::2], slot, local[stale] + _CLEARANCE)
    np.minimum.at(edges[:, 1::2], slot, local[stale] - _CLEARANCE)
    options = np.where(np.eye(4, dtype=bool)[None], edges[:, None], drive.ranges[frames, None])
    sides = options[..., 1::2] - options[..., ::2]
    areas = np.where(sides.min(axis=-1) >= _NARROWEST, sides.prod(axis=-1), 0)
    ranges, every = drive.ranges.astype(float), np.arange(len(drive.times))
    ranges[frames] = options[np.arange(len(frames)), areas.argmax(axis=1)]
    kept = ~np.isin(every, frames[areas.max(axis=1) == 0])
    return _clipped(replace(drive, ranges=ranges).of_frames(kept), np.isin(every, frames)[kept])


def _clipped(drive: Drive, cropped: Bool[np.ndarray, "frames"]) -> Drive:
    """Cuts the `cropped` frames' detections to their ranges, as a detector does: outlines stay closed."""
    chosen = np.flatnonzero(screening.usable_detections(drive, cropped[drive.frame_of], Counter()))
    points, owner, _ = sampling.sample_evenly(drive, chosen, _SPACING)
    owner, ranges = chosen[owner], drive.ranges[drive.frame_of[chosen[owner]]]
    clamped = points.clip(ranges[:, ::2], ranges[:, 1::2])
    inside = (clamped == points).all(axis=1)
    kept = np.flatnonzero(inside | (drive.classes[owner] == CROSSING) & np.isin(owner, owner[inside]))
    starts = np.flatnonzero((np.diff(kept, prepend=-2) > 1) | (np.diff(owner[kept], prepend=-1) != 0))
    sizes = np.diff(starts, append=len(kept))
    starts, sizes = starts[sizes > 1], sizes[sizes > 1]

    whole = np.flatnonzero(~cropped[drive.frame_of])
    source = np.r_[whole, owner[kept[starts]]]
    order = np.argsort(source, kind="stable")
    first = np.r_[drive.offsets[whole], len(drive.points) + starts][order]
    source, sizes = source[order], np.r_[np.diff(drive.offsets)[whole], sizes][order]
    curve, rank = ragged_range(sizes)
    return replace(
        drive,
        frame_of=drive.frame_of[source],
        classes=drive.classes[source],
        scores=drive.scores[source],
        offsets=np.r_[0, np.cumsum(sizes)],
        points=np.concatenate([drive.points, clamped[kept]])[first[curve] + rank],
    )
