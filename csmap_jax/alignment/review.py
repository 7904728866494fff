"""Looks for the evidence against an alignment: lines that still conflict, misfit drives and look-alikes."""

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from csmap_jax.alignment.graph import State
from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.linking import Registration, register
from csmap_jax.alignment.result import Findings
from csmap_jax.alignment.survey import Survey

_SCALE = (0.7,)  # metres within which lines agree
_WELL_SHARED = 40.0  # weighted metres that a pair must share to count against a drive
_AGREEING = 0.45  # the share of matched lines at which drives agree
_LOOK_ALIKE = 0.7  # the same, at which two stretches might be one


def review(
    frames: Keyframes, survey: Survey, state: State, min_agreement: float
) -> tuple[Findings, set[str]]:
    """The figures of the summary, and the names of the drives to leave out."""
    segments, pairs = survey.segments, survey.surfaces.pairs
    given = found = register(segments, pairs, segments.bodies.poses(frames.given)[pairs], _SCALE)
    if survey.moving.any():
        found = register(segments, pairs, segments.bodies.poses(state.poses)[pairs], _SCALE)
    misfits = _misfits(segments.drive[pairs], found, len(frames.paths), min_agreement)

    joined = pairs[found.reliable & (segments.drive[pairs[:, 1]] >= 0)]
    ties = sparse.coo_array((np.ones(len(joined)), segments.drive[joined].T), (len(frames.paths) + 1,) * 2)
    group = connected_components(ties, directed=False)[1][segments.drive[pairs]]
    apart = (survey.surfaces.agreement > _LOOK_ALIKE) & ~found.reliable & (group[:, 0] != group[:, 1])
    places = segments.centre[pairs[apart, 0]]
    findings = Findings(
        survey.pose_error,
        float(np.median(state.late * survey.moving)),
        float(np.hypot(*(state.poses - frames.given)[:, :2].T).max()),
        float(found.shared.sum()),
        _conflict(given),
        _conflict(found),
        float(np.average(found.matches.gap, weights=found.matches.matched + 1e-9)) if len(pairs) else 0.0,
        np.column_stack([places.real, places.imag]) + frames.origin,
    )
    return findings, {frames.paths[drive].name for drive in np.flatnonzero(misfits).tolist()}


def _conflict(found: Registration) -> float:
    return float(found.shared @ (1 - found.agreement) / max(found.shared.sum(), 1e-9))


def _misfits(
    drives: Int[np.ndarray, "pairs 2"], found: Registration, count: int, min_agreement: float
) -> Bool[np.ndarray, "_drives"]:
    """The drives that disagree with two or more others, which agree among themselves.

    Disagreement with a base map does not count, since the road may have changed.
    """
    counted = (found.shared > _WELL_SHARED) & (drives >= 0).all(1) & (drives[:, 0] != drives[:, 1])
    ends = drives[counted].ravel(), drives[counted, ::-1].ravel()
    matched, shared = (
        sparse.csr_array((np.repeat(values[counted], 2), ends), (count, count))
        for values in (found.matches.matched, found.shared)
    )

    def elsewhere(table: sparse.csr_array) -> np.ndarray:
        return shared.sign() @ table.sum(1) - table.sum(1)

    ours = matched.sum(1) / np.maximum(shared.sum(1), _WELL_SHARED)
    theirs = elsewhere(matched) / np.maximum(elsewhere(shared), _WELL_SHARED)
    return (shared.sign().sum(1) >= 2) & (theirs > _AGREEING) & (ours < min_agreement * theirs)
