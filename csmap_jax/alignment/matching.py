"""Registers pairs of frames, or of local maps, by ICP, and reduces each pair to one Gaussian factor."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.alignment.landmarks import Landmarks
from csmap_jax.geometry.icp import Pairing, icp
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.ragged import stacked

_REACH = 1.6  # metres to the nearest landmark that may be a match
_LINE_VARIANCE = 1.2  # m^3: a line's variance of 0.35^2 m^2, times the 10 m over which its error persists
_NORMAL_VARIANCE = 0.0025  # of a detected line's direction, in square radians
_DAMPING = np.diag([0.5, 0.5, 100.0])
PAIRS_AT_ONCE = 256


class Matches(NamedTuple):
    """For each pair (a, b), the pose of a in the axes of b."""

    pairs: Int[np.ndarray, "pairs 2"]
    pose: Float[np.ndarray, "pairs 3"]
    information: Float[np.ndarray, "pairs 3 3"]  # none along a straight road
    matched: Float[np.ndarray, "pairs"]  # weighted metres of a's lines that lie on b's
    gap: Float[np.ndarray, "pairs"]  # the sum of their distances at the start, with the same weights

    def where(self, chosen: np.ndarray) -> "Matches":
        return Matches(*(column[chosen] for column in self))


def match_pairs(
    sources: Landmarks, targets: Landmarks, pairs: Int[np.ndarray, "pairs 2"], start: np.ndarray, scale: float
) -> Matches:
    """Registers each pair from a `start` near the answer, with a robust loss of `scale` metres."""
    batches = np.array_split(np.arange(len(pairs)), 1 + len(pairs) // PAIRS_AT_ONCE)
    return Matches(*stacked(_match(sources, targets, pairs[n], start[n], scale) for n in batches))


def _match(
    sources: Landmarks, targets: Landmarks, pairs: np.ndarray, pose: np.ndarray, scale: float
) -> Matches:
    own = sources.of_owners(pairs[:, 0]).placed(pose)
    rows, other = targets.parallel_to(replace(own, owner=pairs[own.owner, 1]), _REACH)
    own = own[rows]
    normal = np.sign(own.normal + np.sign((own.normal * other.normal.conj()).real) * other.normal)
    turn = (own.position - (pose[:, :2] @ [1, 1j])[own.owner]).conj() * normal
    slot = np.arange(len(rows)) - np.searchsorted(own.owner, own.owner)

    def padded(*columns: np.ndarray) -> Float[np.ndarray, "pairs points _columns"]:
        table = np.zeros((len(pose), slot.max(initial=0) + 1, len(columns)))
        table[own.owner, slot] = np.column_stack(columns)
        return table

    gap = padded(((own.position - other.position) / normal).real)[..., 0]
    weight = padded(np.minimum(own.weight, other.weight) * ~apart(own.height - other.height))[..., 0]
    pairing = Pairing(gap, padded(normal.real, normal.imag, turn.imag), weight)
    step, information = icp(pairing, _DAMPING, scale, steps=4)
    matched, along = (
        weight * (np.abs(pairing.residuals(step)) < scale),
        padded(-normal.imag, normal.real, turn.real),
    )
    # Noisy directions seem to fix a position along a line, so that much information is taken away.
    values, axes = np.linalg.eigh(information - _NORMAL_VARIANCE * (along.mT * matched[:, None]) @ along)
    information = (axes * values.clip(0)[:, None]) @ axes.mT / _LINE_VARIANCE
    return Matches(pairs, pose + step, information, matched.sum(1), (matched * np.abs(gap)).sum(1))
