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
    """Each owner's lines, once: a weighted mean for each class and cell."""
    cells = (points.position + 0.37 + 0.37j) / SPACING
    x, y = (np.floor(axis).astype(np.int64) % 2**12 for axis in (cells.real, cells.imag))
    keys = (points.owner << 36) + (points.classes.astype(np.int64) << 24) + (x << 12) + y
    keys, group = np.unique(keys, return_inverse=True)
    doubled = points.normal**2  # Doubling the angle removes the normals' signs.
    columns = (
        points.position.real,
        points.position.imag,
        doubled.real,
        doubled.imag,
        points.height,
        points.solid,
    )
    x, y, cos, sin, height, solid = (group_means(group, column, points.weight) for column in columns)
    weight = np.minimum(np.bincount(group, points.weight) * np.hypot(cos, sin) / _SURE, SPACING)
    normal, owner, classes = np.sign(np.sqrt(cos + 1j * sin)), keys >> 36, (keys >> 24) % 2**12
    return Landmarks(owner, classes, x + 1j * y, normal, weight, height, solid)[weight > _LEAST]
