"""Average precision under Chamfer matching, as online map detectors are scored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool, Float
from scipy.spatial.distance import cdist

from csmap_jax.evaluation.map_frames import Lines
from csmap_jax.geometry.polyline import spread

_SAMPLES = 100


class Matches(NamedTuple):
    """The matching of one class in one frame."""

    scores: Float[np.ndarray, "found"]
    correct: Bool[np.ndarray, "found thresholds"]
    true_lines: int


def match(found: Lines, true: Lines, thresholds: Sequence[float]) -> Matches:
    """From the most confident down, each line claims its nearest true line, if that is near and free."""
    correct = np.zeros((len(found.scores), len(thresholds)), bool)
    if len(found.scores) and len(true.scores):
        ours, theirs = _sampled(found.shapes), _sampled(true.shapes)
        distances = np.full((len(ours), len(theirs)), np.inf)
        for i, j in np.argwhere(shapely.dwithin(found.shapes[:, None], true.shapes, max(thresholds))):
            gaps = cdist(ours[i], theirs[j])
            distances[i, j] = (gaps.min(axis=0).mean() + gaps.min(axis=1).mean()) / 2
        taken = np.zeros((len(true.scores), len(thresholds)), bool)
        for line in np.argsort(-found.scores, kind="stable"):
            nearest = distances[line].argmin()
            correct[line] = (distances[line, nearest] <= np.array(thresholds)) & ~taken[nearest]
            taken[nearest] |= correct[line]
    return Matches(found.scores, correct, len(true.scores))


def average_precision(frames: Sequence[Matches]) -> float | None:
    """The area under the precision envelope in percent, averaged over thresholds. None without true lines."""
    true_lines = sum(frame.true_lines for frame in frames)
    if not true_lines:
        return None
    scores = np.concatenate([frame.scores for frame in frames])
    order = np.argsort(-scores)
    hits = np.cumsum(np.concatenate([frame.correct for frame in frames])[order], axis=0)
    # Lines of equal confidence enter together, so that their order cannot matter.
    steps = np.flatnonzero(np.diff(scores[order], append=-np.inf))
    envelope = np.maximum.accumulate((hits[steps] / (steps[:, None] + 1))[::-1], axis=0)[::-1]
    areas = np.sum(envelope * np.diff(hits[steps], axis=0, prepend=0), axis=0)
    return float(100 * areas.mean() / true_lines)


def _sampled(shapes: np.ndarray) -> list[Float[np.ndarray, "samples 2"]]:
    return [spread(shapely.get_coordinates(shape), _SAMPLES) for shape in shapes]
