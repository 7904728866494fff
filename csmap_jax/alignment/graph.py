"""The factor graph of all keyframes' poses, and of each drive's time offset.

A fix, read `late` seconds after its frame's time, is the true pose less an error. The error's level, slope
and curvature are each penalised, which makes it a Gauss-Markov process: of the second order where the fixes
are smooth, and of the first where they are rough. Heavy tails let it jump. The true poses follow a rolling
car, and the registrations of frames and of local maps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.matching import Matches
from csmap_jax.alignment.motion import Motion, steps_of
from csmap_jax.alignment.solver import Factors, solve
from csmap_jax.geometry.poses import relative_pose, rotate

MEMORY = 40.0  # seconds after which the error's level counts anew
_DRIFT_TIME = 60.0  # the time constant of a smooth error, in seconds
_SOFT = np.array([0.02, 1e-4])  # the roughness that each unit of softness adds
_JUMP_KNEE, _LEVEL_KNEE, _MOTION_KNEE, _MATCH_KNEE = 2.0, 10.0, 10.0, 4.0  # of the Cauchy losses
_SLIP = np.array([0.01, 0.003, 0.03])  # metres: at rest, for each metre driven, and for each radian turned
_JERK = 1.0  # m/s^3
_SENSOR = np.array([0.01, 1.0])  # its yaw on the car in radians, and its metres ahead of the rear axle


class State(NamedTuple):
    poses: Float[np.ndarray, "frames 3"]
    late: Float[np.ndarray, "drives"]  # seconds
    sensor: Float[np.ndarray, "drives 2"]
    fleet: Float[np.ndarray, "3"]  # the time offset that the drives' scatter about, and a shift of them all


class ErrorModel(NamedTuple):
    """Standard deviations, of position on each axis and of yaw."""

    sigma: Float[np.ndarray, "frames 2"]
    roughness: Float[np.ndarray, "frames 2"]  # for each root second
    late: Float[np.ndarray, "drives"]  # of each time offset about the fleet's
    fleet_late: tuple[float, float]  # the mean of that, and its standard deviation
    common: float = 1e-3  # of the whole fleet's shift
    sensor_held: bool = False  # keeps its place on each car as it is


class Bodies(NamedTuple):
    """Rigid sets of landmarks. A body's pose is `offset`, plus the mean of its `anchors` if it `moves`."""

    anchors: Int[np.ndarray, "bodies k"]  # keyframes
    offset: Float[np.ndarray, "bodies 3"]
    moves: Bool[np.ndarray, "bodies"]

    def poses(self, frames: Float[np.ndarray, "frames 3"]) -> Float[np.ndarray, "bodies 3"]:
        return self.offset + self.moves[:, None] * frames[self.anchors].mean(1)


class Links(NamedTuple):
    matches: Matches
    bodies: Bodies


@dataclass(frozen=True, eq=False)
class PoseGraph:
    frames: Keyframes
    motion: Motion

    def start(self) -> State:
        drives = len(self.frames.paths)
        return State(self.frames.given, np.zeros(drives), np.zeros((drives, 2)), np.zeros(3))

    def fixes(self, state: State) -> Float[np.ndarray, "frames 3"]:
        """The given poses, at the times of the detections."""
        return self.frames.at_offset(self.frames.given, state.late[self.frames.drive])

    def optimise(
        self, state: State, model: ErrorModel, schedule: Sequence[float], links: Links | None = None
    ) -> tuple[State, float]:
        """Iterates once for each softness of the `schedule`. Also returns the fleet's time offset's variance.

        A softness above 1 graduates a loss: that of the `links`, or without any, the fixes' jumps.
        """
        count = len(state.poses)
        frames = np.arange(count)
        odometry = Links(self.motion.odometry, Bodies(frames[:, None], np.zeros((count, 3)), frames >= 0))
        unknowns = 3 * (count + len(state.late) + 1)
        for softness in schedule:
            own = 1.0 if links else softness
            factors = [
                *self._error_factors(state, model, own),
                *self._motion_factors(state, own),
                *_drive_factors(state, model),
                _link_factors(state, odometry, _MATCH_KNEE * own),
                *([_link_factors(state, links, _MATCH_KNEE * softness)] if links else []),
            ]
            change, normal = solve(factors, unknowns)
            poses, drives, (fleet,) = np.split(change.reshape(-1, 3), [count, -1])
            state = State(*map(np.add, state, (poses, drives[:, 0], drives[:, 1:], fleet)))
        return state, normal.solve(np.eye(1, unknowns, unknowns - 3)[0])[-3]

    def _error_factors(self, state: State, model: ErrorModel, softness: float) -> list[Factors]:
        frames, factors = self.frames, []
        error = state.poses - self.fixes(state) - [*state.fleet[1:], 0]
        rate = frames.rates(state.poses)
        for order in range(3):
            linked = frames.follows if order == 2 else np.isfinite(frames.gap)
            rows, taps = _differences(frames.time, linked, order)
            sigma, rough = model.sigma[rows].max(1), model.roughness[rows].max(1) + (softness - 1) * _SOFT
            gap = frames.gap[rows[:, -1], None]
            if order == 0:
                share = level_shares(frames.gap)[:, None]
                spread, knee = sigma / np.sqrt(share), _LEVEL_KNEE * share[:, 0]
            elif order == 1:
                spread, knee = np.sqrt((rough**2 + 2 * sigma**2 / _DRIFT_TIME) / gap), _JUMP_KNEE
            else:
                bend = 4 * rough**2 / gap**3
                spread, knee = np.sqrt(bend + 4 * sigma**2 / _DRIFT_TIME**3 / gap), _JUMP_KNEE
            for kind, axes in enumerate(([0, 1], [2])):
                scaled = taps / spread[:, kind, None]
                on_poses = np.kron(scaled[:, None], np.eye(len(axes)))
                on_late, residual = (scaled[:, None] @ v[:, axes][rows] for v in (-rate, error))
                columns = np.hstack([_columns(rows, axes), 3 * (len(error) + frames.drive[rows[:, :1]])])
                jacobian = np.dstack([on_poses, on_late.mT])
                if order == kind == 0:
                    common = 3 * (len(error) + len(state.late)) + np.tile([1, 2], (len(rows), 1))
                    columns, jacobian = np.hstack([columns, common]), np.dstack([jacobian, -on_poses])
                factors.append(Factors(columns, jacobian, residual[:, 0], knee))
        return factors

    def _motion_factors(self, state: State, softness: float) -> list[Factors]:
        """The rear axle does not slip sideways, and the acceleration changes slowly."""
        frames, rolling = self.frames, self.motion.rolling
        rows = _differences(frames.time, rolling, 1)[0]
        drive = frames.drive[rows[:, 0]]
        forward, left, turn = steps_of(state.poses)[rows[:, 1]].T
        (yaw, lever), heading = state.sensor[drive].T, state.poses[rows, 2].mean(1)
        across = np.column_stack([-np.sin(heading), np.cos(heading)])
        jacobian = np.column_stack(
            [-across, lever - forward / 2, across, -lever - forward / 2, -forward, -turn]
        )
        longer = np.maximum(2 * frames.gap[rows[:, 1]], 1) ** 2
        spread = longer * (_SLIP @ np.abs([forward**0, forward, turn]))
        columns = np.hstack([_columns(rows), _columns(len(rolling) + drive[:, None], [1, 2])])
        residual = (left - yaw * forward - lever * turn) / spread
        slip = Factors(
            columns, (jacobian / spread[:, None])[:, None], residual[:, None], _MOTION_KNEE * softness**4
        )

        rows, taps = _differences(frames.time, rolling, 3)
        travelled = np.cumsum(steps_of(state.poses)[:, 0] * rolling)
        headings = (state.poses[rows[:, 1:], 2] + state.poses[rows[:, :-1], 2]) / 2
        on_steps = -taps.cumsum(1)[:, :-1, None] * np.stack([np.cos(headings), np.sin(headings)], axis=-1)
        jacobian = -np.diff(on_steps, axis=1, prepend=0, append=0).reshape(len(rows), 1, 8)
        jerk = (taps * travelled[rows]).sum(1, keepdims=True)
        return [slip, Factors(_columns(rows, [0, 1]), jacobian / _JERK, jerk / _JERK, _MOTION_KNEE)]


