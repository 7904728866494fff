"""Finds each instance's spine: the ridge of its connected foreground cells, split at forks."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from csmap_jax.config.vector import VectorSettings
from csmap_jax.geometry import chains, polyline, ridges
from csmap_jax.geometry.polyline import Points
from csmap_jax.vector.doubles import Sightings, drop_doubles
from csmap_jax.vector.evidence import Evidence
from csmap_jax.vector.observations import SPACING
from csmap_jax.vector.sparse_grid import SparseGrid

_CORNER_GAP = 1.2  # metres between two arms that may still be one line turning a corner


def share_for(alpha: float) -> float:
    """The share of the count above which class > alpha * background."""
    return alpha / (1 + alpha)


def trace_spines(
    hits: SparseGrid, evidence: Evidence, alpha: float, smoothed: bool, alone: float = 1.0
) -> list[Points]:
    """The ridges of the foreground cells. `alone` scales the threshold where one frame covered a cell."""
    if not smoothed:
        hits = _foreground(hits, evidence, alpha).blurred(hits.cell)
    crests = ridges.find_crests(hits.with_halo(1), 1e-3 if smoothed else 0.25)
    positions = crests.position - 1 + hits.first_cells[crests.image]
    keep, local = np.ones(len(positions), bool), positions * hits.cell
    if smoothed:
        keep = evidence.share_of(crests.height, local) > share_for(alpha) * evidence.strictness(local, alone)
    return [line * hits.cell for line in ridges.link_crests(positions[keep], crests.tangent[keep], 0.0)]


def find_spines(
    hits: SparseGrid, evidence: Evidence, sightings: Sightings, settings: VectorSettings
) -> list[Points]:
    """One spine for each instance, with a point every `SPACING` or so."""
    rules = settings.association

    def share(points: Points) -> Float[np.ndarray, "n"]:
        return evidence.share_of(hits.sample(points), points) / evidence.strictness(points, rules.lone_frame)

    def shares(lines: list[Points]) -> list[np.ndarray]:
        return (
            np.split(share(np.concatenate(lines)), np.cumsum([len(line) for line in lines[:-1]]))
            if lines
            else []
        )

    spines = trace_spines(hits, evidence, rules.alpha, settings.evidence.smoothing > 0, rules.lone_frame)
    spines = [_even(spine) for spine in spines if polyline.length(spine) > 2 * SPACING]
    spines = drop_doubles(spines, [along.sum() for along in shares(spines)], sightings, rules)
    spines = [_even(spine) for spine in chains.bridge_gaps(spines, _CORNER_GAP, rules.max_gap)]
    core = share_for(rules.core_alpha)
    return [
        _trim(spine, along)
        for spine, along in zip(spines, shares(spines), strict=True)
        if polyline.length(spine) >= rules.min_length and SPACING * (along > core).sum() >= rules.min_core
    ]


def _even(points: Points) -> Points:
    return polyline.resample(points, SPACING)


def _trim(spine: Points, share: Float[np.ndarray, "n"]) -> Points:
    """Removes the tips that smoothing added: a line ends where its evidence has about halved."""
    if chains.is_ring(spine) or len(spine) < 8:
        return spine
    start, end = (int(np.argmax(tip >= 0.6 * tip[-1])) for tip in (share[:3], share[:-4:-1]))
    return spine[start : len(spine) - end]


def _foreground(hits: SparseGrid, evidence: Evidence, alpha: float) -> SparseGrid:
    block, row, column = np.nonzero(hits.blocks)
    centres = (hits.first_cells[block] + np.stack([row, column], axis=1)) * hits.cell
    mask = np.zeros_like(hits.blocks)
    mask[block, row, column] = evidence.share_of(hits.blocks[block, row, column], centres) > share_for(alpha)
    return replace(hits, blocks=mask)
