"""How each vehicle moved between keyframes: by its detections, and because cars do not slide sideways."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.matching import Matches, match_pairs
from csmap_jax.geometry.poses import relative_pose, rotate, wrap
from csmap_jax.geometry.ragged import stacked
from csmap_jax.geometry.vectors import direction

_STRIDES = (1, 4)  # keyframes between those that are registered
_COARSE, _FINE = 1.2, 0.5  # metres: the scales of the robust loss
_CONSISTENCY = 2.0  # Nearby frames of one drive agree better than two drives do.
_SEEN_AGAIN = 0.25  # the least share of a frame's lines that a registration must match
_SAMPLE = 300  # keyframes of drives without kinks that are registered, to measure the fleet's time offset
_SHARPEST_TURN = 0.8  # radians between keyframes
_LARGE_SLIP = 1.0  # metres
_KINK, _BRAKING = 0.15, 6.0  # the most by which a car's steps differ: sideways in metres, and in m/s^2
_STEADY_YAW, _ODOMETRY_YAW = 2e-4, 0.01  # the roughness of a gyro's heading, and the error of a measured turn
_EXACT_ANGLE, _WEAVING = 0.0016, 0.05  # radians between exact drives, and more for each unit of roughness
_STRAIGHT, _MEASURABLE = 0.01, 35.0  # the most radians for each metre, and the least metres of such road


class Motion(NamedTuple):
    odometry: Matches  # of keyframes with earlier ones of the same run
    rolling: Bool[np.ndarray, "frames"]  # whether a car drove here from the keyframe before
    roughness: Float[np.ndarray, "drives"]  # of the given positions, in metres for each root second
    kinked: Bool[np.ndarray, "drives"]  # whether they make a move that no car can


def steps_of(poses: Float[np.ndarray, "frames 3"]) -> Float[np.ndarray, "frames 3"]:
    """The move to each pose from the one before: forwards and to the left at half the turn, and the turn."""
    change = np.diff(poses, axis=0, prepend=poses[:1])
    return np.column_stack([rotate(change[:, :2], change[:, 2] / 2 - poses[:, 2]), change[:, 2]])


def measure_motion(frames: Keyframes) -> Motion:
    steps = steps_of(frames.given)
    plausible = frames.follows & (np.abs(steps[:, 2]) < _SHARPEST_TURN)
    kinks = _kinks(steps, frames.gap) & plausible & np.roll(plausible, 1)
    kinked = np.logical_or.reduceat(kinks, frames.starts)
    odometry = measure_odometry(frames, frames.given, kinked)
    # A large sideways step is a jump of the fixes only if the detections show that the car went straight on.
    confirmed = np.isin(np.arange(len(steps)), odometry.pairs[np.diff(odometry.pairs)[:, 0] == -1, 0])
    confirmed = ndimage.binary_dilation(confirmed, iterations=3)  # A frame may have too few lines.
    rolling = plausible & (confirmed | (np.abs(steps[:, 1]) < _LARGE_SLIP))
    each = zip(*map(frames.of_each_drive, (steps, frames.gap, rolling)), strict=True)
    roughness = np.array([_roughness(own[ok], gap[ok]) for own, gap, ok in each])
    return Motion(odometry, rolling, roughness, kinked)


def measure_odometry(frames: Keyframes, poses: np.ndarray, chosen: Bool[np.ndarray, "drives"]) -> Matches:
    """Registers the frames of the `chosen` drives and of a sample of the others, starting from `poses`."""
    steps, drives = steps_of(poses), np.flatnonzero(chosen | (frames.starts < _SAMPLE)).tolist()
    return Matches(*stacked(_odometry(frames, drive, steps) for drive in drives))


def crabbing(frames: Keyframes, motion: Motion) -> float:
    """How much the angle between heading and course differs among the drives, in radians.

    A sensor that is turned on the car gives every drive the same angle. Drifting poses give each its own.
    It is 0 if exact poses could differ as much.
    """
    forward, left, turn = steps_of(frames.given).T
    straight = motion.rolling & (np.abs(turn) < _STRAIGHT * forward) & (np.abs(left) < _LARGE_SLIP)
    driven, slipped = (np.bincount(frames.drive, straight * part) for part in (forward, left))
    angles = (slipped / np.maximum(driven, 1))[driven > _MEASURABLE]
    if len(angles) < 3:
        return 0.0
    spread = 1.25 * np.abs(angles - np.median(angles)).sum() / (len(angles) - 1)
    exact = _EXACT_ANGLE + _WEAVING * np.median(motion.roughness)
    return float(spread) * bool(spread > exact * (1 + 5 / len(angles)))


def roughness_of(
    frames: Keyframes, motion: Motion, fixes: Float[np.ndarray, "frames 3"], most: np.ndarray
) -> Float[np.ndarray, "frames 2"]:
    """Of the fixes and of the heading. A heading that is the fixes' own course hides their roughness."""
    odometry = motion.odometry.where(np.diff(motion.odometry.pairs)[:, 0] == -1)
    misses = np.abs(wrap(fixes[odometry.pairs, 2] @ [1, -1] - odometry.pose[:, 2]))
    each = np.split(misses, np.searchsorted(odometry.pairs[:, 0], frames.starts[1:]))
    usual = np.array([1.5 * np.median(one) if len(one) > 5 else 0 for one in each])
    yaw = np.sqrt(2 * (usual**2 - _ODOMETRY_YAW**2).clip(0) + _STEADY_YAW**2)[frames.drive]
    # A drive shows only its sideways roughness, so the fleet's stands in for that along the road.
    position = np.sqrt((motion.roughness**2 + np.median(motion.roughness) ** 2) / 2)[frames.drive]
    return np.c_[np.fmin(np.hypot(position, yaw * np.hypot(*frames.rates(fixes)[:, :2].T) / 2), most), yaw]


