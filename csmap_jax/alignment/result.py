"""What alignment finds, how the results of neighbouring regions are blended, and how they are applied."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from csmap_jax.geometry.polyline import interpolate_at
from csmap_jax.geometry.poses import rotate
from csmap_jax.records import Bounds, Drive, PoseCorrections, Track

EVERYWHERE: Bounds = (-np.inf, -np.inf, np.inf, np.inf)
BLEND = 20.0  # metres on either side of a region's border over which two results are cross-faded
_OTHER_LANE = 2.5  # metres sideways between two results that are not


class Correction(NamedTuple):
    """One drive's. Its offsets are added to x, y, yaw and height, and the last is how late the fixes were."""

    times: Float[np.ndarray, "frames"]
    offsets: Float[np.ndarray, "frames 5"]
    left_out: bool = False  # it disagrees with the other drives wherever it is put


class Findings(NamedTuple):
    """The evidence for a set of corrections, and against it."""

    pose_error: float = 0.0  # metres on each axis, stated or estimated
    conflict_given: float = 0.0  # the share of the `shared` lines that found no match, by the given poses
    conflict: float = 0.0  # the same, by the corrected poses
    gap: float = 0.0  # the mean distance between the lines that matched, in metres
    shared: float = 0.0  # weighted metres of line that another pass, or the base map, had in view
    look_alikes: Float[np.ndarray, "_places 2"] = np.zeros((0, 2))  # stretches that were left apart


@dataclass(frozen=True, eq=False)
class Alignment:
    """The result for one set of drives. A drive with no entry in `corrections` keeps its poses."""

    corrections: Mapping[str, Correction]
    findings: Findings

    def poses_of(self, drive: Drive) -> PoseCorrections:
        """The correction at each of the drive's frames."""
        return blend(drive, [(EVERYWHERE, self)])


def blend(drive: Drive, parts: Sequence[tuple[Bounds, Alignment]]) -> PoseCorrections:
    """Each frame's correction, from the regions within `BLEND` metres of its given position.

    `parts` pairs each region's core with its result. The weights fall smoothly across each border, so a
    drive has no step there unless the regions chose different lanes, between which it must not be drawn.
    """
    if not parts:  # Most drives of a city with exact poses.
        zeros, used = np.zeros((5, len(drive.times))), np.ones(len(drive.times), bool)
        return PoseCorrections(drive.name, drive.times, drive.poses, zeros[:3].T, used, *zeros[3:])
    found = np.zeros((len(parts) + 1, len(drive.times), 6))  # The last is no correction, far from all.
    weights = np.full(found.shape[:2], 1e-12)
    for weight, offsets, (core, alignment) in zip(weights, found, parts, strict=False):
        (low, high), xy = np.reshape(core, (2, 2)), drive.poses[:, :2]
        inside = np.clip(0.5 + np.hstack([xy - low, high - xy]) / (2 * BLEND), 0, 1)
        weight[:] = (inside * inside * (3 - 2 * inside)).prod(1)
        if (own := alignment.corrections.get(drive.name)) is not None:
            offsets[:, :5], offsets[:, 5] = interpolate_at(own.offsets, own.times, drive.times), own.left_out
    leading = found[weights.argmax(0), np.arange(len(drive.times)), :2]
    weights *= np.abs(rotate(found[..., :2] - leading, -drive.poses[:, 2])[..., 1]) < _OTHER_LANE
    *shifts, lifts, late, left_out = (weights * found.transpose(2, 0, 1)).sum(1) / weights.sum(0)
    return PoseCorrections(
        drive.name, drive.times, drive.poses, np.stack(shifts, 1), left_out < 0.5, lifts, late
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
        frames = interpolate_at(frames, found.times, track.times)
    vehicle, shift, turn = frames[:, :2], frames[:, 2:4], frames[:, 4]
    return replace(track, xy=vehicle + shift + rotate(track.xy - vehicle, turn))
