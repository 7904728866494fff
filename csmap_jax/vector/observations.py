"""Drives as weighted frames and evenly sampled curves, in one frame of reference near the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from ml_collections import ConfigDict

from csmap_jax.geometry.poses import to_world
from csmap_jax.geometry.ragged import ragged_range
from csmap_jax.records import Bounds, Drive
from csmap_jax.vector import screening

SPACING = 0.5  # metres between a curve's samples, at most
RANGE_MARGIN = 1.0  # metres by which detectors overshoot their range
_FAR_OUT = 5.0  # metres beyond the range that suggest it was stated wrongly
_LOWEST_TOP_SCORE = 0.5


@dataclass(frozen=True, eq=False)
class Observations:
    """Positions are relative to `anchor`. A detection's samples are consecutive, and in order."""

    anchor: Float[np.ndarray, "2"]
    half_weight_range: tuple[float, ...]

    poses: Float[np.ndarray, "frames 3"]
    ranges: Float[np.ndarray, "frames 4"]
    frame_weights: Float[np.ndarray, "frames"]
    drive_of: Int[np.ndarray, "frames"]  # never falling

    frame_of: Int[np.ndarray, "detections"]
    classes: Int[np.ndarray, "detections"]
    steps: Float[np.ndarray, "detections"]  # distance between its samples

    xy: Float[np.ndarray, "samples 2"]
    weights: Float[np.ndarray, "samples"]  # frame, score and range together; 0 outside the range
    at_edge: Bool[np.ndarray, "samples"]  # on the rim of the range, where a detector cuts shapes off
    detection_of: Int[np.ndarray, "samples"]

    @cached_property
    def offsets(self) -> Int[np.ndarray, "detections+1"]:
        return np.searchsorted(self.detection_of, np.arange(len(self.classes) + 1))


def range_weight(x: np.ndarray, y: np.ndarray, half_weight_range: tuple[float, ...]) -> np.ndarray:
    """An inverse variance, for an error that grows in step with range."""
    if not half_weight_range:
        return np.ones_like(x)
    return 1 / (1 + (x / half_weight_range[0]) ** 2 + (y / half_weight_range[1]) ** 2)


def depth_in_range(x: np.ndarray, y: np.ndarray, ranges: Float[np.ndarray, "*batch 4"]) -> np.ndarray:
    """How far inside the range a point lies; negative outside."""
    xmin, xmax, ymin, ymax = np.moveaxis(ranges, -1, 0)
    return np.minimum(np.minimum(x - xmin, xmax - x), np.minimum(y - ymin, ymax - y))