def _kinks(steps: Float[np.ndarray, "frames 3"], gap: np.ndarray) -> Bool[np.ndarray, "frames"]:
    """Whether each step differs from the one before by more than a car's can."""
    gap = gap.clip(max=1e3)
    faster, aside, _ = np.abs(steps - np.roll(steps / gap[:, None], 1, 0) * gap[:, None]).T
    swing = np.abs(steps[:, 0] * steps[:, 2]) / 2  # A step may point anywhere between its two headings.
    most = _KINK * np.maximum(2 * gap, 1) ** 2 + swing + np.roll(swing, 1)
    return (aside > most) | (faster > _BRAKING * gap**2)


def _odometry(frames: Keyframes, drive: int, steps: Float[np.ndarray, "frames 3"]) -> Matches:
    """Starts from dead reckoning, so that no jump of the fixes can put a frame into the next lane."""
    rows = np.flatnonzero(frames.drive == drive)
    linked = frames.follows[rows] & (np.abs(steps[rows, 2]) < _SHARPEST_TURN)
    gap, yaw, forward = frames.gap[rows], steps[rows, 2].cumsum(), np.zeros(len(rows))
    forward[linked] = ndimage.median_filter((steps[rows, 0] / gap)[linked], 5) * gap[linked]
    reckoned = np.c_[(forward[:, None] * direction(yaw - steps[rows, 2] / 2)).cumsum(0), yaw]

    pairs = np.concatenate([np.add.outer(np.arange(n, len(rows)), [0, -n]) for n in _STRIDES])
    run = np.cumsum(~linked)
    pairs, landmarks = pairs[run[pairs[:, 0]] == run[pairs[:, 1]]], frames.landmarks[drive]
    start = match_pairs(landmarks[::5], landmarks, pairs, relative_pose(*reckoned[pairs.T]), _COARSE).pose
    found = match_pairs(landmarks[::2], landmarks, pairs, start, _FINE)
    seen = np.bincount(landmarks.owner, landmarks.weight / 2, len(rows))[pairs[:, 0]]
    found = found._replace(pairs=rows[pairs], information=_CONSISTENCY * found.information)
    return found.where(found.matched > _SEEN_AGAIN * seen)


def _roughness(steps: Float[np.ndarray, "n 3"], seconds: Float[np.ndarray, "n"]) -> float:
    """The sideways steps that no slow drift, and no place of the sensor on the car, explains."""
    if len(steps) < 10:
        return 0.0
    causes, slip = steps[:, [0, 2]], steps[:, 1]
    usual = np.abs(slip) <= 5 * np.quantile(np.abs(slip), 0.75)
    left = slip - causes @ np.linalg.lstsq(causes[usual], slip[usual], rcond=1e-3)[0]
    return float(np.quantile(np.abs(left) / np.sqrt(seconds), 0.75) / 1.15)