def _drive_factors(state: State, model: ErrorModel) -> list[Factors]:
    own = _columns(len(state.poses) + np.arange(len(state.late))[:, None])
    fleet, spread = own[-1:] + 3, np.array([model.fleet_late[1], model.common, model.common])
    scatter = 1 / model.late[:, None]
    return [
        Factors(
            own[:, 1:],
            np.tile(np.diag((1e3 if model.sensor_held else 1) / _SENSOR), (len(own), 1, 1)),
            state.sensor / _SENSOR,
        ),
        Factors(
            np.column_stack([own[:, 0], fleet[:, 0].repeat(len(own))]),
            (scatter * [1, -1])[:, None],
            scatter * (state.late - state.fleet[0])[:, None],
            _JUMP_KNEE,
        ),
        Factors(fleet, np.diag(1 / spread)[None], (state.fleet - [model.fleet_late[0], 0, 0])[None] / spread),
    ]


def level_shares(gap: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """How many independent values of the error each node stands for. `gap` is infinite at a drive's start."""
    half = np.minimum(gap / (4 * MEMORY), 0.5)
    return half + np.r_[half[1:], 0.5]


def _differences(time: np.ndarray, linked: Bool[np.ndarray, "frames"], order: int) -> tuple[np.ndarray, ...]:
    """Each run of `order` + 1 linked frames, and the weights that give a derivative of that order."""
    run = np.cumsum(~linked)
    last = np.arange(order, len(time))
    rows = last[run[last] == run[last - order], None] + np.arange(-order, 1)
    apart = time[rows][:, :, None] - time[rows][:, None] + np.eye(order + 1)
    return rows, np.prod(np.arange(1, order + 1)) / apart.prod(2)


def _link_factors(state: State, links: Links, knee: float) -> Factors:
    pairs, bodies, size = links.matches.pairs, links.bodies, links.bodies.anchors.shape[1]
    first, second = bodies.poses(state.poses)[pairs.T]
    pose = relative_pose(first, second)
    turn = np.zeros((len(pose), 3, 3))
    turn[:, :2, :2], turn[:, 2, 2] = rotate(np.eye(2), second[:, 2:]), 1
    back = -turn
    back[:, 0, 2], back[:, 1, 2] = pose[:, 1], -pose[:, 0]
    shares = bodies.moves[pairs][:, :, None, None] / size
    jacobian = np.dstack([np.tile(turn * shares[:, 0], size), np.tile(back * shares[:, 1], size)])
    root = np.linalg.cholesky(links.matches.information + 1e-9 * np.eye(3)).mT
    residual = (root @ (pose - links.matches.pose)[..., None])[..., 0]
    columns = _columns(bodies.anchors[pairs].reshape(len(pose), 2 * size))
    return Factors(columns, root @ jacobian, residual, knee)


def _columns(rows: Int[np.ndarray, "n k"], axes: Sequence[int] = (0, 1, 2)) -> np.ndarray:
    """The unknowns come in threes: each keyframe's pose, then each drive's time offset and sensor."""
    return (3 * rows[:, :, None] + axes).reshape(len(rows), rows.shape[1] * len(axes))
