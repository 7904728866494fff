"""Decides which frames and detections of a drive can be used, and counts those that cannot."""

from collections import Counter

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.errors import warn
from csmap_jax.formats.limits import CURVE_METRES, RANGE_METRES, WORLD_METRES
from csmap_jax.records import Drive
from csmap_jax.vector.detector import Detector

_MIN_CURVE_LENGTH = 0.01

Rejected = Counter[tuple[str, str]]  # counts by (what was skipped, why)


def screen(drive: Drive, rejected: Rejected) -> Drive:
    """The drive without the frames and detections that cannot be used, which are counted in `rejected`."""
    frames = usable_frames(drive, rejected)
    detections = usable_detections(drive, frames[drive.frame_of], rejected)
    return drive if frames.all() and detections.all() else drive.of_detections(detections).of_frames(frames)


def usable_frames(drive: Drive, rejected: Rejected | None = None) -> Bool[np.ndarray, "frames"]:
    """Which frames have a finite pose and a plausible range. The others are counted in `rejected`."""
    posed = (np.abs(drive.poses) < WORLD_METRES).all(1)
    low, high = drive.ranges[:, ::2], drive.ranges[:, 1::2]
    ranged = ((low >= -RANGE_METRES) & (low < high) & (high <= RANGE_METRES)).all(1)
    if rejected is not None:
        rejected["frame", "with an impossible pose"] += int((~posed).sum())
        rejected["frame", f"with a range that is empty or over {RANGE_METRES:.0f} m"] += int(
            (posed & ~ranged).sum()
        )
    return posed & ranged


def frame_weights(
    poses: Float[np.ndarray, "frames 3"], stop_radius: float, rejected: Rejected
) -> Float[np.ndarray, "frames"]:
    return Detector(stop_radius=stop_radius).frame_weights(poses)


def usable_detections(
    drive: Drive, wanted: Bool[np.ndarray, "n"], rejected: Rejected
) -> Bool[np.ndarray, "n"]:
    """Those of the `wanted` detections whose numbers are plausible and whose length is not zero."""
    count = len(drive.classes)
    owner = np.repeat(np.arange(count), np.diff(drive.offsets))
    x, y = drive.points.T
    plausible = (np.abs(x) <= RANGE_METRES) & (np.abs(y) <= RANGE_METRES)
    steps = np.sqrt(sum(np.diff(np.where(plausible, axis, 0.0)) ** 2 for axis in (x, y)))
    lengths = np.bincount(owner[1:], steps * (owner[1:] == owner[:-1]), count)
    sound = (np.bincount(owner, ~plausible, count) == 0) & np.isfinite(drive.scores)
    sound &= lengths <= CURVE_METRES
    rejected["detection", "with impossible numbers"] += int((wanted & ~sound).sum())
    long_enough = lengths >= _MIN_CURVE_LENGTH
    rejected["detection", "with one point or no length"] += int((wanted & sound & ~long_enough).sum())
    return wanted & sound & long_enough


def report(rejected: Rejected) -> None:
    """Gives one warning for all that was skipped."""
    parts = [f"{count} {what}{'s' * (count != 1)} {why}" for (what, why), count in rejected.items() if count]
    if parts:
        warn("skipped " + "; ".join(parts))
