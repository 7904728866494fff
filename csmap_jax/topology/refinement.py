"""Refines medoids into drivable lines, a batch of clusters at a time."""

import functools
from collections.abc import Sequence

import chex
import jax
import numpy as np
import scipy
from jaxtyping import Array, Float

from csmap_jax.config.lanes import RefinementSettings
from csmap_jax.geometry.polyline import Points, arc_length, length, quadratic_fit, resample, spread
from csmap_jax.geometry.ragged import evenly
from csmap_jax.geometry.vectors import cross
from csmap_jax.topology import ilqr, trajax_backend
from csmap_jax.topology.bicycle import BICYCLE, Cluster, Vehicle, first_guess
from csmap_jax.topology.medoids import Route

SOLVERS = {"csmap": ilqr.solve, "trajax": trajax_backend.solve}
_MEMBERS = 9
_SPEEDS = 0.5, 5.0, 15.0  # The lowest, the preferred and the highest, in m/s.
_MAX_ACCELERATION = 3.0  # m/s^2, and the same for braking.
_BATCH = 4  # Small, because a batch iterates until its slowest problem has converged.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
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


@functools.partial(jax.jit, static_argnames="backend", compiler_options=_QUICK_COMPILE)
def _solve_batch(paths: Array, clusters: Cluster, backend: str) -> tuple[Array, Array]:
    """Compiler options are allowed only on the outermost `jit`, which `solve_clusters` need not be."""
    solution = solve_clusters(paths, clusters, backend)
    return solution.states, solution.status


def refine(problems: Sequence[tuple[Points, Cluster]], backend: str) -> list[tuple[Points, str]]:
    """Each problem's line and the solver's status. Where the solver fails, the line is the first guess."""
    if backend == "none":
        return [(guess, "unrefined") for guess, _ in problems]
    results = []
    for start in range(0, len(problems), _BATCH):
        batch = [problems[min(index, len(problems) - 1)] for index in range(start, start + _BATCH)]
        solved = _solve_batch(*jax.tree.map(lambda *rows: np.array(rows, np.float32), *batch), backend)
        for (guess, _), states, code in zip(problems[start:], *jax.device_get(solved), strict=False):
            path = guess if code == ilqr.Status.FAILED else states[:, :2].astype(float)
            smooth = scipy.interpolate.CubicSpline(np.linspace(0, 1, len(path)), path)(np.linspace(0, 1, 512))
            results.append((resample(smooth, 1.0), ilqr.Status(code).name.lower()))
    return results


def pose_problem(
    route: Route, gates: Float[np.ndarray, "2 4"], settings: RefinementSettings, steps: int = 32
) -> tuple[Points, Cluster]:
    """The smoothed medoid as a first guess, and the problem to solve, with the entry gate as the origin.

    A gate is x, y and the cosine and sine of the heading.
    """
    origin = gates[0, :2]

    def even(points: Points) -> Points:
        return spread(points - origin, steps)

    medoid = pinned(route.medoid, gates)
    path = quadratic_fit(even(medoid), int(np.clip(10 * steps / length(medoid), 5, steps - 1)) | 1)
    # A few members stand for all, spread evenly from the rightmost to the leftmost.
    members = np.array([even(member) for member in route.members])
    leftward = cross(np.gradient(path, axis=0), members - path).sum(axis=1)
    chosen = np.argsort(leftward, kind="stable")[evenly(len(members), _MEMBERS)]
    weights = np.pad(route.confidences[chosen], (0, _MEMBERS - len(chosen)))
    ends = np.column_stack([gates[:, :2] - origin, np.arctan2(gates[:, 3], gates[:, 2])])
    limits = settings.wheelbase, _MARGIN * settings.max_steering, _MAX_ACCELERATION
    vehicle = Vehicle(*limits, *_SPEEDS, settings.control_weight, settings.speed_weight)
    interval = length(path) / (steps - 1) / _SPEEDS[1]
    return path, Cluster(
        members[np.resize(chosen, _MEMBERS)], weights / weights.sum(), ends, interval, vehicle
    )


def pinned(points: Points, ends: Float[np.ndarray, "2 _pose"], easing: float = np.inf) -> Points:
    """The line with exactly these ends. Each shift fades over `easing` metres, or over the whole line."""
    along = arc_length(points)
    fades = np.maximum(1 - np.c_[along, along[-1] - along] / np.clip(along[-1], 1e-9, easing), 0)
    moved = points + fades @ (ends[:, :2] - points[[0, -1]])
    return np.vstack([ends[0, :2], moved[1:-1], ends[1, :2]])


def max_curvature(points: Points) -> float:
    """In 1/m: the largest turning angle at a point, divided by the mean length of its two segments."""
    steps = np.diff(points, axis=0)
    lengths = np.hypot(*steps.T)
    turns = np.arctan2(cross(steps[:-1], steps[1:]), (steps[:-1] * steps[1:]).sum(-1))
    return float(np.max(2 * np.abs(turns) / np.maximum(lengths[:-1] + lengths[1:], 1e-9), initial=0.0))
