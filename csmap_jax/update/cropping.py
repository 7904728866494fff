"""Crops frames, so that they neither see nor detect anything at some places."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from csmap_jax.geometry import levels
from csmap_jax.geometry.neighbours import near_pairs
from csmap_jax.geometry.poses import to_local
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import Drive
from csmap_jax.vector.sampling import of_points

_CLEARANCE = 3.0  # metres between a cropped range and the places
_NARROWEST = 5.0  # metres of range below which a frame is dropped


def without_places(drive: Drive, places: Float[np.ndarray, "n 3"], since: Float[np.ndarray, "n"]) -> Drive:
    """A sampled drive, as if no frame had seen a place on its level before that place's time in `since`.

    Such a frame keeps the largest part of its range that lies wholly to one side of those places.
    """
    reach = np.sqrt(2) * (np.abs(drive.ranges).max(initial=0) + _CLEARANCE)
    frame, place = near_pairs(drive.poses, KDTree(places[:, :2]), reach)
    local = to_local(places[place, :2], drive.poses[frame])
    low, high = drive.ranges[frame, ::2] - _CLEARANCE, drive.ranges[frame, 1::2] + _CLEARANCE
    stale = (drive.times[frame] < since[place]) & ((local > low) & (local < high)).all(axis=1)
    if drive.heights is not None:
        stale &= ~levels.apart(places[place, 2] - drive.heights[frame], np.hypot(*local.T))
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
    return _clipped(replace(drive, ranges=ranges), np.isin(every, frames)).of_frames(kept)


def _clipped(drive: Drive, cropped: Bool[np.ndarray, "frames"]) -> Drive:
    """Cuts the `cropped` frames' detections to their ranges, as a detector does: outlines stay closed."""
    owner = ragged_range(np.diff(drive.offsets))[0]
    frame, closed = drive.frame_of[owner], np.array(drive.schema.kinds)[drive.classes[owner]] != "line"
    clamped = drive.points.clip(drive.ranges[frame, ::2], drive.ranges[frame, 1::2])
    points = np.where(cropped[frame, None], clamped, drive.points)
    inside = (points == drive.points).all(axis=1)
    return of_points(replace(drive, points=points), inside | closed & np.isin(owner, owner[inside]))
