"""Scores what a raster cannot show: levels, heights, markings and colours."""

from collections.abc import Collection, Sequence

import numpy as np
import shapely
from scipy.spatial import KDTree

from csmap_jax.evaluation.map_frames import known_extent
from csmap_jax.evaluation.map_iou import times_seen
from csmap_jax.geometry.neighbours import places_of
from csmap_jax.geometry.polyline import resample, tangents
from csmap_jax.records import Drive, VectorMap
from csmap_jax.records.schema import reversed_marking

_SPACING, _ACROSS, _UP = 0.5, 0.75, 2.5  # metres between points, and how far apart a matching pair may be
_POINT = np.dtype([("place", float, 4), ("ahead", float, 2), ("marking", object), ("colour", object)])


def attribute_errors(
    found: VectorMap, truth: VectorMap, names: Collection[str], drives: Sequence[Drive]
) -> dict[str, list]:
    """For each matched point: whether its marking and its colour are right, and its height error."""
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


def _points(vector_map: VectorMap, names: list[str]) -> np.ndarray:
    parts = [np.zeros(0, _POINT)]
    for line in (line for line in vector_map.lines if line.class_name in names):
        xyz = resample(line.xyz, _SPACING)
        parts.append(part := np.zeros(len(xyz), _POINT))
        part["place"] = places_of(xyz, np.full(len(xyz), names.index(line.class_name)))
        part["ahead"] = tangents(xyz)
        part["marking"], part["colour"] = line.marking, line.colour
    return np.concatenate(parts)
