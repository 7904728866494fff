"""The movements through a junction that the rules of the road expect, where no sign is known."""

import itertools
from collections.abc import Mapping

import numpy as np
import scipy

from csmap_jax.geometry.neighbours import components
from csmap_jax.geometry.polyline import Chain
from csmap_jax.geometry.vectors import cross, unit
from csmap_jax.lane_graph.curves import Curves, Pose, Poses, connect, offsets, turn_angle, turn_of

Pair = tuple[int, int]  # An entry and an exit.

SAME_ARM = 6.0  # Metres sideways between neighbouring lanes.
_SHARPEST = np.radians(140)  # A sharper turn is a U-turn, which only traffic can show.
_MAX_SHIFT = 4.0  # Metres that a lane may move sideways when it goes straight on.
_TIGHTNESS = (1.0, 0.7, 0.45)  # The arcs that are tried, until one stays on the road.


def first_guesses(entries: Poses, exits: Poses, kerbs: Curves) -> dict[Pair, Chain]:
    """A curve for each pair that can be joined on the road."""
    pairs = itertools.product(range(len(entries)), range(len(exits)))
    return {(a, b): curve for a, b in pairs if (curve := _on_road(entries[a], exits[b], kerbs)) is not None}


def _on_road(entry: Pose, exit: Pose, kerbs: Curves) -> Chain | None:
    chord = unit(exit[:2] - entry[:2])
    if abs(turn_angle(entry, exit)) > _SHARPEST or min(chord @ entry[3:], chord @ exit[3:]) < 0.1:
        return None
    guesses = (connect(entry, exit, tightness) for tightness in _TIGHTNESS)
    return next((guess for guess in guesses if kerbs.free_length(guess) == np.inf), None)


def _arms(poses: Poses, real: np.ndarray) -> list[list[int]]:
    """The lanes that run side by side, each group from right to left."""
    _, aside, cosine = offsets(poses[:, None], poses[None])
    labels = components(
        len(poses), np.argwhere((cosine > 0.85) & (np.abs(aside) < SAME_ARM) & real & real[:, None])
    )
    groups = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels[real])]
    return [sorted(group, key=lambda n: float(cross(poses[group[0], 3:], poses[n, :2]))) for group in groups]


def _shift(entries: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """The sideways distance that one circular arc between two poses does not account for."""
    return np.abs(cross(unit(entries[..., 3:] + exits[..., 3:]), exits[..., :2] - entries[..., :2]))


def lawful_pairs(
    entries: Poses,
    exits: Poses,
    real_entries: np.ndarray,
    real_exits: np.ndarray,
    counts: Mapping[Pair, float],
) -> set[Pair]:
    """Straight on, lanes pair up in line or as the traffic does. A turn joins the lanes on its own side."""
    chosen = set()
    for arriving, leaving in itertools.product(_arms(entries, real_entries), _arms(exits, real_exits)):
        turn = turn_of(turn_angle(entries[arriving[0]], exits[leaving[0]]))
        if turn == "straight":
            shifts = _shift(entries[arriving, None], exits[None, leaving])
            driven = np.array([[counts.get((a, b), 0) for b in leaving] for a in arriving])
            matched = zip(*scipy.optimize.linear_sum_assignment(shifts**2 - _MAX_SHIFT * driven), strict=True)
            chosen |= {(arriving[a], leaving[b]) for a, b in matched if shifts[a, b] < _MAX_SHIFT}
        else:
            side = -1 if turn == "left" else 0
            chosen.add((arriving[side], leaving[side]))
    return chosen


def completed(
    lawful: set[Pair], driven: set[Pair], possible: set[Pair], entries: Poses, exits: Poses
) -> set[Pair]:
    """The lawful pairs and, for each lane that is left without a link, the one that bends least."""

    def bend(pair: Pair) -> float:
        return (
            abs(turn_angle(entries[pair[0]], exits[pair[1]]))
            + float(_shift(entries[pair[0]], exits[pair[1]])) / 10
        )

    chosen = set(lawful)
    for pair in sorted(sorted(possible), key=bend):
        if any(all(pair[end] != other[end] for other in chosen | driven) for end in (0, 1)):
            chosen.add(pair)
    return chosen
