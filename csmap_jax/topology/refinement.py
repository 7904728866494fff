"""Refines medoids into drivable lines, a batch of clusters at a time."""

import functools
from collections.abc import Sequence
from typing import Any

import chex
import jax
import numpy as np
import scipy
from jaxtyping import Array, Float

from csmap_jax.config.lanes import RefinementSettings
from csmap_jax.geometry.polyline import Points, arc_length, interpolate, length, resample
from csmap_jax.geometry.ragged import evenly
from csmap_jax.geometry.vectors import cross
from csmap_jax.runtime import traced_once
from csmap_jax.topology import ilqr, trajax_backend
from csmap_jax.topology.bicycle import BICYCLE, Cluster, Vehicle, first_guess
from csmap_jax.topology.routes import Route

SOLVERS = {"csmap": ilqr.solve, "trajax": trajax_backend.solve}
_BATCH = 4  # Small, because a batch iterates until its slowest problem has converged.
_MARGIN = 0.96  # The share of the steering limit that is used. Resampling and `pinned` add curvature.


@functools.partial(jax.jit, static_argnames="backend")
def solve_clusters(
    paths: Float[Array, "clusters steps 2"], clusters: Cluster, backend: str = "csmap"
) -> ilqr.Solution:
    """Solves Eq. 18 for a batch of clusters. A problem that fails does not affect the others.

    Args:
        paths: A smooth first guess of each centerline, in metres.
        clusters: The problems, with a leading batch axis on every leaf. With the "csmap" backend, the
            solution is differentiable in all of them: tracks, weights, end poses and vehicle limits.
        backend: "csmap" or "trajax".
    """
    chex.assert_tree_shape_prefix(clusters, paths.shape[:1])
    chex.assert_shape(clusters.members, (*clusters.weights.shape, *paths.shape[1:]))

    def solve(path: Array, cluster: Cluster) -> ilqr.Solution:
        return SOLVERS[backend](BICYCLE, cluster, *first_guess(path, cluster))

    return jax.vmap(solve)(paths, clusters)


@traced_once
def _solve_batch(*leaves: Array, structure: Any, backend: str) -> tuple[Array, Array]:
    solution = solve_clusters(*jax.tree.unflatten(structure, leaves), backend)
    return solution.states, solution.status


def refine_routes(
    routes: Sequence[Route], gates: Float[np.ndarray, "routes 2 4"], settings: RefinementSettings
) -> list[tuple[Points, str]]:
    """For each route, a line that runs exactly from its entry gate to its exit gate, and the solver's status.

    A gate is x, y and the cosine and sine of the heading.
    """
    problems = [pose_problem(route, ends, settings) for route, ends in zip(routes, gates, strict=True)]
    results = []
    for start in range(0, len(routes), _BATCH):
        batch = [problems[min(index, len(routes) - 1)] for index in range(start, start + _BATCH)]
        leaves, structure = jax.tree.flatten(jax.tree.map(lambda *rows: np.array(rows, np.float32), *batch))
        solved = jax.device_get(_solve_batch(*leaves, structure=structure, backend=settings.backend))
        for ends, (guess, _), states, code in zip(gates[start:], batch, *solved, strict=False):
            path = guess if code == ilqr.Status.FAILED else states[:, :2].astype(float)
            results.append((_spline(pinned(path + ends[0, :2], ends)), ilqr.Status(code).name.lower()))
    return results


def pose_problem(
    route: Route, gates: Float[np.ndarray, "2 4"], settings: RefinementSettings
) -> tuple[Points, Cluster]:
    """The smoothed medoid as a first guess, and the problem to solve, with the entry gate as the origin."""
    origin = gates[0, :2]

    def even(points: Points) -> Points:
        return interpolate(points - origin, np.linspace(0, length(points), settings.steps))

    medoid = pinned(route.medoid, gates)
    window = int(np.clip(10 * settings.steps / length(medoid), 5, settings.steps - 1)) | 1
    path = scipy.signal.savgol_filter(even(medoid), window, 2, axis=0)
    chosen = evenly(len(route.members), settings.members)
    weights = np.pad(route.confidences[chosen], (0, settings.members - len(chosen)))
    members = np.array([even(route.members[index]) for index in np.resize(chosen, settings.members)])
    ends = np.column_stack([gates[:, :2] - origin, np.arctan2(gates[:, 3], gates[:, 2])])
    vehicle = Vehicle(*(getattr(settings, name) for name in Vehicle._fields))
    vehicle = vehicle._replace(max_steering=_MARGIN * settings.max_steering)
    interval = length(path) / (settings.steps - 1) / settings.speed
    return path, Cluster(members, weights / weights.sum(), ends, interval, vehicle)


def pinned(points: Points, gates: Float[np.ndarray, "2 _pose"]) -> Points:
    """The line with its ends moved onto the gates, and the shift spread over its whole length."""
    along = arc_length(points)[:, None]
    share = along / along[-1]
    return points + (1 - share) * (gates[0, :2] - points[0]) + share * (gates[1, :2] - points[-1])


def max_curvature(points: Points) -> float:
    """In 1/m: the largest turning angle at a point, divided by the mean length of its two segments."""
    steps = np.diff(points, axis=0)
    lengths = np.hypot(*steps.T)
    turns = np.arctan2(cross(steps[:-1], steps[1:]), (steps[:-1] * steps[1:]).sum(-1))
    return float(np.max(2 * np.abs(turns) / np.maximum(lengths[:-1] + lengths[1:], 1e-9), initial=0.0))


def _spline(points: Points) -> Points:
    smooth = scipy.interpolate.CubicSpline(np.linspace(0, 1, len(points)), points)(
        np.linspace(0, 1, 16 * len(points))
    )
    return resample(smooth, 1.0)
