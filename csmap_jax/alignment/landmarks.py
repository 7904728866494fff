"""Oriented points on lines, grouped by the frame or the local map that holds them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.spatial import KDTree

from csmap_jax.geometry.ragged import ragged_range

SPACING = 1.5  # metres between the landmarks of a line
_APART = 1e3  # a distance that separates owners, and classes, in a k-d tree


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
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in cls.__match_args__))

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

    def nearest(self, to: "Landmarks", reach: float) -> Int[np.ndarray, "m"]:
        """For each of `to`, the nearest landmark of the same owner and class, or -1 if none is in reach."""
        distance, found = self.tree.query(to._coordinates(), distance_upper_bound=reach)
        return np.where(np.isfinite(distance), found, -1)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self._coordinates(), balanced_tree=False, compact_nodes=False)

    def _coordinates(self) -> Float[np.ndarray, "n 4"]:
        return np.column_stack(
            [self.position.real, self.position.imag, _APART * self.owner, _APART * self.classes]
        )
