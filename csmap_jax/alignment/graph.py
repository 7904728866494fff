"""The factor graph of all keyframes' poses, and of each drive's time offset.

A fix, read `late` seconds after its frame's time, is the true pose less an error. The error's level, slope
and curvature are each penalised, which makes it a Gauss-Markov process: of the second order where the fixes
are smooth, and of the first where they are rough. Heavy tails let it jump. The true poses follow a rolling
car, and the registrations of frames and of local maps.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.matching import Matches
from csmap_jax.alignment.motion import Motion, steps_of
from csmap_jax.alignment.solver import Factors, solve
from csmap_jax.geometry.poses import relative_pose, rotate
from csmap_jax.geometry.vectors import direction, normals

MEMORY = 40.0  # seconds after which the error's level counts anew
_DRIFT_TIME = 60.0  # the time constant of a smooth error, in seconds
_SOFT = np.array([0.02, 1e-4])  # the roughness that each unit of softness adds
_JUMP_KNEE, _LEVEL_KNEE, _MOTION_KNEE, _MATCH_KNEE = 2.0, 10.0, 10.0, 4.0
_SLIP = np.array([0.01, 0.003, 0.03, 0.3])  # metres: at rest, and per metre, radian and metre radian^2
_JERK = 1.0  # m/s^3


class State(NamedTuple):
    """The unknowns, which come in threes."""

    poses: Float[np.ndarray, "frames 3"]
    drives: Float[np.ndarray, "drives 3"]  # time offset, and the sensor's yaw and lever on the rear axle
    fleet: Float[np.ndarray, "2 3"]  # what those scatter about, and a shift of all poses


class PoseGraph(NamedTuple):
    """The measurements, and the standard deviations of the errors and of the other unknowns."""

    frames: Keyframes
    motion: Motion
    sigma: Float[np.ndarray, "frames 2"]  # of position on each axis, and of yaw
    roughness: Float[np.ndarray, "frames 2"]  # the same, for each root second
    scatter: Float[np.ndarray, "drives 3"]
    fleet_sigma: Float[np.ndarray, "2 3"]
    fleet_mean: Float[np.ndarray, "2 3"]


def fixes(frames: Keyframes, state: State) -> Float[np.ndarray, "frames 3"]:
    """The given poses, at the times of the detections."""
    return frames.later(frames.given, state.drives[frames.drive, 0])


def optimise(
    graph: PoseGraph, state: State, schedule: Sequence[float], links: Matches | None = None
) -> State:
    """Takes a Gauss-Newton step for each softness of the `schedule`.

    A softness above 1 graduates the loss of the `links` between keyframes or, without any, that of the jumps.
    """
    for softness in schedule:
        own = 1.0 if links is not None else softness
        factors = [
            *_error_factors(graph, state, own),
            *_motion_factors(graph, state, own),
            *_drive_factors(graph, state),
            _match_factors(state, graph.motion.odometry, _MATCH_KNEE * own),
            *([] if links is None else [_match_factors(state, links, _MATCH_KNEE * softness)]),
        ]
        unknowns = np.concatenate(state)
        unknowns += solve(factors, unknowns.size, (1,)).reshape(-1, 3)
        state = State(*np.split(unknowns, [len(state.poses), -2]))
    return state


def level_shares(gap: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """How many independent values of the error each node stands for. `gap` is infinite at a drive's start."""
    half = np.minimum(gap / (4 * MEMORY), 0.5)
    return half + np.r_[half[1:], 0.5]


def _error_factors(graph: PoseGraph, state: State, softness: float) -> Iterator[Factors]:
    frames, count = graph.frames, len(state.poses)
    error, rate = state.poses - fixes(frames, state) - state.fleet[1], frames.rates(state.poses)
    for order in range(3):
        rows, taps = _differences(frames.time, frames.follows if order == 2 else frames.gap < np.inf, order)
        sigma, rough = graph.sigma[rows].max(1), graph.roughness[rows].max(1) + (softness - 1) * _SOFT
        gap, share = frames.gap[rows[:, -1:]], level_shares(frames.gap)[rows[:, -1:]]
        variance = (
            sigma**2 / share,
            (rough**2 + 2 * sigma**2 / _DRIFT_TIME) / gap,
            4 * rough**2 / gap**3 + 4 * sigma**2 / _DRIFT_TIME**3 / gap,
        )[order]
        for kind, axes in enumerate(([0, 1], [2])):
            scaled = (taps / np.sqrt(variance[:, kind, None]))[:, None]
            columns = [_columns(rows, axes), _columns(count + frames.drive[rows[:, :1]], [0])]
            jacobian = [np.kron(scaled, np.eye(len(axes))), -(scaled @ rate[:, axes][rows]).mT]
            if order == kind == 0:
                columns.append(_columns(0 * rows + count + len(state.drives) + 1, axes))
                jacobian.append(-jacobian[0])
            knee = _JUMP_KNEE if order else _LEVEL_KNEE * share[:, 0]
            residual = (scaled @ error[:, axes][rows])[:, 0]
            yield Factors(np.hstack(columns), np.dstack(jacobian), residual, knee)


