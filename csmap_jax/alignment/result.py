"""What alignment finds, how the results of neighbouring regions are blended, and how they are applied."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from csmap_jax.geometry.poses import rotate
from csmap_jax.records import Bounds, Drive, PoseCorrections, Track

EVERYWHERE: Bounds = (-np.inf, -np.inf, np.inf, np.inf)
BLEND = 30.0  # metres on either side of a region's border over which two results are cross-faded
_EXTRAPOLATED = 10.0  # seconds


class Correction(NamedTuple):
    """One drive's correction, as a cubic spline in time."""

    times: Float[np.ndarray, "knots"]
    offsets: Float[np.ndarray, "knots 3"]  # added to x, y (metres, in the world) and yaw (radians)
    rates: Float[np.ndarray, "knots 3"]  # of the offsets, per second
    left_out: bool = False  # it disagrees with the other drives wherever it is put

    def at(self, times: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n 3"]:
        """The offsets at these times. They go on straight for a few seconds beyond the outer knots."""
        inside = times.clip(self.times[0], self.times[-1])
        beyond = (times - inside).clip(-_EXTRAPOLATED, _EXTRAPOLATED)[:, None]
        straight = beyond * np.where(beyond < 0, self.rates[0], self.rates[-1])
        if len(self.times) == 1:
            return self.offsets + straight
        return scipy.interpolate.CubicHermiteSpline(self.times, self.offsets, self.rates)(inside) + straight


@dataclass(frozen=True, eq=False)
class Alignment:
    """The result for one set of drives. A drive with no entry in `corrections` keeps its poses."""

    corrections: Mapping[str, Correction] = field(default_factory=dict)
    pose_error: float | None = None  # metres on each axis, stated or estimated; None if nothing overlaps
    before: float = 0.0  # mean distance between matched lines of different passes, in metres
    after: float = 0.0
    pairs: int = 0  # of matched segments

    def poses_of(self, drive: Drive) -> PoseCorrections:
        """The correction at each of the drive's frames."""
        return blend(drive, [(EVERYWHERE, self)])

    def apply(self, drive: Drive) -> Drive:
        """The drive with corrected poses. A drive that was left out comes back with no frames."""
        found = self.poses_of(drive)
        return replace(drive, poses=drive.poses + found.shifts).of_frames(found.used)


class Summary(NamedTuple):
    """The results of all regions together. Its `str` is a line for users."""

    pose_error: float | None
    before: float
    after: float
    moved: int  # drives
    left_out: tuple[str, ...]

    def __str__(self) -> str:
        if self.pose_error is None:
            return "poses taken as given: no two passes overlap"
        if not self.moved:
            return f"poses taken as given: the passes' lines lie {self.before:.2f} m apart"
        return (
            f"aligned {self.moved} drive{'s' * (self.moved != 1)} with a pose error of {self.pose_error:.1f} "
            f"m: the passes' lines lay {self.before:.2f} m apart, and now {self.after:.2f} m"
        )


def summarise(alignments: Iterable[Alignment]) -> Summary:
    """Averages the regions' figures, weighted by their numbers of matched pairs."""
    matched = [alignment for alignment in alignments if alignment.pairs]
    if not matched:
        return Summary(None, 0.0, 0.0, 0, ())
    figures = np.array([(part.pose_error, part.before, part.after) for part in matched], float)
    error, before, after = np.average(figures, 0, [part.pairs for part in matched]).tolist()
    corrections = [item for part in matched for item in part.corrections.items()]
    moved = {name for name, correction in corrections if correction.offsets.any()}
    left_out = {name for name, correction in corrections if correction.left_out}
    return Summary(error, before, after, len(moved), tuple(sorted(left_out)))


def blend(drive: Drive, parts: Iterable[tuple[Bounds, Alignment]]) -> PoseCorrections:
    """Each frame's correction, from the regions within `BLEND` metres of its given position.

    `parts` pairs each region's core with its result. The weights fall smoothly across each border, so a
    drive has no step there, and a frame's correction does not depend on which other frames are passed.
    """
    times = np.nan_to_num(drive.times)
    shifts, total, rejected = np.zeros((len(times), 3)), np.zeros(len(times)), np.zeros(len(times))
    for core, alignment in parts:
        low, high = np.reshape(core, (2, 2))
        xy = np.nan_to_num(drive.poses[:, :2], posinf=0, neginf=0)
        inside = np.clip(0.5 + np.hstack([xy - low, high - xy]) / (2 * BLEND), 0, 1)
        weight = (inside * inside * (3 - 2 * inside)).prod(1)
        total += weight
        if (correction := alignment.corrections.get(drive.name)) is not None:
            shifts += weight[:, None] * correction.at(times)
            rejected += weight * correction.left_out
    total = np.maximum(total, 1e-12)
    return PoseCorrections(
        drive.name, drive.times, drive.poses, shifts / total[:, None], rejected < total / 2
    )


def move_tracks(tracks: Iterable[Track], corrections: Sequence[PoseCorrections]) -> list[Track]:
    """Moves each track with the vehicle that recorded it, which `Track.drive` names.

    A point keeps its position relative to that vehicle at its time, or to the nearest frame if the track
    has no times. Tracks of other drives, or of none, are returned as they are.
    """
    by_drive = {found.drive: found for found in corrections if found.shifts.any()}
    return [_moved(track, by_drive[track.drive]) if track.drive in by_drive else track for track in tracks]


def _moved(track: Track, found: PoseCorrections) -> Track:
    frames = np.hstack([found.poses[:, :2], found.shifts])
    if track.times is None:
        frames = frames[[np.square(frames[:, :2] - point).sum(1).argmin() for point in track.xy]]
    else:
        frames = _interpolate(track.times, found.times, frames)
    vehicle, shift, turn = frames[:, :2], frames[:, 2:4], frames[:, 4]
    return replace(track, xy=vehicle + shift + rotate(track.xy - vehicle, turn))


def _interpolate(times: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(times, knots, column) for column in values.T], axis=1)
