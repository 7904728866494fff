"""Gives each detection to the traced line that it runs along, and centres the lines on their detections."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.vectors import normals
from csmap_jax.records import MapLine
from csmap_jax.vector.detector import Detector
from csmap_jax.vector.sampling import SampledDrives
from csmap_jax.vector.stations import Stations

SIMPLIFY = 0.01  # metres by which a written line may leave its fit
_STRAY = 1.0  # metres
_AVERAGED = 3.0  # stations: the sigma over which a line's offsets from its detections are averaged


def associate(
    lines: Sequence[MapLine], drives: SampledDrives, settings: VectorSettings
) -> tuple[list[MapLine], float]:
    """The lines that drives detected, with those drives' names, and the weight of the detections on them."""
    stations, detector = Stations(lines, drives.schema), Detector.of(settings)
    seen_by, used, sums = [list[str]() for _ in lines], 0.0, np.zeros((len(stations.points), 3))
    for drive in drives:
        found = stations.match(drive, settings.association.reach)
        scores, frames = detector.score_weights(drive.scores), drive.frame_of[found.detections]
        used += scores[np.unique(found.detections)].sum()
        hit = found.stations[scores[found.detections] > 0]
        for line in np.unique(np.searchsorted(stations.offsets, hit, "right") - 1):
            seen_by[line].append(drive.name)
        across = normals(stations.tangents[found.stations])
        weights = detector.frame_weights(drive.poses)[frames] * scores[found.detections]
        weights *= detector.precision_across(across, found.xy - drive.poses[frames, :2])
        weights *= np.exp(-0.5 * (found.aside / _STRAY) ** 2)
        np.add.at(sums, found.stations, np.c_[across * (weights * found.aside)[:, None], weights])
    if settings.evidence.smoothing and not settings.as_published:
        lines = [
            _centred(line, own) if drives.schema.kind(line.class_name) == "line" else line
            for line, own in zip(lines, stations.by_line(sums), strict=False)
        ]
    named = zip(lines, seen_by, strict=True)
    return [replace(x, drives=len(names), seen_by=tuple(sorted(names))) for x, names in named if names], used


def _centred(line: MapLine, sums: Float[np.ndarray, "stations 3"]) -> MapLine:
    """Moves a line from the mode of its detections, which is the ridge, to their mean, which varies less."""
    ring, points = chains.is_ring(line.points), polyline.densify(line.points, 2.0)
    sums = ndimage.gaussian_filter1d(sums, _AVERAGED, axis=0, mode="wrap" if ring else "constant")
    along, offsets = polyline.arc_length(points), sums[:, :2] / (sums[:, 2:] + 1e-3)
    points += polyline.interpolate_at(offsets, np.linspace(0, along[-1], len(sums)), along)
    points[-1] = points[0 if ring else -1]
    return replace(line, points=polyline.simplify(points, SIMPLIFY))
