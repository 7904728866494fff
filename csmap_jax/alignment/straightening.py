"""What each drive shows by itself: how rough its fixes are, where they jump, and how late they are."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from csmap_jax.alignment.graph import ErrorModel, PoseGraph, State
from csmap_jax.geometry.poses import wrap

_SCHEDULE = (30.0, 10.0, 3.0, 1.0)
USUAL_ERROR = 2.0  # metres, assumed until the fleet's is known
_LATENESS = 0.7  # the prior standard deviation of a fleet's time offset, in seconds
_SCATTER, _PUNCTUAL = 0.25, 0.02  # that of a drive's about it, if it is late and if it is not
_LATE_FLEET, _LATE_DRIVE = 0.15, 0.3  # seconds; a smaller estimate is noise
_STEADY_YAW, _LATE_YAW = 2e-4, 1e-3  # the roughness of a gyro's heading, and of one that was resampled
_ODOMETRY_YAW = 0.01  # radians between two keyframes, by which a steady heading may differ from odometry
_KINK = 0.15  # metres in a second difference, which no smooth error has


class Straightened(NamedTuple):
    state: State
    model: ErrorModel
    shaky: Float[np.ndarray, "drives"]  # the size of a rough or jumping error, in metres; 0 for a smooth one
    late: Bool[np.ndarray, "drives"]
    late_spread: float  # the standard deviation of the fleet's time offset, as far as its drives show it

    @property
    def smooth(self) -> Bool[np.ndarray, "_drives"]:
        return (self.shaky == 0) & ~self.late


def straighten(
    graph: PoseGraph, sigma: Float[np.ndarray, "frames"], heading_error: float, known_late: float = 0.0
) -> Straightened:
    """Solves each drive against its own motion. `sigma` is NaN where the position error is unknown."""
    frames, count = graph.frames, len(graph.frames.paths)
    spread = np.outer(np.nan_to_num(sigma, nan=USUAL_ERROR), [1, heading_error])
    prior = (known_late, _SCATTER) if known_late else (0.0, _LATENESS)
    model = ErrorModel(spread, _roughness(graph, graph.start(), sigma), np.full(count, _SCATTER), prior)
    state, variance = graph.optimise(graph.start(), model, _SCHEDULE)

    fleet_is_late = known_late or abs(state.fleet[0]) > max(_LATE_FLEET, 1.5 * np.sqrt(variance))
    late = (np.abs(state.late) > _LATE_DRIVE) | bool(fleet_is_late)
    roughness = _roughness(graph, state, sigma)
    roughness[:, 1] = np.maximum(roughness[:, 1], _LATE_YAW * late[frames.drive])
    model = model._replace(roughness=roughness)
    if not fleet_is_late:
        model = model._replace(late=np.where(late, _LATENESS, _PUNCTUAL), fleet_late=(0.0, _PUNCTUAL))
        state = state._replace(late=state.late * late, fleet=0 * state.fleet)
    state = graph.optimise(state, model, (1.0,))[0]

    error = (state.poses - graph.fixes(state))[:, :2] @ [1, 1j]
    kinks = np.abs(np.diff(error, 2, prepend=0, append=0)) * (frames.follows & np.roll(frames.follows, -1))
    kinked = np.maximum.reduceat(kinks, frames.bounds[:-1]) > _KINK
    shaky = kinked * np.maximum.reduceat(np.abs(error), frames.bounds[:-1]) / 2
    return Straightened(state, model, shaky, late, float(np.sqrt(variance)))


def _roughness(graph: PoseGraph, state: State, sigma: np.ndarray) -> Float[np.ndarray, "frames 2"]:
    """Of the fixes and of the heading. A heading that is the fixes' own course hides their roughness."""
    frames, odometry, own = graph.frames, graph.motion.odometry, graph.motion.roughness
    odometry = odometry.where(np.diff(odometry.pairs)[:, 0] == -1)
    later, fixes = odometry.pairs[:, 0], graph.fixes(state)
    misses = np.abs(wrap(fixes[later, 2] - fixes[later - 1, 2] - odometry.pose[:, 2]))
    each = np.split(misses, np.searchsorted(later, frames.bounds[1:-1]))
    usual = np.array([1.5 * np.median(one) if len(one) > 5 else 0 for one in each])
    yaw = np.sqrt(2 * (usual**2 - _ODOMETRY_YAW**2).clip(0) + _STEADY_YAW**2)[frames.drive]
    # A drive shows only its sideways roughness, so the fleet's stands in for that along the road.
    position = np.sqrt((own**2 + np.median(own) ** 2) / 2)[frames.drive]
    position = np.hypot(position, yaw * np.hypot(*frames.rates(state.poses)[:, :2].T) / 2)
    return np.column_stack([np.fmin(position, sigma), yaw])
