"""Finds each instance's spine: the ridge of its connected foreground cells, split at forks."""

from dataclasses import replace

import numpy as np

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.vector.doubles import Sightings, drop_doubles
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.sampling import SPACING
from csmap_jax.vector.sparse_grid import SparseGrid

_CORNER_GAP = 1.2  # metres between two arms that may still be one line turning a corner
_LONG = 10.0  # metres: the usual detection of a class to which the least lengths apply in full
_MAX_GAP = 5.0  # metres between two ends that face each other


def share_for(alpha: float) -> float:
    """The share of the count above which class > alpha * background."""
    return alpha / (1 + alpha)


def trace_votes(hits: SparseGrid, evidence: Evidence, alpha: float) -> list[Points]:
    """Lines through the foreground cells of plain votes."""
    mask = (evidence.shares(hits).blocks > share_for(alpha)).astype(np.float32)
    return replace(hits, blocks=mask).blurred(hits.cell).ridges(0.25, lambda _, height: height > 0)


def find_spines(
    hits: SparseGrid, evidence: Evidence, sightings: Sightings, settings: VectorSettings, usual: float
) -> list[Points]:
    """One spine for each instance, with a point every `SPACING` or so.

    `usual` is the length of the class's detections. A short class, such as stop lines, may have short lines.
    """

    def support(lines: list[Points]) -> list[np.ndarray]:
        points = np.concatenate([np.zeros((0, 2)), *lines])
        return np.split(evidence.support(hits.sample(points), points), np.cumsum(list(map(len, lines))))[:-1]

    rules, gap = settings.association, 0.0 if settings.as_published else _MAX_GAP
    if settings.evidence.smoothing:
        spines = hits.ridges(1e-3, lambda xy, height: evidence.support(height, xy) > share_for(rules.alpha))
    else:
        spines = trace_votes(hits, evidence, rules.alpha)
    spines = [polyline.resample(spine, SPACING) for spine in spines if polyline.length(spine) > 2 * SPACING]
    spines = drop_doubles(spines, [along.sum() for along in support(spines)], sightings, rules.min_separation)
    spines = [polyline.resample(spine, SPACING) for spine in chains.bridge_gaps(spines, _CORNER_GAP, gap)]
    core, scale = share_for(rules.core_alpha), min(usual / _LONG, 1.0)
    return [
        _trim(spine, along)
        for spine, along in zip(spines, support(spines), strict=True)
        if polyline.length(spine) >= scale * rules.min_length
        and SPACING * (along > core).sum() >= scale * rules.min_core
    ]


def _trim(spine: Points, share: np.ndarray) -> Points:
    """Removes the tips that smoothing added: a line ends where its evidence has about halved."""
    if chains.is_ring(spine) or len(spine) < 8:
        return spine
    start, end = (int(np.argmax(tip >= 0.6 * tip[-1])) for tip in (share[:3], share[:-4:-1]))
    return spine[start : len(spine) - end]
