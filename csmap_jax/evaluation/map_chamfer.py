"""Average precision under Chamfer matching, as online map detectors are scored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from jaxtyping import Bool, Float
from scipy.spatial.distance import cdist

from csmap_jax.evaluation.map_frames import Lines
from csmap_jax.geometry.polyline import arc_length, interpolate

_SAMPLES = 100


@dataclass(frozen=True, eq=False)
class Matches:
    """The matching of one class in one frame."""

    scores: Float[np.ndarray, "found"]
    correct: Bool[np.ndarray, "found thresholds"]
    true_lines: int


def match(found: Lines, true: Lines, thresholds: Sequence[float]) -> Matches:
    """From the most confident down, each line claims its nearest true line, if that is near and free."""
    correct = np.zeros((len(found.scores), len(thresholds)), bool)
    if len(found.scores) and len(true.scores):
        distances = _chamfer(_sampled(found.shapes), _sampled(true.shapes), max(thresholds))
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
    return float(
        100 * np.mean(np.sum(envelope * np.diff(hits[steps], axis=0, prepend=0), axis=0)) / true_lines
    )


def _sampled(shapes: np.ndarray) -> Float[np.ndarray, "lines samples 2"]:
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    along = arc_length(points)
    lines = np.arange(len(shapes))
    starts, stops = along[np.searchsorted(owner, lines)], along[np.searchsorted(owner, lines, "right") - 1]
    return interpolate(points, np.linspace(starts, stops, _SAMPLES, axis=1))


def _chamfer(
    first: Float[np.ndarray, "first samples 2"], second: Float[np.ndarray, "second samples 2"], limit: float
) -> Float[np.ndarray, "first second"]:
    """Infinite for pairs whose distance to each other's bounding box already puts them past `limit`."""

    def to_boxes(lines: np.ndarray, others: np.ndarray) -> np.ndarray:
        lines = lines.transpose(0, 2, 1)[:, None]
        gaps = lines - np.clip(lines, others.min(axis=1)[..., None], others.max(axis=1)[..., None])
        return np.sqrt(gaps[:, :, 0] ** 2 + gaps[:, :, 1] ** 2).mean(axis=-1)

    distances = np.full((len(first), len(second)), np.inf)
    for i, j in np.argwhere((to_boxes(first, second) + to_boxes(second, first).T) / 2 <= limit):
        squares = cdist(first[i], second[j], "sqeuclidean")
        distances[i, j] = (np.sqrt(squares.min(axis=0)).mean() + np.sqrt(squares.min(axis=1)).mean()) / 2
    return distances
