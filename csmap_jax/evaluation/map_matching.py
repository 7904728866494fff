"""Scores that match a map to the truth: Chamfer AP of its lines, and the heights and paint of its points."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool, Float
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from csmap_jax.evaluation.map_frames import Lines, cut, known_extent, times_seen
from csmap_jax.geometry.neighbours import places_of
from csmap_jax.geometry.polyline import resample, spread, tangents
from csmap_jax.records import Drive, VectorMap
from csmap_jax.records.schema import reversed_marking

_SAMPLES = 100  # points of a line in a Chamfer distance
_SPACING, _ACROSS, _UP = 0.5, 0.75, 2.5  # metres between points, and how far apart a matching pair may be
_POINT = np.dtype([("place", float, 4), ("ahead", float, 2), ("marking", object), ("colour", object)])


class Matches(NamedTuple):
    """The matching of one class in one frame."""

    scores: Float[np.ndarray, "found"]
    correct: Bool[np.ndarray, "found thresholds"]
    true_lines: int


def match(pair: Sequence[Lines], window: shapely.Geometry, thresholds: Sequence[float]) -> Matches:
    """From the most confident down, each line claims its nearest true line, if that is near and free."""
    found, true = (cut(lines, window) for lines in pair)
    correct = np.zeros((len(found.scores), len(thresholds)), bool)
    if len(found.scores) and len(true.scores):
        ours, theirs = ([*map(_sampled, side.shapes)] for side in (found, true))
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


def _sampled(line: shapely.LineString) -> Float[np.ndarray, "samples 2"]:
    return spread(shapely.get_coordinates(line), _SAMPLES)


def mean_precision(classes: Mapping[str, Sequence[Matches]]) -> dict[str, float | None]:
    by_class = {name: _average_precision(frames) for name, frames in classes.items()}
    scored = [value for value in by_class.values() if value is not None]
    return {"mean": float(np.mean(scored)) if scored else None} | by_class


def _average_precision(frames: Sequence[Matches]) -> float | None:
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


def attribute_errors(
    found: VectorMap, truth: VectorMap, names: Collection[str], drives: Sequence[Drive]
) -> dict[str, list]:
    """For each matched point: whether its marking and its colour are right, and its height error."""
    if not any(line.marking or line.colour or line.heights is not None for line in truth.lines):
        return {}
    ours, theirs = (_points(one, list(names)) for one in (found, truth))
    if (known := known_extent(truth)) is not None:
        ours = ours[shapely.contains_xy(known, *ours["place"][:, :2].T)]
    ours = ours[times_seen(ours["place"][:, :2], drives) > 0] if drives else ours
    gap, nearest = KDTree(theirs["place"][:, :3]).query(ours["place"][:, :3], distance_upper_bound=_ACROSS)
    ours, pairs = ours[np.isfinite(gap)], theirs[nearest[np.isfinite(gap)]]
    errors: dict[str, list] = {}
    if np.isfinite(rise := ours["place"][:, 3] - pairs["place"][:, 3]).any():
        # GNSS leaves the whole map's height uncertain, so that offset does not count.
        ours["place"][:, 3] -= np.nanmedian(rise)
        scaled = [np.nan_to_num(one["place"]) * [1, 1, 1, _ACROSS / _UP] for one in (ours, theirs)]
        gap, nearest = KDTree(scaled[1]).query(scaled[0])
        errors["level"] = list(on_level := gap < _ACROSS)
        ours, pairs = ours[on_level], theirs[nearest[on_level]]
        errors["height"] = list(np.abs(ours["place"][:, 3] - pairs["place"][:, 3]))
    opposed = np.sum(ours["ahead"] * pairs["ahead"], axis=1) < 0
    ours["marking"][opposed] = [reversed_marking(marking) for marking in ours["marking"][opposed]]
    for name in ("marking", "colour"):
        errors[name] = list((ours[name] == pairs[name])[pairs[name].astype(bool)])
    return errors


def attribute_scores(errors: Mapping[str, list]) -> dict[str, float]:
    """The 90th percentile of the height error, and for the others the percentage that is right."""
    pooled = ((name, own) for name, own in errors.items() if own)
    return {
        name: float(np.nanquantile(x, 0.9) if name == "height" else 100 * np.mean(x)) for name, x in pooled
    }


def _points(vector_map: VectorMap, names: list[str]) -> np.ndarray:
    parts = [np.zeros(0, _POINT)]
    for line in (line for line in vector_map.lines if line.class_name in names):
        xyz = resample(line.xyz, _SPACING)
        parts.append(part := np.zeros(len(xyz), _POINT))
        part["place"] = places_of(xyz, np.full(len(xyz), names.index(line.class_name)))
        part["ahead"] = tangents(xyz)
        part["marking"], part["colour"] = line.marking, line.colour
    return np.concatenate(parts)
