"""The optimal control problem of a centerline (Eq. 18): a kinematic bicycle that follows a cluster's tracks.

The state is x, y, heading, speed and steering angle. The controls are acceleration and steering rate, so
curvature is continuous.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from csmap_jax.config.lanes import RefinementSettings
from csmap_jax.topology.ilqr import Model

_SOFTNESS = 1.0  # Metres. The scale of the pseudo-Huber loss that makes the distance fields smooth.
_END_WEIGHTS = (3.0, 3.0, 15.0)  # On x, y and heading. A looser heading leaves a kink where a lane joins.
_SPEED_WEIGHT = RefinementSettings.speed_weight


class Vehicle(NamedTuple):
    """Limits and cost weights, in metres, radians and seconds. `speed` is the preferred one."""

    wheelbase: ArrayLike
    max_steering: ArrayLike
    max_acceleration: ArrayLike
    min_speed: ArrayLike
    speed: ArrayLike
    max_speed: ArrayLike
    control_weight: ArrayLike
    speed_weight: ArrayLike | None = None  # None takes the default, and needs no batch axis.


class Cluster(NamedTuple):
    """The parameters of one problem. Subtract a local origin first, since the solver runs in float32."""

    members: Float[Array | np.ndarray, "*batch members steps 2"]  # The tracks, evenly resampled, in metres.
    weights: Float[Array | np.ndarray, "*batch members"]  # They sum to one, and are zero on padding.
    ends: Float[Array | np.ndarray, "*batch 2 3"]  # The target x, y and heading of the first and last state.
    interval: Float[ArrayLike, "*batch"]  # The time step, in seconds.
    vehicle: Vehicle
    # Optional limits on the position p at each step: (a, b, c) of two half-planes a p_x + b p_y <= c.
    corridor: Float[Array | np.ndarray, "*batch steps 2 3"] | None = None


def first_guess(path: Float[ArrayLike, "steps 2"], cluster: Cluster) -> tuple[Array, Array]:
    """The initial state and the controls that drive exactly along a smooth path."""
    path = jnp.asarray(path)
    chords = jnp.diff(path, axis=0)
    headings = jnp.unwrap(jnp.arctan2(chords[:, 1], chords[:, 0]))
    lengths = jnp.linalg.norm(chords, axis=-1)
    speeds = jnp.pad(lengths / cluster.interval, (0, 2), mode="edge")
    curvatures = jnp.diff(headings) / jnp.maximum(lengths[:-1], 1e-3)
    steering = jnp.pad(jnp.arctan(cluster.vehicle.wheelbase * curvatures), (0, 3), mode="edge")
    controls = jnp.diff(jnp.stack([speeds, steering], axis=-1), axis=0) / cluster.interval
    return jnp.concatenate([path[0], jnp.stack([headings[0], speeds[0], steering[0]])]), controls


def _dynamics(state: Array, control: Array, step: Array, cluster: Cluster) -> Array:
    heading, speed, steering = state[2:]
    turning = jnp.tan(steering) / cluster.vehicle.wheelbase
    rates = jnp.concatenate([speed * jnp.stack([jnp.cos(heading), jnp.sin(heading), turning]), control])
    return state + cluster.interval * rates


def _side_distances(position: Array, step: Array, members: Array | np.ndarray) -> Float[Array, "members"]:
    """The signed lateral distance to each track's nearest segment, extended beyond the track's ends.

    Only segments at about the same fraction of the length count, which separates the two legs of a U-turn.
    """
    width = members.shape[1] // 4 + 2
    window = jax.lax.dynamic_slice_in_dim(members, jnp.maximum(step - width // 2, 0), width, axis=1)
    middles = (window[:, 1:] + window[:, :-1]) / 2 - position[None, None]
    nearest = jnp.argmin(middles[..., 0] ** 2 + middles[..., 1] ** 2, axis=1)
    start, end = (window[jnp.arange(len(window)), nearest + shift] for shift in (0, 1))
    along, offset = end - start, position[None] - start
    return (along[:, 0] * offset[:, 1] - along[:, 1] * offset[:, 0]) / jnp.sqrt((along**2).sum(-1) + 1e-12)


def _residuals(state: Array, control: Array, step: Array, cluster: Cluster) -> Array:
    vehicle, last = cluster.vehicle, cluster.members.shape[1] - 1
    distances = _side_distances(state[:2], step, cluster.members)
    # Half its square is the pseudo-Huber loss sqrt(d^2 + s^2) - s, whose minimum is near the tracks' median.
    fields = distances * jnp.sqrt(2 / (jnp.sqrt(distances**2 + _SOFTNESS**2) + _SOFTNESS))
    running = [
        fields * jnp.sqrt((cluster.weights + 1e-12) * vehicle.speed),
        control * jnp.sqrt(2 * vehicle.control_weight),
        (_SPEED_WEIGHT if vehicle.speed_weight is None else vehicle.speed_weight)
        * (state[3:4] - vehicle.speed),
    ]
    miss = state[:3] - jnp.where(step == 0, cluster.ends[0], cluster.ends[1])
    miss = miss.at[2].set(2 * jnp.sin(miss[2] / 2))
    at_end = jnp.where((step == 0) | (step == last), jnp.array(_END_WEIGHTS, state.dtype) * miss, 0.0)
    return jnp.concatenate([jnp.concatenate(running) * jnp.sqrt(cluster.interval), at_end])


def _constraints(state: Array, control: Array, step: Array, cluster: Cluster) -> Array:
    vehicle, speed, steering, acceleration = cluster.vehicle, state[3], state[4], control[0]
    limits = jnp.stack(
        [
            steering - vehicle.max_steering,
            -steering - vehicle.max_steering,
            acceleration - vehicle.max_acceleration,
            -acceleration - vehicle.max_acceleration,
            speed - vehicle.max_speed,
            vehicle.min_speed - speed,
        ]
    )
    if cluster.corridor is None:
        return limits
    sides = jnp.asarray(cluster.corridor)[step]
    return jnp.concatenate([limits, sides[:, 0] * state[0] + sides[:, 1] * state[1] - sides[:, 2]])


BICYCLE = Model(_dynamics, _residuals, _constraints)
