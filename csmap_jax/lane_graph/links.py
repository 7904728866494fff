"""Shapes the links by AL-iLQR, the paper's bicycle problem, and joins them to their lanes."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from csmap_jax.config.lanes import RefinementSettings
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.polyline import Chain, Points, length
from csmap_jax.lane_graph.curves import (
    Curves,
    normals,
    poses_along,
    sloping,
    turn_angle,
    turn_of,
    with_heights,
)
from csmap_jax.lane_graph.movements import Movement
from csmap_jax.lane_graph.network import Edge
from csmap_jax.topology.bicycle import Cluster
from csmap_jax.topology.refinement import pinned, pose_problem, refine

_WIDEST = 6.0  # Metres to either side of the first guess in which a link may lie.
_CLEARANCE = 1.0  # Metres that a link keeps from road boundaries.
_DETOUR = 1.3  # The most that a link may be longer than its first guess.
_STEEPEST = 0.08  # The grade of a link, beyond which its ends are on different levels.
_REMNANT = 5  # Metres. The end of a lane beyond its last link is dropped if it is no longer.


def shape_links(
    movements: Sequence[Movement], kerbs: Curves, settings: RefinementSettings
) -> list[Edge | None]:
    """Each movement's link, exactly from its entry to its exit.

    A link follows its tracks, or its first guess if it has none, within the vehicle's limits (Eq. 18) and
    clear of the `kerbs`. The first guess is kept where the solver finds nothing on the road. A movement that
    nobody drove, and that the vehicle can make only by a detour, gets None.
    """
    ports = [np.stack([movement.entry.pose, movement.exit.pose]) for movement in movements]
    problems = [
        _problem(movement, ends, kerbs, settings) for movement, ends in zip(movements, ports, strict=True)
    ]
    solved = (
        refine(problems, settings.backend)
        if settings.backend != "none"
        else [(p, "unrefined") for p, _ in problems]
    )
    links: list[Edge | None] = []
    for movement, ends, (guess, _), (path, status) in zip(movements, ports, problems, solved, strict=True):
        first, best = (sloping(pinned(xy + ends[0, :2], ends), *ends) for xy in (guess, path))
        detour = length(best) > _DETOUR * length(first)
        if detour or kerbs.free_length(best) < kerbs.free_length(first) - 1:
            best, status = first, "failed"
        turn = turn_of(turn_angle(*ends))
        quality = float(movement.route.confidences.mean())
        link = Edge(
            best,
            turn if movement.junction or turn != "straight" else None,
            quality,
            movement.support,
            status,
            own=movement.own,
        )
        leaps = apart(ends[1, 2] - ends[0, 2], length(best), _STEEPEST)
        links.append(None if leaps or (detour and not movement.support) else link)
    return links


def _problem(
    movement: Movement, ends: np.ndarray, kerbs: Curves, settings: RefinementSettings
) -> tuple[Points, Cluster]:
    """The problem of a link, with the room that the kerbs leave to each side of its first guess."""
    path, cluster = pose_problem(movement.route, ends[:, [0, 1, 3, 4]], settings)
    poses = poses_along(with_heights(path + ends[0, :2], np.linspace(ends[0, 2], ends[1, 2], len(path))))
    free, left = np.minimum(kerbs.beside(poses, _WIDEST, 0.5).distance, _WIDEST), normals(poses[:, 3:])
    # The ends are fixed, so the clearance grows from them. A narrow gap gets half its width.
    needed, steps = np.minimum(_CLEARANCE, free.sum(axis=1) / 2 - 0.05), np.arange(len(path))
    needed *= np.minimum(np.minimum(steps, steps[::-1]) / 5, 1)
    sides = np.stack([left, -left], axis=1)
    limits = (sides * path[:, None]).sum(axis=-1) + free - needed[:, None]
    return path, cluster._replace(corridor=np.dstack([sides, limits]))


def joined(lanes: Sequence[Chain], movements: Sequence[Movement], links: Sequence[Edge | None]) -> list[Edge]:
    """The links, and the lanes cut wherever a link begins or ends."""
    leaving, joining = defaultdict(set), defaultdict(set)
    for movement, link in zip(movements, links, strict=True):
        if link is not None:
            leaving[movement.entry.lane].add(movement.entry.point)
            joining[movement.exit.lane].add(movement.exit.point)
    edges = []
    for number, lane in enumerate(lanes):
        cuts, end = leaving[number] | joining[number], len(lane) - 1
        first = min(cuts) if cuts and min(cuts) <= _REMNANT and min(cuts) not in leaving[number] else 0
        last = max(cuts) if cuts and max(cuts) >= end - _REMNANT and max(cuts) not in joining[number] else end
        edges += Edge(lane[first : last + 1, :3]).cut(cut - first for cut in cuts)
    return edges + [link for link in links if link is not None]
