"""Aligns a set of drives with each other, and with a base map if there is one."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from csmap_jax.alignment.error_model import estimate_errors
from csmap_jax.alignment.matching import Matches, match_pairs
from csmap_jax.alignment.pairing import choose_pairs
from csmap_jax.alignment.result import Alignment, Correction
from csmap_jax.alignment.search import search_shifts
from csmap_jax.alignment.segments import Segments, cut_segments
from csmap_jax.alignment.solver import PoseGraph, solve
from csmap_jax.config.alignment import AlignmentSettings
from csmap_jax.records import Drive, MapLine
from csmap_jax.runtime import traced_once

_SEARCH_SIGMAS = 3.5  # times a stated error, that the search reaches at least
_LATER_RADII = (6.0, 0.0)  # metres searched around the solution in each later round
_MIN_MATCHED, _MIN_AGREEMENT = 10.0, 0.45  # of a pair that becomes a factor: weighted metres, and their share
_GATE = 20.0  # the squared Mahalanobis distance under the prior, beyond which a shift is a false match
_WELL_SHARED = 40.0  # weighted metres that a pair must share to count against a drive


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
    corrections = np.zeros((len(segments.drive), 3))
    stated = np.nanmax([settings.pose_error, *segments.sigma])
    radius = np.clip(_SEARCH_SIGMAS * stated, settings.search_radius, 3 * settings.search_radius)
    matches = _register(segments, pairs, corrections, float(radius))
    if not (good := _reliable(matches)).any():
        return Alignment()
    error, sigma = estimate_errors(segments, pairs[good], Matches(*(c[good] for c in matches)), settings)
    for radius in _LATER_RADII if sigma.any() else ():
        corrections = _optimise(segments, sigma, pairs, matches, settings)
        matches = _register(segments, pairs, corrections, radius)
    if sigma.any():
        corrections = _optimise(segments, sigma, pairs, matches, settings)
    matches = _register(segments, pairs, corrections, 0.0)

    left_out = _misfits(segments, pairs, matches, settings.min_agreement)
    weights = matches.matched * _reliable(matches) + 1e-12
    before, after = (
        float(np.average(a, weights=weights)) for a in (matches.apart_given, matches.apart_start)
    )
    found = {}
    for number, name in enumerate(segments.names):
        own = segments.drive == number
        if corrections[own].any() or left_out[number]:
            times, offsets = _knots(segments.time[own], corrections[own], segments.spans[number])
            found[name] = Correction(times, offsets, float(sigma[own].mean()), bool(left_out[number]))
    return Alignment(found, error, before, after, int(good.sum()))


def _register(
    segments: Segments,
    pairs: Int[np.ndarray, "pairs 2"],
    corrections: Float[np.ndarray, "segments 3"],
    radius: float,
) -> Matches:
    """Matches each pair, after searching `radius` metres around where the corrections put it."""
    a, b = corrections[pairs.T]
    shifts = search_shifts(segments, pairs, (a - b)[:, :2], radius) if radius else (a - b)[:, :2]
    return match_pairs(segments, pairs, np.column_stack([shifts, a[:, 2], b[:, 2]]))


def _reliable(matches: Matches) -> Bool[np.ndarray, "pairs"]:
    return (matches.matched > _MIN_MATCHED) & (matches.agreement > _MIN_AGREEMENT)


def _optimise(
    segments: Segments,
    sigma: Float[np.ndarray, "segments"],
    pairs: Int[np.ndarray, "pairs 2"],
    matches: Matches,
    settings: AlignmentSettings,
) -> Float[np.ndarray, "segments 3"]:
    """Solves the pose graph of the reliable matches. Sizes are padded to powers of 4, so few are compiled."""
    shift, information = matches.mean[:, :2, None], matches.information[:, :2, :2]
    spread = np.square(sigma[pairs]).sum(1)[:, None, None] + 0.1
    surprise = (shift * np.linalg.solve(np.eye(2) + spread * information, information @ shift)).sum((1, 2))
    used = _reliable(matches) & (surprise < _GATE)
    steps = np.diff(segments.time, prepend=0.0).clip(0.01 * settings.correlation_time)
    decay = np.exp(-steps / settings.correlation_time) * (np.diff(segments.drive, prepend=-2) == 0)
    nodes = 4 ** int(np.ceil(np.log2(max(len(sigma), used.sum() / 4, 64)) / 2))

    def padded(values: np.ndarray, size: int, dtype: type = np.float32) -> np.ndarray:
        return np.concatenate([values, np.zeros((size - len(values), *values.shape[1:]))]).astype(dtype)

    graph = PoseGraph(
        padded(np.outer(sigma, [1, 1, settings.heading_error]), nodes),
        padded(decay, nodes),
        padded(pairs[used], 4 * nodes, np.int32),
        padded(matches.mean[used], 4 * nodes),
        padded(matches.information[used], 4 * nodes),
    )
    return np.asarray(_solve(*graph), float)[: len(sigma)]


def solve_arrays(*arrays: Array) -> Array:
    """The corrections for the `PoseGraph` with these fields."""
    return solve(PoseGraph(*arrays)).corrections


_solve = traced_once(solve_arrays)


def _misfits(
    segments: Segments, pairs: Int[np.ndarray, "pairs 2"], matches: Matches, min_agreement: float
) -> Bool[np.ndarray, "_drives"]:
    """The drives that disagree with two or more others, which agree among themselves.

    Disagreement with a base map does not count, since the road may have changed.
    """
    drives, count = segments.drive[pairs], len(segments.names)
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
    return (
        (np.bincount(own, minlength=count) >= 2) & (theirs > _MIN_AGREEMENT) & (ours < min_agreement * theirs)
    )


def _knots(
    times: Float[np.ndarray, "n"], offsets: Float[np.ndarray, "n 3"], span: Float[np.ndarray, "2"]
) -> tuple[np.ndarray, np.ndarray]:
    """Extends the segments' corrections linearly to the drive's first and last frames."""
    if len(times) < 2:
        return times, offsets
    outer, inner = [0, -1], [1, -2]
    reach = (np.abs(span - times[outer]) / np.maximum(np.abs(times[outer] - times[inner]), 1e-9)).clip(0, 0.5)
    first, last = offsets[outer] + reach[:, None] * (offsets[outer] - offsets[inner])
    return np.r_[span[0], times, span[1]], np.vstack([first, offsets, last])
