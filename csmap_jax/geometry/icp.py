"""Robust point-to-line ICP, for many small problems at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree


class Pairing(NamedTuple):
    """Points paired with lines. After a step, a point lies `gap + jacobian @ step` metres beside its line."""

    gap: Float[np.ndarray, "problems points"]
    jacobian: Float[np.ndarray, "problems points unknowns"]
    weight: Float[np.ndarray, "problems points"]  # 0 for padding

    def residuals(self, step: Float[np.ndarray, "problems unknowns"]) -> Float[np.ndarray, "problems points"]:
        return self.gap + (self.jacobian @ step[..., None])[..., 0]


def icp(
    pairing: Pairing, damping: Float[np.ndarray, "unknowns unknowns"], scale: float, steps: int
) -> tuple[Float[np.ndarray, "problems unknowns"], Float[np.ndarray, "problems unknowns unknowns"]]:
    """The step that minimises a Geman-McClure loss of `scale` metres, and its information.

    `damping` holds the directions that straight lines leave free.
    """
    step = np.zeros((len(pairing.gap), len(damping)))
    for _ in range(steps):
        residual = pairing.residuals(step)
        weighted = pairing.jacobian.mT * (pairing.weight / (1 + (residual / scale) ** 2) ** 2)[:, None]
        information = weighted @ pairing.jacobian
        step -= np.linalg.solve(information + damping, weighted @ residual[..., None])[..., 0]
    return step, information


def shifts_onto(
    points: Float[np.ndarray, "n 2"],
    targets: KDTree,
    normals: Float[np.ndarray, "m 2"],
    shifts: Float[np.ndarray, "starts 2"],
    scale: float,
) -> Float[np.ndarray, "starts 2"]:
    """Improves each shift until it puts `points` on the lines through `targets`, which have `normals`."""
    for _ in range(4):
        distance, nearest = targets.query(moved := points + shifts[:, None])
        gap = ((moved - targets.data[nearest]) * normals[nearest]).sum(-1)
        # A point beyond the end of a line is far from its target, however small its gap.
        pairing = Pairing(gap, normals[nearest], np.exp(-0.5 * (distance / (2 * scale)) ** 2))
        shifts = shifts + icp(pairing, 0.5 * np.eye(2), 2 * scale, steps=1)[0]
    return shifts
