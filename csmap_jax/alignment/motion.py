"""How each vehicle moved between keyframes: by its detections, and because cars do not slide sideways."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.matching import Matches, match_pairs
from csmap_jax.geometry.poses import relative_pose, rotate

ROUGH = 0.05  # metres for each root second; rougher poses are not exact
_STRIDES = (1, 4)  # keyframes between those that are registered
_SCALES = (1.0, 0.4)
_CONSISTENCY = 2.0  # Nearby frames of one drive agree better than two drives do.
_SEEN_AGAIN = 0.25  # the least share of a frame's lines that a registration must match
_SHARPEST_TURN = 0.8  # radians between keyframes
_LARGE_SLIP = 1.0  # metres
_EXACT_ANGLE = 0.003  # radians
_STRAIGHT, _MEASURABLE = 0.01, 25.0  # the most radians for each metre, and the least metres of such road


class Motion(NamedTuple):
    odometry: Matches  # of keyframes with earlier ones of the same run
    rolling: Bool[np.ndarray, "frames"]  # whether a car drove here from the keyframe before
    roughness: Float[np.ndarray, "drives"]  # of the given positions, in metres for each root second


def steps_of(poses: Float[np.ndarray, "frames 3"]) -> Float[np.ndarray, "frames 3"]:
    """The move to each pose from the one before: forwards and to the left at half the turn, and the turn."""
    change = np.diff(poses, axis=0, prepend=poses[:1])
    return np.column_stack([rotate(change[:, :2], change[:, 2] / 2 - poses[:, 2]), change[:, 2]])


def measure_motion(frames: Keyframes) -> Motion:
    steps = steps_of(frames.given)
    plausible = frames.follows & (np.abs(steps[:, 2]) < _SHARPEST_TURN)
    parts = [_odometry(frames, drive, steps, plausible) for drive in range(len(frames.paths))]
    odometry = Matches.concatenate(parts)
    # A large sideways step is a jump of the fixes only if the detections show that the car went straight on.
    confirmed = np.isin(np.arange(len(steps)), odometry.pairs[np.diff(odometry.pairs)[:, 0] == -1, 0])
    rolling = plausible & (confirmed | (np.abs(steps[:, 1]) < _LARGE_SLIP))
    each = zip(*map(frames.of_each_drive, (steps, frames.gap, rolling)), strict=True)
    roughness = np.array([_roughness(own[ok], gap[ok]) for own, gap, ok in each])
    # Rough fixes jump so often that a frame with too few lines must not break the drive in two.
    nearby = ndimage.binary_dilation(confirmed, iterations=3) & (roughness > ROUGH)[frames.drive]
    return Motion(odometry, rolling | (plausible & nearby), roughness)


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
    return float(spread) * bool(spread > _EXACT_ANGLE * (1 + 5 / len(angles)))


def _odometry(frames: Keyframes, drive: int, steps: np.ndarray, plausible: np.ndarray) -> Matches:
    """Starts from dead reckoning, so that no jump of the fixes can put a frame into the next lane."""
    rows = slice(*frames.bounds[drive : drive + 2])
    linked, gap, yaw = plausible[rows], frames.gap[rows], frames.given[rows, 2]
    speed, seconds = np.where(linked, steps[rows, 0] / gap, np.nan), np.where(linked, gap, 0)
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(speed, 2, constant_values=np.nan), 5)
    forward = np.zeros(len(gap))
    forward[linked] = np.nanmedian(nearby[linked], axis=1) * seconds[linked]
    turn = steps[rows, 2] * linked
    moves = rotate(np.column_stack([forward, 0 * forward]), yaw - turn / 2)
    reckoned, run = np.column_stack([moves.cumsum(0), yaw]), np.cumsum(~linked)

    pairs = np.concatenate([np.arange(n, len(gap))[:, None] - [0, n] for n in _STRIDES]).astype(int)
    pairs = pairs[run[pairs[:, 0]] == run[pairs[:, 1]]]
    landmarks, sources = frames.landmarks[drive], frames.landmarks[drive][::2]
    found = match_pairs(sources, landmarks, pairs, relative_pose(*reckoned[pairs.T]), _SCALES)
    seen = np.bincount(sources.owner, sources.weight, len(gap))[pairs[:, 0]]
    found = found._replace(pairs=pairs + rows.start, information=_CONSISTENCY * found.information)
    return found.where(found.matched > _SEEN_AGAIN * seen)


def _roughness(steps: Float[np.ndarray, "n 3"], seconds: Float[np.ndarray, "n"]) -> float:
    """The sideways steps that no slow drift, and no place of the sensor on the car, explains."""
    if len(steps) < 10:
        return 0.0
    causes, slip = np.column_stack([steps[:, 0], steps[:, 2]]), steps[:, 1]
    usual = np.abs(slip) <= 5 * np.quantile(np.abs(slip), 0.75)
    left = slip - causes @ np.linalg.lstsq(causes[usual], slip[usual], rcond=1e-3)[0]
    return float(np.quantile(np.abs(left) / np.sqrt(seconds), 0.75) / 1.15)
