"""The frames whose poses are solved for, about two a second, with their detections as landmarks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.alignment.landmarks import SPACING, Landmarks
from csmap_jax.records import MARKINGS, Drive
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.sampling import SampledDrives, midpoints

_INTERVAL = 0.39  # the least time between keyframes, in seconds
_LONGEST_GAP = 2.5  # seconds over which a vehicle's motion links two keyframes
_LEAST_WEIGHT = 0.06
_SOLID = np.array([("solid" in str(name)) - ("dashed" in str(name)) for name in MARKINGS], np.float16)


@dataclass(frozen=True, eq=False)
class Keyframes:
    """Those of all drives, in order of name and time. Positions are relative to `origin`."""

    paths: Sequence[Drive]  # every frame of each drive, without detections
    origin: Float[np.ndarray, "2"]
    drive: Int[np.ndarray, "frames"]
    time: Float[np.ndarray, "frames"]
    given: Float[np.ndarray, "frames 3"]  # yaw is unwrapped along each drive
    sigma: Float[np.ndarray, "frames"]  # stated position error, or NaN
    landmarks: Sequence[Landmarks]  # of each drive, whose keyframes own them

    @cached_property
    def bounds(self) -> Int[np.ndarray, "_bounds"]:
        """Drive i has the keyframes from bounds[i] up to bounds[i + 1]."""
        return np.searchsorted(self.drive, np.arange(len(self.paths) + 1))

    def of_each_drive(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self.bounds[1:-1])

    @cached_property
    def gap(self) -> Float[np.ndarray, "_frames"]:
        """Seconds since the drive's keyframe before. It is infinite for a drive's first."""
        return np.where(np.diff(self.drive, prepend=-1) == 0, np.diff(self.time, prepend=0), np.inf)

    @cached_property
    def follows(self) -> Bool[np.ndarray, "_frames"]:
        """Whether the keyframe continues an unbroken run."""
        return self.gap < _LONGEST_GAP

    def rates(self, poses: Float[np.ndarray, "frames 3"]) -> Float[np.ndarray, "frames 3"]:
        """The change of these poses in the second around each keyframe."""
        return self.at_offset(poses, 0.5) - self.at_offset(poses, -0.5)

    def at_offset(self, poses: Float[np.ndarray, "frames 3"], seconds: np.ndarray | float) -> np.ndarray:
        """These poses some `seconds` later in each run."""
        rows, shares = self.around(np.arange(len(poses)), seconds)
        return (shares[..., None] * poses[rows]).sum(1)

    def around(
        self, frames: Int[np.ndarray, "n"], seconds: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The two keyframes of a run, and their shares, that give the time `seconds` after `frames`."""
        clock, first, last = self._runs
        time = clock[frames] + seconds
        after = np.clip(
            np.searchsorted(clock, time), np.minimum(first[frames] + 1, last[frames]), last[frames]
        )
        before = np.maximum(after - 1, first[frames])
        share = (time - clock[before]) / np.where(after > before, clock[after] - clock[before], np.inf)
        return np.column_stack([before, after]), np.column_stack([1 - share, share])

    def relative(self, path: Drive) -> Float[np.ndarray, "_frames 3"]:
        """All of a drive's poses, in the form of `given`."""
        return _relative(path, self.origin)

    @cached_property
    def _runs(self) -> tuple[np.ndarray, ...]:
        """A clock that rises through all runs, and the first and last keyframe of each keyframe's run."""
        run = np.cumsum(~self.follows)
        clock = np.cumsum(np.where(self.follows, self.gap, 100 * _LONGEST_GAP))
        return clock, np.searchsorted(run, run), np.searchsorted(run, run, "right") - 1


def choose_keyframes(drives: SampledDrives, lifts: Sequence[np.ndarray]) -> Keyframes:
    """The keyframes of drives of which at least one has a frame. `lifts` are added to their heights."""
    origin, parts = drives.first_position(), []
    for drive, path, lift in zip(drives, drives.paths, lifts, strict=True):
        if len(drive.times):
            chosen = _spaced(drive.times)
            parts.append((path, chosen, _landmarks(drive.of_frames(chosen), lift[chosen])))
    paths, chosen, landmarks = zip(*sorted(parts, key=lambda part: part[0].name), strict=True)
    keys = [path.of_frames(own) for path, own in zip(paths, chosen, strict=True)]
    sigma = np.concatenate([np.nan * key.times if key.sigmas is None else key.sigmas for key in keys])
    return Keyframes(
        paths,
        origin,
        np.repeat(np.arange(len(keys)), [len(key.times) for key in keys]),
        np.concatenate([key.times for key in keys]),
        np.concatenate([_relative(path, origin)[own] for path, own in zip(paths, chosen, strict=True)]),
        np.where(np.isfinite(sigma) & (sigma >= 0), sigma, np.nan),
        landmarks,
    )


def _relative(path: Drive, origin: Float[np.ndarray, "2"]) -> Float[np.ndarray, "_frames 3"]:
    return np.column_stack([path.poses[:, :2] - origin, np.unwrap(path.poses[:, 2])]).round(6)


def _spaced(times: Float[np.ndarray, "frames"]) -> Bool[np.ndarray, "frames"]:
    chosen, last = np.zeros(len(times), bool), -np.inf
    for frame, time in enumerate(times.tolist()):
        if time - last > _INTERVAL:
            chosen[frame], last = True, time
    return chosen


def _landmarks(drive: Drive, lift: Float[np.ndarray, "frames"]) -> Landmarks:
    """In single precision, since a region may hold millions."""
    found = midpoints(drive, SPACING)
    step = found.steps @ [1, 1j]
    weight = found.weights * np.abs(step) * Detector().precision(*found.local.T)
    height = np.nan * lift if drive.heights is None else drive.heights + lift
    markings = 0 * drive.classes if drive.markings is None else drive.markings
    return Landmarks(
        found.frames.astype(np.int32),
        found.classes.astype(np.int16),
        (found.local @ [1, 1j]).astype(np.complex64),
        (1j * step / np.maximum(np.abs(step), 1e-9)).astype(np.complex64),
        weight.astype(np.float32),
        (height[found.frames] + np.nan_to_num(found.heights)).astype(np.float32),
        _SOLID[markings[found.detections]],
    )[weight > _LEAST_WEIGHT]
