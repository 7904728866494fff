"""The probability that a point of a generated line lies within 1 m of a true line of its class.

It is a logistic model, which the study `calibration` fits to surveyed areas. The strength of a sampled
line means less than that of the posterior mean, so each kind of raster has its own weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit

from csmap_jax.generative.scene import Scene
from csmap_jax.geometry.polyline import Points, arc_length

FEATURES = ("bias", "strength", "mean strength", "missed", "continues", "length", "outline")
WEIGHTS = {
    "mean": (-0.76, 0.58, 1.84, -0.14, -0.02, 0.1, -0.45),
    "samples": (-1.48, 0.35, 1.15, -1.2, 1.02, 0.02, 0.0),
}
_MEMORY = 20.0  # metres along a line, over which its observed end stops vouching for it


class Candidate(NamedTuple):
    """A line of the prior's raster that the vector map lacks."""

    class_name: str
    points: Points
    strength: Float[np.ndarray, "n"]  # 1 along a line that the prior is sure of
    tips: tuple[np.ndarray | None, np.ndarray | None] = (None, None)  # the observed ends that it continues


def features(candidate: Candidate, scene: Scene) -> Float[np.ndarray, "n features"]:
    """A row for each point, in the order of `FEATURES`."""
    name, points, strength, tips = candidate
    along = arc_length(points)
    from_ends = zip((along, along[-1] - along), tips, strict=True)
    columns = (
        1,
        logit(np.clip(strength, 0.02, 0.98)),
        np.minimum(strength, 1).mean(),
        np.log1p(scene.times_seen([name], points)[:, 0].clip(0)),  # frames that saw no such line
        sum(np.exp(-gone / _MEMORY) for gone, tip in from_ends if tip is not None),
        np.log1p(along[-1]),
        scene.spec.tile.schema.kind(name) == "outline",
    )
    return np.stack([column + np.zeros(len(points)) for column in columns], axis=-1)


def probability(candidate: Candidate, scene: Scene, weights: Sequence[float]) -> Float[np.ndarray, "n"]:
    return expit(features(candidate, scene) @ weights)
