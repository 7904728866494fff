"""Aligns a set of drives with each other, and with a base map if there is one."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from csmap_jax.alignment.error_model import common_shift, estimate_errors
from csmap_jax.alignment.matching import Matches, match_pairs
from csmap_jax.alignment.pairing import choose_pairs, consecutive_pairs
from csmap_jax.alignment.result import Alignment, Correction
from csmap_jax.alignment.search import search_shifts
from csmap_jax.alignment.segments import Segments, cut_segments
from csmap_jax.alignment.solver import UNRELATED, PoseGraph, solve
from csmap_jax.config.alignment import AlignmentSettings
from csmap_jax.records import Drive, MapLine
from csmap_jax.runtime import traced_once

_SEARCH_SIGMAS = 3.5  # the search's radius, in standard deviations of the shift
_CERTAIN, _AGREEING = 0.75, 0.45  # shares of matched lines: a match is not searched for again; drives agree
_SECOND_RADIUS = 6.0  # metres around the first solution, searched for the pairs that disagree with it
_SETTLED = 6.0  # the squared Mahalanobis distance within which a match agrees with a solution
_GATE = 20.0  # the squared Mahalanobis distance under the prior, beyond which a shift is a false match
_WELL_SHARED = 40.0  # weighted metres that a pair must share to count against a drive

States = Float[np.ndarray, "segments 2 3"]  # each segment's correction, and its rate per second


def align_drives(
    drives: Iterable[Drive], settings: AlignmentSettings, *, base: Sequence[MapLine] = ()
) -> Alignment:
    """Finds a smooth correction of x, y and yaw along each drive.

    `drives` are of one city, have different names, and are iterated once. The lines of `base` are held
    fixed, and parts of them may be wrong. Without them or stated sigmas, the fleet's mean error remains.
    """
    segments = cut_segments(drives, base, settings) if settings.pose_error else None
    if segments is None or not len(pairs := choose_pairs(segments, settings)):
        return Alignment()
    states = np.zeros((len(segments.drive), 2, 3))
    stated = np.nan_to_num(segments.sigma, nan=settings.pose_error)
    matches = _register(segments, pairs, states, _radii(stated[pairs], settings))
    if not matches.reliable.any():
        return Alignment()
    error, sigma = estimate_errors(segments, matches.where(matches.reliable), settings)
    if (common := common_shift(segments, matches, sigma, settings.negligible_error)).any():
        segments = segments.with_base_moved(-common)
        matches = _register(segments, pairs, states, _radii(stated[pairs], settings))
        error, sigma = estimate_errors(segments, matches.where(matches.reliable), settings)
    if sigma.any():
        # Now that the error is known, it is a better guide for the pairs that match in several ways.
        if (doubtful := (matches.agreement < _CERTAIN) & (stated[pairs] < 0).any(1)).any():
            again = _register(segments, pairs[doubtful], states, _radii(sigma[pairs[doubtful]], settings))
            for column, values in zip(matches, again, strict=True):
                column[doubtful] = values
        states = _optimise(segments, sigma, matches, settings)
        residual = (_measured(states, pairs) - matches.mean)[..., None]
        settled = matches.reliable & ((residual * (matches.information @ residual)).sum((1, 2)) < _SETTLED)
        everything = np.concatenate([pairs, consecutive_pairs(segments, settings)])
        radii = np.pad(_SECOND_RADIUS * ~settled, (0, len(everything) - len(pairs)))
        for own_radii in (radii, 0 * radii):
            matches = _register(segments, everything, states, own_radii)
            states = _optimise(segments, sigma, matches, settings)
        matches = matches.where(np.arange(len(pairs)))

    states[:, 0, :2] += common
    left_out = _misfits(segments, matches, settings.min_agreement)
    weights = matches.matched * matches.reliable + 1e-12
    before, after = (
        float(np.average(a, weights=weights)) for a in (matches.apart_given, matches.apart_start)
    )
    bounds = np.searchsorted(segments.drive[segments.drive >= 0], np.arange(len(segments.names) + 1))
    found = {
        name: Correction(segments.time[own], states[own, 0], states[own, 1], bool(misfit))
        for name, own, misfit in zip(segments.names, map(slice, bounds, bounds[1:]), left_out, strict=True)
        if misfit or states[own].any()
    }
    return Alignment(found, error, before, after, int(matches.reliable.sum()))


def _radii(sigmas: Float[np.ndarray, "pairs 2"], settings: AlignmentSettings) -> Float[np.ndarray, "pairs"]:
    """How far to search, in a few sizes. A negative sigma is unknown."""
    radii = _SECOND_RADIUS * np.ceil(_SEARCH_SIGMAS * np.hypot(*sigmas.T) / _SECOND_RADIUS).clip(1)
    radii = np.where((sigmas < 0).any(1), np.maximum(radii, settings.search_radius), radii)
    return np.minimum(radii, 3 * settings.search_radius)


def _measured(states: States, pairs: Int[np.ndarray, "pairs 2"]) -> Float[np.ndarray, "pairs 8"]:
    """`solver.measured` on the host."""
    a, b = states[pairs.T]
    return np.hstack([(a - b)[:, 0, :2], a[:, 0, 2:], b[:, 0, 2:], a[:, 1, :2], b[:, 1, :2]])


def _register(
    segments: Segments, pairs: Int[np.ndarray, "pairs 2"], states: States, radii: Float[np.ndarray, "pairs"]
) -> Matches:
    """Matches each pair, after searching within its radius around where the states put it."""
    start = _measured(states, pairs)
    for radius in np.unique(radii[radii > 0]).tolist():
        own = radii == radius
        start[own, :2] = search_shifts(segments, pairs[own], start[own, :2], radius)
    return match_pairs(segments, pairs, start)


def _optimise(
    segments: Segments, sigma: Float[np.ndarray, "segments"], matches: Matches, settings: AlignmentSettings
) -> States:
    """Solves the pose graph of the reliable matches. Sizes are padded to powers of 4, so few are compiled."""
    shift, information = matches.mean[:, :2, None], matches.information[:, :2, :2]
    spread = np.square(sigma[matches.pairs]).sum(1)[:, None, None] + 0.1
    surprise = (shift * np.linalg.solve(np.eye(2) + spread * information, information @ shift)).sum((1, 2))
    used, unit = matches.where(matches.reliable & (surprise < _GATE)), settings.correlation_time
    gap = (np.diff(segments.time, prepend=0.0) / unit).clip(0.01, UNRELATED)
    gap[np.diff(segments.drive, prepend=-2) != 0] = UNRELATED
    nodes = 4 ** int(np.ceil(np.log2(max(len(sigma), len(used.pairs) / 6, 64)) / 2))
    scale = np.repeat([1, unit], 4)

    def padded(values: np.ndarray, size: int, fill: float = 0, dtype: type = np.float32) -> np.ndarray:
        return np.concatenate([values, np.full((size - len(values), *values.shape[1:]), fill)]).astype(dtype)

    states = _solve(
        padded(np.outer(sigma, [1, 1, settings.heading_error]), nodes),
        padded(gap, nodes, UNRELATED),
        padded(used.pairs, 6 * nodes, dtype=np.int32),
        padded(used.mean * scale, 6 * nodes),
        padded(used.information / np.outer(scale, scale), 6 * nodes),
    )
    return np.asarray(states, float)[: len(sigma)] / [[1], [unit]]


def solve_arrays(*arrays: Array) -> Array:
    """The states that solve the `PoseGraph` with these fields."""
    return solve(PoseGraph(*arrays)).states


_solve = traced_once(solve_arrays)


def _misfits(segments: Segments, matches: Matches, min_agreement: float) -> Bool[np.ndarray, "_drives"]:
    """The drives that disagree with two or more others, which agree among themselves.

    Disagreement with a base map does not count, since the road may have changed.
    """
    drives, count = segments.drive[matches.pairs], len(segments.names)
    counted = (matches.shared > _WELL_SHARED) & (drives >= 0).all(1) & (drives[:, 0] != drives[:, 1])
    own, other = drives[counted].ravel(), drives[counted, ::-1].ravel()
    couples, couple = np.unique(own * count + other, return_inverse=True)
    own, other = np.divmod(couples, count)
    sums = np.stack(
        [
            np.bincount(couple, np.repeat(c[counted], 2), len(couples))
            for c in (matches.matched, matches.shared)
        ]
    )
    totals = np.stack([np.bincount(own, row, count) for row in sums])
    elsewhere = np.stack([np.bincount(own, row, count) for row in totals[:, other] - sums])
    ours, theirs = (matched / np.maximum(shared, _WELL_SHARED) for matched, shared in (totals, elsewhere))
    return (np.bincount(own, minlength=count) >= 2) & (theirs > _AGREEING) & (ours < min_agreement * theirs)
