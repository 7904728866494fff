"""Chooses which lane leads to which in a junction: by the traffic, and otherwise by the rules of the road."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from csmap_jax.geometry.polyline import Points, interpolate, length, tangents
from csmap_jax.geometry.ragged import evenly
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.lane_graph.curves import Curves, Pose, components, connect, turn_angle, turn_of
from csmap_jax.lane_graph.junctions import Junction, Port
from csmap_jax.topology.cleaning import Stretch
from csmap_jax.topology.routes import Route

_SHARPEST = np.radians(140)  # A sharper turn is a U-turn, which only traffic can show.
_SAME_ARM = 6.0  # Metres sideways between neighbouring lanes.
_MAX_SHIFT = 4.0  # Metres that a lane may move sideways when it goes straight on.
_TIGHTNESS = (1.0, 0.7, 0.45)  # The arcs that are tried, until one stays on the road.
_IN_LANE = 1.9  # Metres from a port within which a track passes it.
_MOST_COMPARED = 64  # Passages of one link.
_SAME_ROUTE = 3.0  # Mean metres from their medoid within which passages shape the link.


class Movement(NamedTuple):
    entry: Port
    exit: Port
    route: Route  # With a support of 0, its only member is a first guess.


def find_movements(junction: Junction, traffic: Sequence[Stretch], kerbs: Curves) -> list[Movement]:
    """The junction's links. `traffic` is the stretches that touch it."""
    entries, exits = ([port.pose for port in ports] for ports in (junction.entries, junction.exits))
    routes = _driven(entries, exits, traffic)
    guesses = {
        (a, b): guess
        for a, b in itertools.product(range(len(entries)), range(len(exits)))
        if (guess := _on_road(entries[a], exits[b], kerbs)) is not None
    }
    for pair in _by_rule(entries, exits, set(guesses), set(routes)):
        routes.setdefault(pair, Route(guesses[pair], [guesses[pair]], np.ones(1), 0))
    return [Movement(junction.entries[a], junction.exits[b], routes[a, b]) for a, b in sorted(routes)]


def _driven(
    entries: list[Pose], exits: list[Pose], traffic: Sequence[Stretch]
) -> dict[tuple[int, int], Route]:
    passages: dict[tuple[int, int], list[Points]] = {}
    for stretch in traffic:
        first, last = _passed(entries, stretch.xy), _passed(exits, stretch.xy)
        if first and last and last[1] > first[1] + 3:
            passages.setdefault((first[0], last[0]), []).append(stretch.xy[first[1] : last[1] + 1])
    return {pair: _cluster(members) for pair, members in passages.items()}


def _cluster(passages: Sequence[Points]) -> Route:
    """The medoid of passages between two ports, and those near it.

    They begin and end together, so points at equal shares of their lengths correspond without CDTW.
    """
    some = [passages[n] for n in evenly(len(passages), _MOST_COMPARED)]
    curves = np.array([interpolate(xy, np.linspace(0, length(xy), 16)) for xy in some])
    distances = np.linalg.norm(curves[:, None] - curves[None], axis=-1).mean(axis=-1)
    medoid = distances.sum(axis=1).argmin()
    members = [xy for xy, distance in zip(some, distances[medoid], strict=True) if distance < _SAME_ROUTE]
    return Route(some[medoid], members, np.ones(len(members)), len(passages))


def _passed(ports: list[Pose], xy: Points) -> tuple[int, int] | None:
    """The port that a track passes most closely, and the track's point there."""
    poses = np.reshape(ports, (-1, 1, 4))
    distances = np.linalg.norm(poses[..., :2] - xy, axis=-1)
    distances[(poses[..., 2:] * tangents(xy)).sum(axis=-1) < 0.8] = np.inf
    return divmod(int(distances.argmin()), len(xy)) if distances.min(initial=np.inf) < _IN_LANE else None


def _on_road(entry: Pose, exit: Pose, kerbs: Curves) -> Points | None:
    chord = unit(exit[:2] - entry[:2])
    if abs(turn_angle(entry, exit)) > _SHARPEST or min(chord @ entry[2:], chord @ exit[2:]) < 0.1:
        return None
    guesses = (connect(entry, exit, tightness) for tightness in _TIGHTNESS)
    return next((guess for guess in guesses if kerbs.free_length(guess) == np.inf), None)


def _arms(poses: list[Pose]) -> list[list[int]]:
    """The lanes that run side by side, each group from right to left."""
    pairs = [
        (a, b)
        for (a, one), (b, other) in itertools.combinations(enumerate(poses), 2)
        if one[2:] @ other[2:] > 0.85 and _shift(one, other) < _SAME_ARM
    ]
    labels = components(len(poses), pairs)
    groups = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    return [sorted(group, key=lambda n: float(cross(poses[group[0]][2:], poses[n][:2]))) for group in groups]


def _shift(one: Pose, other: Pose) -> float:
    """The sideways distance that one circular arc between two poses does not account for."""
    return float(abs(cross(unit(one[2:] + other[2:]), other[:2] - one[:2])))


def _by_rule(
    entries: list[Pose], exits: list[Pose], possible: set[tuple[int, int]], driven: set[tuple[int, int]]
) -> set[tuple[int, int]]:
    """Straight on, lanes pair up in line. A turn joins the lanes on its own side of both arms.

    A lane that is then left without a link gets the one that bends least.
    """
    chosen = set()
    for arriving, leaving in itertools.product(_arms(entries), _arms(exits)):
        turn = turn_of(turn_angle(entries[arriving[0]], exits[leaving[0]]))
        if turn == "straight":
            shifts = np.array([[_shift(entries[a], exits[b]) for b in leaving] for a in arriving])
            matched = zip(*scipy.optimize.linear_sum_assignment(shifts**2), strict=True)
            chosen |= {(arriving[a], leaving[b]) for a, b in matched if shifts[a, b] < _MAX_SHIFT}
        else:
            side = -1 if turn == "left" else 0
            chosen.add((arriving[side], leaving[side]))
    chosen &= possible

    def bend(pair: tuple[int, int]) -> float:
        return (
            abs(turn_angle(entries[pair[0]], exits[pair[1]])) + _shift(entries[pair[0]], exits[pair[1]]) / 10
        )

    for pair in sorted(sorted(possible), key=bend):
        if any(all(pair[end] != other[end] for other in chosen | driven) for end in (0, 1)):
            chosen.add(pair)
    return chosen
