"""Traces lines along the ridges of the evidence: the paper's connected foreground cells, split at forks."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.ragged import group_means, ragged_range
from csmap_jax.geometry.vectors import dot
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.sampling import SPACING
from csmap_jax.vector.sparse_grid import SparseGrid

_CORNER_GAP = 1.2  # metres between two arms that may still be one line turning a corner
_MAX_GAP = 5.0  # metres between two ends that face each other
_LONG = 10.0  # metres: the usual detection of a class to which the least lengths apply in full
_BAND, _GAIN = 1.5, 1.58  # a further blur, relative to the votes', and what restores the usual line's crest
_PARALLEL = 0.85  # cosine
_GHOST = 1.8  # times the least separation, for lines that frames did not see together
_TOGETHER = 1.05  # times the usual share


def voted_ridges(hits: SparseGrid, evidence: Evidence, alpha: float) -> list[Points]:
    """Lines through the cells of plain votes in which class > alpha * background."""
    least = alpha / (1 + alpha)
    shares = evidence.shares(hits)
    return replace(shares, blocks=1.0 * (shares.blocks > least)).blurred(hits.cell).ridges(0.25)


def trace_lines(hits: SparseGrid, evidence: Evidence, settings: VectorSettings, usual: float) -> list[Points]:
    """One line for each instance, with a point every `SPACING` or so.

    `usual` is the length of the class's detections. A short class, such as stop lines, may have short lines.
    """
    rules, scale, lines = settings.association, min(usual / _LONG, 1.0), []
    # A line's support includes the detections that scatter round its ridge.
    blur = settings.evidence.smoothing
    band, gain = hits.blurred(_BAND * blur), _GAIN if blur else 1.0

    def support_at(points: Points) -> np.ndarray:
        return evidence.support(gain * np.minimum(band.sample(points), hits.sample(points)), points)

    if blur:
        ridges = hits.ridges(1e-3, lambda xy, _: support_at(xy) > rules.alpha / (1 + rules.alpha))
    else:
        ridges = voted_ridges(hits, evidence, rules.alpha)
    ridges = [polyline.resample(ridge, SPACING) for ridge in ridges if polyline.length(ridge) > 2 * SPACING]
    if ridges and rules.min_separation:
        ridges = _without_doubles(ridges, hits, evidence, rules.min_separation)
    for ridge in chains.bridge_gaps(ridges, _CORNER_GAP, 0.0 if settings.as_published else _MAX_GAP):
        if polyline.length(ridge) >= scale * rules.min_length:
            line = polyline.resample(ridge, SPACING)
            support = support_at(line)
            if (
                SPACING * (support > rules.core_alpha / (1 + rules.core_alpha)).sum()
                >= scale * rules.min_core
            ):
                lines.append(_trimmed(line, support))
    return lines


def _without_doubles(
    lines: list[Points], hits: SparseGrid, evidence: Evidence, separation: float
) -> list[Points]:
    """Removes stretches beside a stronger line, which arise where drives disagree about its position."""
    points, tangents = np.concatenate(lines), np.concatenate([polyline.tangents(line) for line in lines])
    owner = ragged_range(sizes := np.array([len(line) for line in lines]))[0]
    shares = evidence.share_of(hits.sample(points), points)
    pairs = KDTree(points).query_pairs(_GHOST * separation, output_type="ndarray")
    strength = np.bincount(owner, shares)[owner[pairs]]
    weak, strong = np.where(strength[:, :1] < strength[:, 1:], pairs, pairs[:, ::-1]).T
    step = points[strong] - points[weak]
    beside = (owner[weak] != owner[strong]) & (np.abs(dot(tangents[weak], tangents[strong])) > _PARALLEL)
    beside &= np.abs(dot(step, tangents[weak])) < 0.6 * SPACING
    weak, strong, close = weak[beside], strong[beside], np.hypot(*step[beside].T) < separation
    couple = np.unique(owner[weak] * len(lines) + owner[strong], return_inverse=True)[1]
    shares[weak] = shares[strong] = together = shares[weak] + shares[strong]
    # Two halves of one line add up to the usual line's share. Lines that frames saw together add up to more.
    ghost = (group_means(couple, together) < _TOGETHER * min(float(np.median(shares)), 1))[couple]

    doubled = np.isin(np.arange(len(points)), weak[ghost | close])
    return [
        line[run]
        for line, own in zip(lines, np.split(doubled, np.cumsum(sizes)[:-1]), strict=True)
        for run in chains.runs(~(own | ndimage.binary_closing(own, np.ones(5))))
        if run.stop - run.start > 2
    ]


def _trimmed(line: Points, support: np.ndarray) -> Points:
    """Removes the tips that smoothing added: a line ends where its evidence has about halved."""
    if chains.is_ring(line) or len(line) < 8:
        return line
    start, end = (int(np.argmax(tip >= 0.6 * tip[-1])) for tip in (support[:3], support[:-4:-1]))
    return line[start : len(line) - end]
