"""Registers pairs of frames, or of local maps, by ICP, and reduces each pair to one Gaussian factor."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from csmap_jax.alignment.landmarks import Landmarks
from csmap_jax.geometry.icp import Pairing, icp
from csmap_jax.geometry.levels import apart

_REACH = 1.6  # metres to the nearest landmark that may be a match
PARALLEL = 0.9  # cosine between two normals that may match
_LINE_VARIANCE = 1.2  # m^3: a line's variance of 0.35^2 m^2, times the 10 m over which its error persists
_NORMAL_VARIANCE = 0.005  # of a detected line's direction, in square radians
_DAMPING = np.diag([0.5, 0.5, 100.0])
_PAIRS_AT_ONCE = 256


class Matches(NamedTuple):
    """For each pair (a, b), the pose of a in the axes of b."""

    pairs: Int[np.ndarray, "pairs 2"]
    pose: Float[np.ndarray, "pairs 3"]
    information: Float[np.ndarray, "pairs 3 3"]  # none along a straight road
    matched: Float[np.ndarray, "pairs"]  # weighted metres of a's lines that lie on b's
    gap: Float[np.ndarray, "pairs"]  # mean distance between those lines at the start, in metres

    @classmethod
    def concatenate(cls, parts: "list[Matches]") -> "Matches":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def where(self, chosen: np.ndarray) -> "Matches":
        return Matches(*(column[chosen] for column in self))


def match_pairs(
    sources: Landmarks,
    targets: Landmarks,
    pairs: Int[np.ndarray, "pairs 2"],
    start: Float[np.ndarray, "pairs 3"],
    scales: tuple[float, ...],
) -> Matches:
    """Registers each pair from `start`, which must be within about a metre of the answer.

    The landmarks are paired anew for each of the `scales` of the robust loss, which are in metres.
    """
    batches = np.array_split(np.arange(len(pairs)), 1 + len(pairs) // _PAIRS_AT_ONCE)
    return Matches.concatenate([_match(sources, targets, pairs[n], start[n], scales) for n in batches])


def _match(
    sources: Landmarks, targets: Landmarks, pairs: np.ndarray, pose: np.ndarray, scales: tuple[float, ...]
) -> Matches:
    own, gaps = sources.of_owners(pairs[:, 0]), []
    for scale in scales:
        pairing, lever = _pair_up(own.placed(pose), targets, pairs[:, 1], pose)
        step, information = icp(pairing.held, 0 * pose, _DAMPING, scale, steps=3)
        pose = pose + step
        matched = pairing.weight * (np.abs(pairing.residuals(step)) < scale)
        gaps.append((matched * np.abs(pairing.gap)).sum(1) / np.maximum(matched.sum(1), 1e-9))
    information = _without_normal_noise(information, lever, matched) / _LINE_VARIANCE
    return Matches(pairs, pose, information, matched.sum(1), gaps[0])


def _pair_up(
    own: Landmarks, targets: Landmarks, partners: Int[np.ndarray, "pairs"], pose: np.ndarray
) -> tuple[Pairing, np.ndarray]:
    """Pairs each landmark with a parallel one, in rows of equal length. Also returns their levers."""
    nearest = targets.nearest(replace(own, owner=partners[own.owner]), _REACH)
    found = np.flatnonzero(nearest >= 0)
    cosine = (own.normal[found] * targets.normal[nearest[found]].conj()).real
    alike = (np.abs(cosine) > PARALLEL) & ~apart(own.height[found] - targets.height[nearest[found]])
    found, cosine = found[alike], cosine[alike]
    own, other = own[found], targets[nearest[found]]
    normal = own.normal + np.sign(cosine) * other.normal
    normal /= np.abs(normal)
    lever = own.position - (pose[:, :2] @ [1, 1j])[own.owner]
    slot = np.arange(len(found)) - np.searchsorted(own.owner, own.owner)
    table = np.zeros((len(pose), slot.max(initial=0) + 1, 7))
    gap, turn = ((own.position - other.position) * normal.conj()).real, (lever.conj() * normal).imag
    columns = (
        normal.real,
        normal.imag,
        turn,
        gap,
        np.minimum(own.weight, other.weight),
        lever.real,
        lever.imag,
    )
    table[own.owner, slot] = np.column_stack(columns)
    return Pairing(table[..., 3], table[..., :3], table[..., 4]), table[..., 5:]


def _without_normal_noise(
    information: Float[np.ndarray, "pairs 3 3"],
    lever: Float[np.ndarray, "pairs points 2"],
    weight: Float[np.ndarray, "pairs points"],
) -> Float[np.ndarray, "pairs 3 3"]:
    """Noisy directions seem to fix a position along a line: by a share of what point matches would give."""
    points = np.zeros_like(information)
    points[:, 0, 0] = points[:, 1, 1] = weight.sum(1)
    points[:, 2, :2] = points[:, :2, 2] = (weight[:, None] @ lever)[:, 0, ::-1] * [-1, 1]
    points[:, 2, 2] = (weight * np.square(lever).sum(-1)).sum(1)
    root = np.linalg.cholesky(points + 1e-6 * _DAMPING)
    shares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, information).mT))
    return (root @ axes * (shares - _NORMAL_VARIANCE).clip(0)[:, None]) @ (root @ axes).mT
