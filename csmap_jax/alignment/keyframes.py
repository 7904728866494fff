"""The frames whose poses are solved for, about two a second, with their detections as landmarks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.alignment.landmarks import SPACING, Landmarks
from csmap_jax.geometry.ragged import stacked
from csmap_jax.records import MARKINGS, Drive
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.sampling import SampledDrives, midpoints, path_of

_INTERVAL = 0.39  # the least time between keyframes, in seconds
_LONGEST_GAP = 2.5  # seconds over which a vehicle's motion links two keyframes
_LEAST_WEIGHT = 0.06
_SOLID = np.array([("solid" in str(name)) - ("dashed" in str(name)) for name in MARKINGS], np.float16)


@dataclass(frozen=True, eq=False)
class Keyframes:
    """Those of all drives, in order of name and time. Positions are relative to `origin`."""

    paths: Sequence[Drive]  # every frame of each drive, without detections
    landmarks: Sequence[Landmarks]  # of each drive, whose keyframes own them
    origin: Float[np.ndarray, "2"]
    drive: Int[np.ndarray, "frames"]
    time: Float[np.ndarray, "frames"]
    given: Float[np.ndarray, "frames 3"]  # yaw is unwrapped along each drive
    height: Float[np.ndarray, "frames"]  # of the road, or NaN
    sigma: Float[np.ndarray, "frames"]  # stated position error, or NaN

    @cached_property
    def starts(self) -> Int[np.ndarray, "_drives"]:
        """Each drive's first keyframe."""
        return np.flatnonzero(np.isinf(self.gap))

    def of_each_drive(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self.starts[1:])

    @cached_property
    def gap(self) -> Float[np.ndarray, "_frames"]:
        """Seconds since the drive's keyframe before. It is infinite for a drive's first."""
        return np.where(np.diff(self.drive, prepend=-1) == 0, np.diff(self.time, prepend=0), np.inf)

    @cached_property
    def follows(self) -> Bool[np.ndarray, "_frames"]:
        """Whether the keyframe continues an unbroken run."""
        return self.gap < _LONGEST_GAP

    def later(self, poses: Float[np.ndarray, "frames 3"], seconds: np.ndarray | float) -> np.ndarray:
        """These poses some `seconds` after each keyframe, extrapolated at the ends of its run."""
        run, clock = np.cumsum(~self.follows), np.cumsum(self.gap.clip(max=100 * _LONGEST_GAP))
        first, last = np.searchsorted(run, run), np.searchsorted(run, run, "right") - 1
        after = np.searchsorted(clock, clock + seconds).clip(np.minimum(first + 1, last), last)
        before = np.maximum(after - 1, first)
        share = (clock + seconds - clock[before]) / np.where(after > before, self.gap[after], np.inf)
        return poses[before] + share[:, None] * (poses[after] - poses[before])

    def rates(self, poses: Float[np.ndarray, "frames 3"]) -> Float[np.ndarray, "frames 3"]:
        """The change of these poses in the second around each keyframe."""
        return self.later(poses, 0.5) - self.later(poses, -0.5)


def choose_keyframes(drives: SampledDrives) -> Keyframes:
    """The keyframes of drives of which at least one has a frame."""
    origin, parts = drives.first_position(), []
    for drive, path in zip(drives, drives.paths, strict=True):
        if len(path.times):
            chosen, sigma = _spaced(path.times), np.nan * path.times if path.sigmas is None else path.sigmas
            sigma = np.where(np.isfinite(sigma) & (sigma >= 0), sigma, np.nan)
            poses = relative_poses(path, origin)
            columns = path.times, poses[:, :3], poses[:, 3], sigma
            parts.append((path, _landmarks(drive.of_frames(chosen)), [column[chosen] for column in columns]))
    paths, landmarks, tables = zip(*sorted(parts, key=lambda part: part[0].name), strict=True)
    number = np.repeat(np.arange(len(paths)), [len(table[0]) for table in tables])
    return Keyframes(paths, landmarks, origin, number, *stacked(tables))


def relative_poses(path: Drive, origin: Float[np.ndarray, "2"]) -> Float[np.ndarray, "_frames 4"]:
    """x, y, yaw and height. A missing height is interpolated, unless it is long missing."""
    height = path_of(path)[:, 2]
    if (known := np.isfinite(height)).any():
        gaps = np.diff(path.times[known], prepend=-np.inf, append=np.inf)[np.cumsum(known)]
        height = np.where(
            known | (gaps > _LONGEST_GAP), height, np.interp(path.times, path.times[known], height[known])
        )
    return np.c_[np.c_[path.poses[:, :2] - origin, np.unwrap(path.poses[:, 2])].round(6), height]


def _spaced(times: Float[np.ndarray, "frames"]) -> Bool[np.ndarray, "frames"]:
    chosen, last = np.zeros(len(times), bool), -np.inf
    for frame, time in enumerate(times.tolist()):
        if time - last > _INTERVAL:
            chosen[frame], last = True, time
    return chosen


def _landmarks(drive: Drive) -> Landmarks:
    """In single precision, since a region may hold millions. Their heights are above the keyframe's."""
    found = midpoints(drive, SPACING)
    step = found.steps @ [1, 1j]
    weight = found.weights * np.abs(step) * Detector().precision(*found.local.T)
    markings = 0 * drive.classes if drive.markings is None else drive.markings
    return Landmarks(
        found.frames.astype(np.int32),
        found.classes.astype(np.int16),
        (found.local @ [1, 1j]).astype(np.complex64),
        (1j * np.sign(step)).astype(np.complex64),
        weight.astype(np.float32),
        np.nan_to_num(found.heights).astype(np.float32),
        _SOLID[markings[found.detections]],
    )[weight > _LEAST_WEIGHT]
