"""The model of a detector that fusion, alignment and updating share.

`Detector` says what one detection is worth. `vector.views` learns what a frame can see, and updating fits
how often each outcome occurs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry.vectors import Vectors, dot

_FRAMES_PER_STOP = 48


class Detector(NamedTuple):
    """The weights of frames and detections. The defaults are those of the `vector` settings."""

    half_weight_range: tuple[float, ...] = VectorSettings().half_weight_range
    score_power: float = VectorSettings().score_power
    least_score: float = 0.0
    stop_radius: float = 2.0  # metres within which a drive's frames share one vote

    @classmethod
    def of(cls, settings: VectorSettings) -> "Detector":
        """Plain votes give every frame its own, but a parked car still votes only once."""
        detector = cls(settings.half_weight_range, settings.score_power)
        return (
            detector if settings.evidence.smoothing else detector._replace(least_score=0.4, stop_radius=0.01)
        )

    def score_weights(self, scores: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
        return relative_scores(scores) ** self.score_power * (scores >= self.least_score)

    def precision(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The relative inverse variance of a detection x metres ahead and y aside, from 0 to 1."""
        ahead, aside = self.half_weight_range or (np.inf, np.inf)
        return 1 / (1 + (x / ahead) ** 2 + (y / aside) ** 2)

    def precision_across(self, normals: Vectors, sight: Vectors) -> np.ndarray:
        """`precision` across lines with these normals. A detector errs most along its line of `sight`."""
        return self.precision(np.hypot(*sight.T) / 2, 2 * dot(normals, sight))

    def frame_weights(self, poses: Float[np.ndarray, "frames 3"]) -> Float[np.ndarray, "frames"]:
        """A standing vehicle repeats its errors, so a stop's frames share a weight of 1. Some get none."""
        # Turning on the spot moves the view too: a tenth of a radian counts as a metre.
        places = np.column_stack([poses[:, :2], 10 * np.cos(poses[:, 2]), 10 * np.sin(poses[:, 2])])
        tree, weights = KDTree(places), np.ones(len(poses))
        free = tree.query(places, 2)[0][:, 1] <= self.stop_radius
        for frame in np.flatnonzero(free):
            if free[frame]:
                near = np.array(tree.query_ball_point(places[frame], self.stop_radius, return_sorted=True))
                stop = near[free[near]]
                kept = np.linspace(0, len(stop) - 1, min(len(stop), _FRAMES_PER_STOP)).round().astype(int)
                free[stop], weights[stop] = False, 0.0
                weights[stop[kept]] = 1 / len(kept)
        return weights


def relative_scores(scores: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """Scores over their 95th percentile, or over 0.5 if that is more, since detectors' top scores differ."""
    return np.clip(scores / max(float(np.quantile(scores, 0.95)), 0.5), 0, 1) if len(scores) else scores


def independent_share(count: np.ndarray, correlation: float) -> np.ndarray:
    """The weight of each of `count` equally correlated observations: the inverse of Kish's design effect."""
    return 1 / (1 + np.maximum(count - 1, 0) * correlation)
