"""Registers a stretch of the base map onto new lines. A rigid shift keeps the survey's shape."""

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from csmap_jax.update.stations import SPACING, Stations

SCATTER = 0.7  # metres by which a new line strays from the true one
_SEEDS = 6  # stations whose nearest new line suggests a shift
_SIDEWAYS = np.array([-0.8, -0.5, 0.5, 0.8])  # further starts, as shares of the greatest shift
_ICP_STEPS = 4
_DAMPING = 0.5  # holds the direction that a straight line leaves free
_SMOOTHING = 2.0  # stations
_RIGID = 0.6  # metres of residual that the detector's error accounts for


class Targets:
    """The stations of new lines that a stretch may have moved onto."""

    def __init__(self, new: Stations, chosen: Int[np.ndarray, "n"]):
        self.chosen, self.tree = chosen, KDTree(new.xy[chosen])
        self.xy, self.normals = new.xy, new.tangents[:, ::-1] * np.array([-1, 1])

    def match(
        self, xy: Float[np.ndarray, "*batch 2"]
    ) -> tuple[Int[np.ndarray, "*batch"], Float[np.ndarray, "*batch 2"], Float[np.ndarray, "*batch"]]:
        """For each point: the nearest station, the sideways step onto its line, and a weight from 0 to 1."""
        distance, nearest = self.tree.query(xy)
        nearest = self.chosen[nearest]
        side = (self.normals[nearest] * (self.xy[nearest] - xy)).sum(axis=-1)
        squared = np.maximum(side**2, distance**2 - (SPACING / 2) ** 2)
        return nearest, side[..., None] * self.normals[nearest], np.exp(-squared / (2 * SCATTER**2))

    def likely_shifts(
        self, xy: Float[np.ndarray, "n 2"], tangents: Float[np.ndarray, "n 2"], max_shift: float
    ) -> Float[np.ndarray, "_k 2"]:
        """Translations of a stretch's stations, by robust point-to-line ICP from several starts."""
        seeds = xy[np.linspace(0, len(xy) - 1, _SEEDS).astype(int)]
        normal = tangents[len(xy) // 2, ::-1] * np.array([-1, 1])
        shifts = np.concatenate([self.match(seeds)[1], np.outer(max_shift * _SIDEWAYS, normal)])
        for _ in range(_ICP_STEPS):
            nearest, step, weight = self.match(xy[None] + shifts[:, None])
            normals = self.normals[nearest]
            hessian = np.einsum("kn,kni,knj->kij", weight, normals, normals) + _DAMPING * np.eye(2)
            shifts += np.linalg.solve(hessian, np.einsum("kn,kni->ki", weight, step)[..., None])[..., 0]
        return shifts


def residual_bend(step: Float[np.ndarray, "n 2"], weight: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n 2"]:
    """The smoothed `step`s that remain after a rigid shift. Zero if the detector's error explains them."""
    trust = np.sqrt(weight)[:, None]
    total, share = (gaussian_filter1d(values, _SMOOTHING, axis=0) for values in (step * trust, trust))
    bend = total / (share + 0.05)
    return bend * (np.hypot(*bend.T).max() > _RIGID)
