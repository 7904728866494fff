"""Decides which frames and detections of a drive can be used, and counts those that cannot."""

from collections import Counter

import numpy as np

from csmap_jax.errors import warn
from csmap_jax.formats.limits import CURVE_METRES, RANGE_METRES, WORLD_METRES
from csmap_jax.records import Drive

_MIN_CURVE_LENGTH = 0.01

Rejected = Counter[tuple[str, str]]  # counts by (what was skipped, why)


def screen(drive: Drive, rejected: Rejected) -> Drive:
    """The drive without the frames and detections that cannot be used, which are counted in `rejected`."""
    posed = (np.abs(drive.poses) < WORLD_METRES).all(1)
    low, high = drive.ranges[:, ::2], drive.ranges[:, 1::2]
    frames = posed & ((low >= -RANGE_METRES) & (low < high) & (high <= RANGE_METRES)).all(1)
    rejected["frame", "with an impossible pose"] += int((~posed).sum())
    rejected["frame", f"with a range that is empty or over {RANGE_METRES:.0f} m"] += int(sum(posed ^ frames))

    count, wanted = len(drive.classes), frames[drive.frame_of]
    owner, (x, y) = np.repeat(np.arange(count), np.diff(drive.offsets)), drive.points.T
    plausible = (np.abs(x) <= RANGE_METRES) & (np.abs(y) <= RANGE_METRES)
    steps = np.sqrt(sum(np.diff(np.where(plausible, axis, 0.0)) ** 2 for axis in (x, y)))
    lengths = np.bincount(owner[1:], steps * (owner[1:] == owner[:-1]), count)
    sound = np.isfinite(drive.scores) & (lengths <= CURVE_METRES)
    sound[owner[~plausible]] = False
    usable = sound & (lengths >= _MIN_CURVE_LENGTH)
    rejected["detection", "with impossible numbers"] += int((wanted & ~sound).sum())
    rejected["detection", "with one point or no length"] += int((wanted & sound & ~usable).sum())
    return drive if frames.all() and usable.all() else drive.of_detections(usable).of_frames(frames)


def report(rejected: Rejected) -> None:
    """Gives one warning for all that was skipped."""
    parts = [f"{count} {what}{'s' * (count != 1)} {why}" for (what, why), count in rejected.items() if count]
    if parts:
        warn("skipped " + "; ".join(parts))