def observe(
    drives: Sequence[Drive],
    settings: ConfigDict,
    anchor: Float[np.ndarray, "2"],
    window: Bounds | None,
    rejected: screening.Rejected,
) -> Observations:
    """Screens, weighs and samples the drives. `settings` is the config's `vector` group.

    Neither the order of the drives, the direction of a curve nor a shift of all poses and the anchor changes
    the result. What lies outside `window` has no weight.
    """
    drives = sorted(drives, key=lambda drive: (drive.name, drive.times[:1].tolist(), len(drive.points)))
    usable = [screening.usable_frames(drive, rejected) for drive in drives]
    low, high = np.reshape(window or (-np.inf, -np.inf, np.inf, np.inf), (2, 2)) - anchor

    no_index, no_value = np.zeros(0, int), np.zeros(0)
    frames = [(np.zeros((0, 3)), np.zeros((0, 4)), no_value, no_index)]
    detections = [(no_index, no_index, no_value)]
    samples = [(np.zeros((0, 2)), no_value, np.zeros(0, bool), no_index)]
    frame_count = detection_count = 0
    for index, (drive, valid) in enumerate(zip(drives, usable, strict=True)):
        # Rounding removes the last bits, which depend on how large the coordinates were.
        poses = np.where(valid[:, None], drive.poses - [*anchor, 0.0], 0.0).round(6)
        frame_weights = np.zeros(len(poses))
        frame_weights[valid] = screening.frame_weights(poses[valid], settings.stop_radius, rejected)
        used = frame_weights > 0
        wanted = used[drive.frame_of] & ~(drive.scores < settings.min_score)
        chosen = np.flatnonzero(screening.usable_detections(drive, wanted, rejected))
        local, owner, steps = _sample_evenly(drive, chosen)
        frame = drive.frame_of[chosen][owner]
        depth = depth_in_range(local[:, 0], local[:, 1], drive.ranges[frame])
        inside = depth > -RANGE_MARGIN
        rejected["detection", "in part, for lying beyond the frame's range"] += len(
            np.unique(owner[depth < -_FAR_OUT])
        )
        weights = frame_weights[frame] * _score_weights(drive.scores[chosen], settings.score_power)[owner]
        weights *= range_weight(local[:, 0], local[:, 1], settings.half_weight_range) * inside
        xy = to_world(local, poses[frame])
        weights *= ((xy >= low) & (xy <= high)).all(axis=1)

        frames.append((poses[used], drive.ranges[used], frame_weights[used], np.full(used.sum(), index)))
        renumbered = frame_count + np.cumsum(used) - 1
        detections.append((renumbered[drive.frame_of[chosen]], drive.classes[chosen], steps))
        samples.append((xy, weights, depth < RANGE_MARGIN, owner + detection_count))
        frame_count, detection_count = frame_count + int(used.sum()), detection_count + len(chosen)
    columns = (
        np.concatenate(column)
        for table in (frames, detections, samples)
        for column in zip(*table, strict=True)
    )
    return Observations(anchor, tuple(settings.half_weight_range), *columns)


def choose_anchor(drives: Sequence[Drive], settings: ConfigDict) -> Float[np.ndarray, "2"]:
    """The settings' anchor, or one that moves with the data and stays put when later drives are added."""
    usable = ((drive, screening.usable_frames(drive)) for drive in drives)
    starts = [(d.times[ok][0], d.name, *d.poses[ok][0, :2]) for d, ok in usable if ok.any()]
    return np.array(settings.anchor or min(starts, default=(0, "", 0, 0))[2:], float)


def _score_weights(scores: Float[np.ndarray, "n"], power: float) -> Float[np.ndarray, "n"]:
    """Scores relative to the drive's best, since detectors differ in how high they ever go."""
    top = max(float(np.quantile(scores, 0.95)), _LOWEST_TOP_SCORE) if len(scores) else 1.0
    return np.clip(scores / top, 0, 1) ** power


def _sample_evenly(
    drive: Drive, chosen: Int[np.ndarray, "n"]
) -> tuple[Float[np.ndarray, "samples 2"], Int[np.ndarray, "samples"], Float[np.ndarray, "n"]]:
    """Samples from end to end of each chosen detection, which of them each belongs to, and their steps."""
    if not len(chosen):
        return np.zeros((0, 2)), np.zeros(0, int), np.zeros(0)
    first, last = drive.offsets[chosen], drive.offsets[chosen + 1] - 1
    owner, rank = ragged_range(last - first + 1)
    forward, backward = drive.points[first[owner] + rank], drive.points[last[owner] - rank]
    starts = np.flatnonzero(rank == 0)
    # Each curve is read in the direction that sorts first, so reversing it changes nothing at all.
    difference = (forward - backward).ravel()
    differs = np.where(difference != 0, np.arange(len(difference)), len(difference) - 1)
    flip = difference[np.minimum.reduceat(differs, 2 * starts)] > 0
    points = np.where(flip[owner, None], backward, forward)

    along = np.cumsum(np.where(rank == 0, 1.0, np.hypot(*np.diff(points, axis=0, prepend=points[:1]).T)))
    lengths = along[starts + last - first] - along[starts]
    intervals = np.maximum(np.ceil(lengths / SPACING - 1e-6).astype(int), 1)
    steps = lengths / intervals
    owner, rank = ragged_range(intervals + 1)
    at = along[starts][owner] + rank * steps[owner]
    return np.stack([np.interp(at, along, axis) for axis in points.T], axis=1), owner, steps
