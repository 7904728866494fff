"""Oriented points on lines, grouped by the frame or the local map that holds them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry.ragged import group_means, ragged_range, stacked

SPACING = 1.5  # metres between the landmarks of a line
PARALLEL = 0.9  # cosine between two normals that may match
_APART = 1e3  # a distance that separates owners, and classes, in a k-d tree
_LINE_WIDTH = 0.5  # standard deviation of detections about their line, in metres
_SURE, _LEAST = 0.3, 0.12  # the mean weight of a metre of line that is surely there; a landmark's least


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Sorted by owner, and each in its owner's axes. Planar vectors are complex numbers."""

    owner: Int[np.ndarray, "n"]
    classes: Int[np.ndarray, "n"]
    position: Complex[np.ndarray, "n"]
    normal: Complex[np.ndarray, "n"]  # of unit length; its sign means nothing
    weight: Float[np.ndarray, "n"]  # metres of line, times the trust in them
    height: Float[np.ndarray, "n"]  # NaN where not stated
    solid: Float[np.ndarray, "n"]  # from -1 for dashed paint to 1 for solid paint; 0 if unknown

    @classmethod
    def concatenate(cls, parts: Sequence["Landmarks"]) -> "Landmarks":
        return cls(*stacked([getattr(part, name) for name in cls.__match_args__] for part in parts))

    def __getitem__(self, rows: Any) -> "Landmarks":
        return Landmarks(*(getattr(self, name)[rows] for name in self.__match_args__))

    def of_owners(self, owners: Int[np.ndarray, "m"]) -> "Landmarks":
        """The landmarks of each of `owners` in turn. Their `owner` becomes the index into `owners`."""
        first, end = np.searchsorted(self.owner, [owners, owners + 1])
        index, rank = ragged_range(end - first)
        return replace(self[first[index] + rank], owner=index)

    def placed(self, poses: Float[np.ndarray, "owners 3"]) -> "Landmarks":
        """The same landmarks in the axes in which their owners have these poses."""
        turn, origin = np.exp(1j * poses[:, 2])[self.owner], (poses[:, :2] @ [1, 1j])[self.owner]
        return replace(self, position=self.position * turn + origin, normal=self.normal * turn)

    def parallel_to(self, own: "Landmarks", reach: float) -> tuple[Int[np.ndarray, "m"], "Landmarks"]:
        """The rows of `own` whose nearest landmark of the same owner and class is parallel, and those."""
        distance, nearest = self.tree.query(own.coordinates(), distance_upper_bound=reach)
        found = np.flatnonzero(np.isfinite(distance))
        found = found[np.abs((own.normal[found] * self.normal[nearest[found]].conj()).real) > PARALLEL]
        return found, self[nearest[found]]

    def coordinates(self) -> Float[np.ndarray, "n 3"]:
        return np.c_[self.position.real, self.position.imag, _APART * (4096.0 * self.owner + self.classes)]

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.coordinates(), balanced_tree=False, compact_nodes=False)


def fused(points: Landmarks) -> Landmarks:
    """Each owner's lines, once: cell means, moved onto the ridges of their lines and averaged again."""
    lines = _averaged(_onto_ridges(_averaged(points, 1.0)), SPACING)
    weight = np.minimum(lines.weight / _SURE, SPACING)
    return replace(lines, weight=weight)[weight > _LEAST]


def _averaged(points: Landmarks, cell: float) -> Landmarks:
    """One weighted mean for each owner, class and cell."""
    cells = (points.position + 0.37 + 0.37j) / cell
    x, y = (np.floor(axis).astype(np.int64) % 2**12 for axis in (cells.real, cells.imag))
    keys = (points.owner << 36) + (points.classes.astype(np.int64) << 24) + (x << 12) + y
    keys, group = np.unique(keys, return_inverse=True)
    # Doubling the angle removes the normals' signs.
    planar = np.c_[points.position, points.normal**2].view(float)
    x, y, cos, sin, *others = group_means(group, np.c_[planar, points.height, points.solid], points.weight).T
    normal, weight = np.sign(np.sqrt(cos + 1j * sin)), np.bincount(group, points.weight) * np.hypot(cos, sin)
    return Landmarks(keys >> 36, (keys >> 24) % 2**12, x + 1j * y, normal, weight, *others)


def _onto_ridges(points: Landmarks) -> Landmarks:
    """Mean shift along each point's normal, among the parallel points around it."""
    first, second = points.tree.query_pairs(SPACING, output_type="ndarray").T
    own, shift = np.arange(len(points.weight)), np.zeros(len(points.weight))
    this, other = np.r_[first, second, own], np.r_[second, first, own]
    across = ((points.position[other] - points.position[this]) * points.normal[this].conj()).real
    pull = points.weight[other] * np.abs((points.normal[other] * points.normal[this].conj()).real) ** 8
    for _ in range(2):
        shift = group_means(this, across, pull * np.exp(-0.5 * ((across - shift[this]) / _LINE_WIDTH) ** 2))
    return replace(points, position=points.position + shift * points.normal)
