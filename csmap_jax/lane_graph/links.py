"""Shapes a junction's links by AL-iLQR: the paper's bicycle problem, kept between the road boundaries."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from csmap_jax.config.lanes import RefinementSettings
from csmap_jax.geometry.polyline import Points, length, resample, tangents
from csmap_jax.lane_graph.curves import Curves, normals
from csmap_jax.lane_graph.movements import Movement
from csmap_jax.runtime import traced_once
from csmap_jax.topology import ilqr
from csmap_jax.topology.bicycle import BICYCLE, Cluster, first_guess
from csmap_jax.topology.refinement import pinned, pose_problem

_STEPS, _MEMBERS, _BATCH = 24, 8, 4  # A link is much shorter than a route of `csmap lanes`.
_WIDEST = 6.0  # Metres to either side of the first guess in which a link may lie.
_DETOUR = 1.3  # The most that a link may be longer than its first guess.


class Corridor(NamedTuple):
    """A link's problem, with the sideways room at each point of its first guess."""

    cluster: Cluster
    path: Float[Array, "steps 2"]
    normals: Float[Array, "steps 2"]
    room: Float[Array, "steps 2"]  # Metres to the left and right. Negative where the guess must move away.


def _constraints(state: Array, control: Array, step: Array, corridor: Corridor) -> Array:
    offset = (state[:2] - corridor.path[step]) @ corridor.normals[step]
    on_road = jnp.stack([offset, -offset]) - corridor.room[step]
    return jnp.concatenate([BICYCLE.constraints(state, control, step, corridor.cluster), on_road])


_ON_ROAD = ilqr.Model(
    lambda state, control, step, corridor: BICYCLE.dynamics(state, control, step, corridor.cluster),
    lambda state, control, step, corridor: BICYCLE.residuals(state, control, step, corridor.cluster),
    _constraints,
)


@traced_once
def _solve_batch(*leaves: Array, structure: Any) -> tuple[Array, Array]:
    def solve(corridor: Corridor) -> tuple[Array, Array]:
        solution = ilqr.solve(_ON_ROAD, corridor, *first_guess(corridor.path, corridor.cluster))
        return solution.states, solution.status

    return jax.vmap(solve)(jax.tree.unflatten(structure, leaves))


def shape_links(
    movements: Sequence[Movement], kerbs: Curves, clearance: float, settings: RefinementSettings
) -> list[Points | None]:
    """Each movement's centerline, exactly from its entry to its exit, with a point about every metre.

    A link follows its tracks, or its first guess if it has none, within the vehicle's limits (Eq. 18) and
    `clearance` metres from the `kerbs`. The first guess is kept where the solver finds nothing on the road.
    A movement that nobody drove, and that the vehicle can make only by a detour, gets None.
    """
    gates = [np.stack([movement.entry.pose, movement.exit.pose]) for movement in movements]
    links = [pinned(movement.route.medoid, ends) for movement, ends in zip(movements, gates, strict=True)]
    small, too_tight = replace(settings, steps=_STEPS, members=_MEMBERS), set()
    for start in range(0, len(movements) if settings.backend != "none" else 0, _BATCH):
        numbers = np.minimum(np.arange(start, start + _BATCH), len(movements) - 1)
        problems = [_corridor(movements[n], gates[n], kerbs, clearance, small) for n in numbers]
        leaves, structure = jax.tree.flatten(jax.tree.map(lambda *x: np.array(x, np.float32), *problems))
        solved = jax.device_get(_solve_batch(*leaves, structure=structure))
        for number, states, status in zip(numbers, *solved, strict=True):
            if status == ilqr.Status.FAILED:
                continue
            path = pinned(states[:, :2].astype(float) + gates[number][0, :2], gates[number])
            if length(path) > _DETOUR * length(links[number]):
                too_tight |= set() if movements[number].route.support else {number}
            elif kerbs.free_length(path) >= kerbs.free_length(links[number]) - 1:
                links[number] = path
    return [
        None if number in too_tight else resample(np.vstack([ends[0, :2], link[1:-1], ends[1, :2]]), 1.0)
        for number, (link, ends) in enumerate(zip(links, gates, strict=True))
    ]


def _corridor(
    movement: Movement, gates: np.ndarray, kerbs: Curves, clearance: float, settings: RefinementSettings
) -> Corridor:
    path, cluster = pose_problem(movement.route, gates, settings)
    headings = tangents(path)
    free = np.minimum(kerbs.beside(path + gates[0, :2], headings, _WIDEST, 0.5).distance, _WIDEST)
    # The ends are fixed, so the clearance grows from them. A narrow gap gets half its width.
    needed = np.minimum(clearance, free.sum(axis=1) / 2 - 0.05)
    needed *= np.minimum(np.minimum(np.arange(_STEPS), np.arange(_STEPS)[::-1]) / 4, 1)
    return Corridor(cluster, path, normals(headings), free - needed[:, None])  # type: ignore[arg-type]
