"""The probability that a point of a generated line lies within 1 m of a true line of its class.

It is a logistic model, which the study `calibration` fits to surveyed areas. The strength of a sampled
line means less than that of the posterior mean, so each kind of raster has its own weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage
from scipy.special import expit, logit

from csmap_jax.generative.scene import Scene
from csmap_jax.geometry.polyline import Points, arc_length, resample

FEATURES = ("bias", "strength", "mean strength", "missed", "continues", "length", "outline")
WEIGHTS = {
    "mean": (-0.85, 0.71, 1.11, -0.32, 0.3, 0.16, -0.32),
    "samples": (-0.77, 0.51, 2.05, -0.9, 0.52, -0.32, 0.15),
}
_WELL_SEEN = 0.2  # added to the least probability where five frames saw a typical line
_RIM = 7  # points
_MEMORY = 20.0  # metres along a line, over which its observed end stops vouching for it


class Candidate(NamedTuple):
    """A line of the prior's raster that the vector map lacks."""

    class_name: str
    points: Points
    strength: Float[np.ndarray, "n"]  # 1 along a line that the prior is sure of
    tips: tuple[np.ndarray | None, np.ndarray | None] = (None, None)  # the observed ends that it continues


def times_missed(candidate: Candidate, scene: Scene) -> Float[np.ndarray, "n"]:
    """The frames that saw no such line. A view's rim is exempt, since detections often stop short of it."""
    return ndimage.minimum_filter1d(
        scene.times_seen([candidate.class_name], candidate.points)[:, 0].clip(0), _RIM
    )


def features(candidate: Candidate, scene: Scene) -> Float[np.ndarray, "n features"]:
    """A row for each point, in the order of `FEATURES`."""
    name, points, strength, tips = candidate
    along = arc_length(points)
    from_ends = zip((along, along[-1] - along), tips, strict=True)
    columns = (
        1,
        logit(np.clip(strength, 0.02, 0.98)),
        np.minimum(strength, 1).mean(),
        np.log1p(times_missed(candidate, scene)),
        sum(np.exp(-gone / _MEMORY) for gone, tip in from_ends if tip is not None),
        np.log1p(along[-1]),
        scene.spec.tile.schema.kind(name) == "outline",
    )
    return np.stack([column + np.zeros(len(points)) for column in columns], axis=-1)


def probability(candidate: Candidate, scene: Scene, weights: Sequence[float]) -> Float[np.ndarray, "n"]:
    return expit(features(candidate, scene) @ weights)


def least_probability(scene: Scene) -> float:
    """The better the observed map is, the likelier a guess must be to improve it."""
    points = np.concatenate([resample(line.points, 2.0) for line in scene.observed.lines])
    frames = np.median(scene.evidence.times_seen(points))
    return scene.settings.tracing.min_confidence + float(np.interp(frames, (1, 5), (0, _WELL_SEEN)))
