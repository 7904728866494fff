"""Samples a drive's detections at even spacing, and weights them by score and range."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.geometry.view import View
from csmap_jax.records import Drive, earliest
from csmap_jax.vector import screening

RANGE_MARGIN = 1.0  # metres by which detectors overshoot their range
_LOWEST_TOP_SCORE = 0.5


class Samples(NamedTuple):
    """Points along detections, each in the axes of its frame's pose."""

    local: Float[np.ndarray, "n 2"]
    steps: Float[np.ndarray, "n 2"]  # along the detection, with the length that the sample stands for
    frames: Int[np.ndarray, "n"]
    classes: Int[np.ndarray, "n"]
    weights: Float[np.ndarray, "n"]  # the detection's relative score, squared


def sample_drive(drive: Drive, frames: Bool[np.ndarray, "frames"], spacing: float) -> Samples:
    """The midpoints of steps of at most `spacing` metres along the usable detections of these frames."""
    chosen = np.flatnonzero(screening.usable_detections(drive, frames[drive.frame_of], Counter()))
    points, owner, _ = sample_evenly(drive, chosen, spacing)
    start = np.flatnonzero(owner[1:] == owner[:-1])
    first, second = points.take(start, 0), points.take(start + 1, 0)  # Indexing rows is several times slower.
    local, detection = (first + second) / 2, chosen[owner[start]]
    weights = relative_scores(drive.scores[chosen])[owner[start]] ** 2
    frame_of, steps = drive.frame_of[detection], second - first
    kept = (View.of_ranges(drive.ranges).depth_from(frame_of, local) > -RANGE_MARGIN) & (weights > 0)
    return Samples(
        *(column.compress(kept, 0) for column in (local, steps, frame_of, drive.classes[detection], weights))
    )


def first_position(drives: Iterable[Drive]) -> Float[np.ndarray, "2"]:
    """The position of the earliest usable frame, at which grids are anchored."""
    usable = ((drive, screening.usable_frames(drive)) for drive in drives)
    starts = [(d.times[ok][0], d.name, d.poses[ok][0, 0], d.poses[ok][0, 1]) for d, ok in usable if ok.any()]
    return np.array(earliest(starts)[2:], float)


def relative_scores(scores: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """Scores relative to their 95th percentile, since detectors differ in how high their scores go."""
    top = max(float(np.quantile(scores, 0.95)), _LOWEST_TOP_SCORE) if len(scores) else 1.0
    return np.clip(scores / top, 0, 1)


def range_weight(x: np.ndarray, y: np.ndarray, half_weight_range: tuple[float, ...]) -> np.ndarray:
    """The relative inverse variance of a detection at (x, y) metres, whose error grows with range."""
    if not half_weight_range:
        return np.ones_like(x)
    return 1 / (1 + (x / half_weight_range[0]) ** 2 + (y / half_weight_range[1]) ** 2)


def sample_evenly(
    drive: Drive, chosen: Int[np.ndarray, "n"], spacing: float
) -> tuple[Float[np.ndarray, "samples 2"], Int[np.ndarray, "samples"], Float[np.ndarray, "n"]]:
    """Points from end to end of each chosen detection, their indices into `chosen`, and each spacing."""
    if not len(chosen):
        return np.zeros((0, 2)), np.zeros(0, int), np.zeros(0)
    first, last = drive.offsets[chosen], drive.offsets[chosen + 1] - 1
    owner, rank = ragged_range(last - first + 1)
    forward, backward = first[owner] + rank, last[owner] - rank
    starts = np.flatnonzero(rank == 0)
    # Each curve is read in the direction that sorts first, so that its given direction has no effect.
    difference = (drive.points.take(forward, 0) - drive.points.take(backward, 0)).ravel()
    differs = np.where(difference != 0, np.arange(len(difference)), len(difference) - 1)
    flip = difference[np.minimum.reduceat(differs, 2 * starts)] > 0
    points = drive.points.take(np.where(flip[owner], backward, forward), 0)

    along = np.cumsum(np.where(rank == 0, 1.0, np.hypot(*np.diff(points, axis=0, prepend=points[:1]).T)))
    lengths = along[starts + last - first] - along[starts]
    intervals = np.maximum(np.ceil(lengths / spacing - 1e-6).astype(int), 1)
    steps = lengths / intervals
    owner, rank = ragged_range(intervals + 1)
    at = along[starts][owner] + rank * steps[owner]
    return np.stack([np.interp(at, along, axis) for axis in points.T], axis=1), owner, steps