def _motion_factors(graph: PoseGraph, state: State, softness: float) -> Iterator[Factors]:
    """The rear axle does not slip sideways, and the acceleration changes slowly."""
    frames, rolling, steps = graph.frames, graph.motion.rolling, steps_of(state.poses)
    ahead = direction(state.poses[:, 2] - steps[:, 2] / 2)
    rows = _differences(frames.time, rolling, 1)[0]
    drive, across = frames.drive[rows[:, 0]], normals(ahead[rows[:, 1]])
    (forward, left, turn), (_, yaw, lever) = steps[rows[:, 1]].T, state.drives[drive].T
    spread = _SLIP @ np.abs([forward**0, forward, turn, forward * turn**2])
    spread = (spread * np.maximum(2 * frames.gap[rows[:, 1]], 1) ** 2)[:, None]
    jacobian = np.c_[-across, lever - forward / 2, across, -lever - forward / 2, -forward, -turn] / spread
    columns = np.c_[_columns(rows), _columns(len(steps) + drive[:, None], [1, 2])]
    slip = (left - yaw * forward - lever * turn)[:, None] / spread
    yield Factors(columns, jacobian[:, None], slip, _MOTION_KNEE * softness**4)

    rows, taps = _differences(frames.time, rolling, 3)
    on_steps = -taps.cumsum(1)[:, :-1] / _JERK
    jacobian = -np.diff(on_steps[..., None] * ahead[rows[:, 1:]], axis=1, prepend=0, append=0)
    jerk = (on_steps * steps[rows[:, 1:], 0]).sum(1, keepdims=True)
    yield Factors(_columns(rows, [0, 1]), jacobian.reshape(-1, 1, 8), jerk, _MOTION_KNEE)


def _drive_factors(graph: PoseGraph, state: State) -> Iterator[Factors]:
    """The priors on each drive's unknowns about the fleet's, and on those."""
    own = len(state.poses) + np.arange(len(state.drives))
    columns, weights = _columns(np.c_[own, 0 * own + own[-1] + 1]), np.eye(3) / graph.scatter[:, None]
    residual = (state.drives - state.fleet[0]) / graph.scatter
    yield Factors(columns, np.dstack([weights, -weights]), residual, _MATCH_KNEE)
    residual = (state.fleet - graph.fleet_mean) / graph.fleet_sigma
    yield Factors(columns[-1, 3:] + [[0], [3]], np.eye(3) / graph.fleet_sigma[:, None], residual)


def _match_factors(state: State, matches: Matches, knee: float) -> Factors:
    """A second keyframe of -1 is the origin, which a base map's matches are measured from."""
    moves = (matches.pairs >= 0)[..., None]
    first, second = (state.poses[matches.pairs] * moves).swapaxes(0, 1)
    pose, turn = relative_pose(first, second), np.zeros((len(first), 3, 3))
    turn[:, :2, :2], turn[:, 2, 2] = rotate(np.eye(2), second[:, 2:]), 1
    back = -turn
    back[:, :2, 2] = -normals(pose[:, :2])
    root = np.linalg.cholesky(matches.information + 1e-9 * np.eye(3)).mT
    jacobian = root @ np.dstack([turn, back * moves[:, 1:]])
    residual = root @ (pose - matches.pose)[..., None]
    return Factors(_columns(matches.pairs.clip(0)), jacobian, residual[..., 0], knee)


def _differences(time: np.ndarray, linked: Bool[np.ndarray, "frames"], order: int) -> tuple[np.ndarray, ...]:
    """Each run of `order` + 1 linked frames, and the weights that give a derivative of that order."""
    run, last = np.cumsum(~linked), np.arange(order, len(time))
    rows = last[run[last] == run[last - order], None] + np.arange(-order, 1)
    apart = time[rows][:, :, None] - time[rows][:, None] + np.eye(order + 1)
    return rows, np.prod(np.arange(1, order + 1)) / apart.prod(2)


def _columns(rows: Int[np.ndarray, "n k"], axes: Sequence[int] = (0, 1, 2)) -> np.ndarray:
    return (3 * rows[:, :, None] + axes).reshape(len(rows), rows.shape[1] * len(axes))
