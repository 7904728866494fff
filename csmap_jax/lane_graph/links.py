"""Shapes the links by AL-iLQR, the paper's bicycle problem."""

from collections.abc import Iterator, Sequence

import numpy as np

from csmap_jax.config.lanes import RefinementSettings
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.polyline import Points, length
from csmap_jax.geometry.vectors import normals
from csmap_jax.lane_graph.curves import Curves, poses_along, sloping, turn_between
from csmap_jax.lane_graph.movements import Movement
from csmap_jax.lane_graph.network import Edge, as_link
from csmap_jax.records.lanes import with_heights
from csmap_jax.topology.bicycle import Cluster
from csmap_jax.topology.refinement import pinned, pose_problem, refine

_WIDEST = 6.0  # Metres to either side of the first guess in which a link may lie.
_CLEARANCE = 1.0  # Metres that a link keeps from road boundaries.
_DETOUR = 1.3  # The most that a link may be longer than its first guess.
_STEEPEST = 0.08  # The grade of a link, beyond which its ends are on different levels.


def shape_links(movements: Sequence[Movement], kerbs: Curves, settings: RefinementSettings) -> Iterator[Edge]:
    """The movements' links, each exactly from its entry to its exit.

    A link follows its tracks, or its first guess if it has none, within the vehicle's limits (Eq. 18) and
    clear of the `kerbs`. The first guess is kept where the solver finds nothing on the road. A movement that
    nobody drove, and that the vehicle can make only by a detour, gets no link.
    """
    problems = [_problem(movement, kerbs, settings) for movement in movements]
    solved = zip(movements, problems, refine(problems, settings.backend), strict=True)
    for (ends, route, support, own, junction), (guess, _), (path, status) in solved:
        first, best = (sloping(pinned(xy + ends[0, :2], ends), *ends) for xy in (guess, path))
        detour, turn = length(best) > _DETOUR * length(first), turn_between(*ends)
        if detour or kerbs.free_length(best) < kerbs.free_length(first) - 1:
            best, status = first, "failed"
        if (support or not detour) and not apart(ends[1, 2] - ends[0, 2], length(best), _STEEPEST):
            kind = turn if junction or turn != "straight" else None
            yield Edge(as_link(best), kind, float(route.confidences.mean()), support, status, own=own)


def _problem(movement: Movement, kerbs: Curves, settings: RefinementSettings) -> tuple[Points, Cluster]:
    """The problem of a link, with the room that the kerbs leave to each side of its first guess."""
    ends = movement.ends
    path, cluster = pose_problem(movement.route, ends[:, [0, 1, 3, 4]], settings)
    poses = poses_along(with_heights(path + ends[0, :2], np.linspace(ends[0, 2], ends[1, 2], len(path))))
    free, left = np.minimum(kerbs.beside(poses, _WIDEST, 0.5).distance, _WIDEST), normals(poses[:, 3:])
    # The ends are fixed, so the clearance grows from them. A narrow gap gets half its width.
    needed, steps = np.minimum(_CLEARANCE, free.sum(axis=1) / 2 - 0.05), np.arange(len(path))
    needed *= np.minimum(np.minimum(steps, steps[::-1]) / 5, 1)
    sides = np.stack([left, -left], axis=1)
    limits = (sides * path[:, None]).sum(axis=-1) + free - needed[:, None]
    return path, cluster._replace(corridor=np.dstack([sides, limits]))
