"""Robust point-to-line ICP, for many small problems at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree


class Pairing(NamedTuple):
    """Points paired with lines. A point lies `gap + jacobian @ state` metres to the side of its line."""

    gap: Float[np.ndarray, "problems points"]
    jacobian: Float[np.ndarray, "problems points unknowns"]
    weight: Float[np.ndarray, "problems points"]  # 0 for padding

    def held(self, state: np.ndarray) -> "Pairing":
        """A `pair_up` for `icp` that keeps this pairing at every state."""
        return self

    def residuals(
        self, state: Float[np.ndarray, "problems unknowns"]
    ) -> Float[np.ndarray, "problems points"]:
        return self.gap + (self.jacobian @ state[..., None])[..., 0]


def icp(
    pair_up: Callable[[np.ndarray], Pairing],
    state: Float[np.ndarray, "problems unknowns"],
    damping: Float[np.ndarray, "unknowns unknowns"],
    scale: float,
    steps: int,
) -> tuple[Float[np.ndarray, "problems unknowns"], Float[np.ndarray, "problems unknowns unknowns"]]:
    """Minimises a Geman-McClure loss of `scale` metres. Returns the states and their information.

    `pair_up` gives the pairing at a state. `damping` holds the directions that straight lines leave free.
    """
    for _ in range(steps):
        pairing = pair_up(state)
        residual = pairing.residuals(state)
        weighted = pairing.jacobian.mT * (pairing.weight / (1 + (residual / scale) ** 2) ** 2)[:, None]
        information = weighted @ pairing.jacobian
        state = state - np.linalg.solve(information + damping, weighted @ residual[..., None])[..., 0]
    return state, information


def shifts_onto(
    points: Float[np.ndarray, "n 2"],
    targets: KDTree,
    normals: Float[np.ndarray, "m 2"],
    starts: Float[np.ndarray, "starts 2"],
    scale: float,
) -> Float[np.ndarray, "starts 2"]:
    """From each start, the shift that puts `points` on the lines through `targets`, which have `normals`."""

    def pair_up(shifts: np.ndarray) -> Pairing:
        distance, nearest = targets.query(points + shifts[:, None])
        gap = ((points - targets.data[nearest]) * normals[nearest]).sum(-1)
        # A point beyond the end of a line is far from its target, however small its gap.
        return Pairing(gap, normals[nearest], np.exp(-0.5 * (distance / (2 * scale)) ** 2))

    return icp(pair_up, starts, 0.5 * np.eye(2), 2 * scale, steps=4)[0]
