"""Decides which lane and which road each pass was on, before any pose is moved.

One pass at a time takes its most probable chain of shifts, given all the others. The chain follows the pass's
own motion, so it cannot slip into the next lane. Conflicting lines count against a shift all along the road.
Agreeing lines count for it only as often as the pose error renews itself, because the next lane or road
looks alike however long they run side by side.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import fft

from csmap_jax.alignment.error_model import gaussians
from csmap_jax.alignment.graph import level_shares
from csmap_jax.alignment.search import CELL, Surfaces

_SWEEPS = 3
_REACH = 4.5  # standard deviations that a pass may move
_SHARED_ERROR = 1.5  # the variance of a pass about its partners, which are off too, relative to its own
_NEW_LANE = 0.03  # the weight of a place that no partner has driven, against 1 for each that has
_DRIFT = (0.15, 0.08)  # of the error along and across the road, between two segments: shares of its size
_PLACED = 0.3  # the standard deviation of a placed segment, in metres
_FLOOR = 0.01


def place(
    surfaces: Surfaces,
    sigma: Float[np.ndarray, "segments"],
    gap: Float[np.ndarray, "segments"],
    heading: Float[np.ndarray, "segments"],
) -> Float[np.ndarray, "segments 2"]:
    """Each segment's shift, in metres. `gap` is the time since the segment before, or infinite."""
    pairs, shifts, spread = surfaces.pairs, np.zeros((len(sigma), 2)), np.maximum(sigma, _PLACED)
    ends = np.argsort(pairs.ravel(), kind="stable")
    ends_of = np.split(ends, np.searchsorted(pairs.ravel()[ends], np.arange(1, len(sigma))))
    shares, passes = level_shares(gap), _passes(pairs, gap)
    passes = [own for own in passes if sigma[own].any() and any(len(ends_of[n]) for n in own)]
    passes.sort(key=lambda own: (sigma[own].max().round(1), -sum(len(ends_of[n]) for n in own)))
    for own in passes * _SWEEPS:
        reach = np.ceil(min(_REACH * sigma[own].max() + 1, surfaces.axis[-1]) / CELL)
        axis = CELL * np.arange(-reach, reach + 1)
        squares, scores = axis[:, None] ** 2 + axis**2, []
        variance = _SHARED_ERROR * np.maximum(sigma[own], 0.1) ** 2
        for n, own_variance in zip(own, variance, strict=True):
            conflict, same = _against_partners(surfaces, ends_of[n], axis, shifts, spread)
            scores.append(conflict + shares[n] * (np.log(_NEW_LANE + same) - squares / (2 * own_variance)))
        drift = np.outer(sigma[own] * np.sqrt(np.minimum(gap[own], 600) / 5), _DRIFT) + CELL / 2
        shifts[own], spread[own] = axis[_best_chain(scores, drift / CELL, heading[own])], _PLACED
    return shifts


def _passes(pairs: Int[np.ndarray, "pairs 2"], gap: Float[np.ndarray, "segments"]) -> list[np.ndarray]:
    """Cuts each drive where it comes back to ground that it has seen."""
    latest, starts = np.full(len(gap), -1), [0]
    np.maximum.at(latest, pairs[:, 1], pairs[:, 0])
    for segment in range(1, len(gap)):
        if np.isinf(gap[segment]) or latest[segment] >= starts[-1]:
            starts.append(segment)
    return np.split(np.arange(len(gap)), starts[1:])


def _against_partners(
    surfaces: Surfaces, ends: np.ndarray, axis: np.ndarray, shifts: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each shift of a segment: the log-likelihood of its conflicts, and how many partners it repeats."""
    pair, side = np.divmod(ends, 2)
    partner, sign = surfaces.pairs[pair, 1 - side], 1 - 2 * side[:, None]
    x, y = (
        gaussians(surfaces.axis, sign * (axis - own[:, None]), spread[partner, None])
        for own in shifts[partner].T
    )
    conflict = x @ (1 - surfaces.possible[pair] / np.float32(255)) @ y.mT
    same = x @ (surfaces.same[pair] / np.float32(255)) @ y.mT
    return np.log(np.maximum(1 - conflict, _FLOOR)).sum(0) / np.sqrt(max(len(pair), 1)), same.sum(0)


def _best_chain(scores: list[np.ndarray], drift: np.ndarray, heading: np.ndarray) -> Int[np.ndarray, "n 2"]:
    """Filters forwards, and picks cells backwards. `drift` is in cells, along and across `heading`."""
    size = len(scores[0])
    padded = fft.next_fast_len(size + 12, real=True)
    offsets = (np.arange(padded) + padded // 2) % padded - padded // 2
    beliefs, kernels, expected = [], [], np.ones((size, size))
    for n, score in enumerate(scores):
        step = (offsets[:, None] + 1j * offsets) * np.exp(-1j * heading[n])
        kernels.append(
            np.exp(-0.5 * np.minimum((step.real / drift[n, 0]) ** 2 + (step.imag / drift[n, 1]) ** 2, 60))
        )
        if n:
            spectrum = fft.rfft2(beliefs[-1], (padded, padded)) * fft.rfft2(kernels[-1])
            expected = fft.irfft2(spectrum, (padded, padded))[:size, :size].clip(1e-13)
        belief = np.log(expected) + score
        beliefs.append(np.exp(belief - belief.max()))
    cells, allowed = [], np.ones((size, size))
    for belief, kernel in zip(beliefs[::-1], kernels[::-1], strict=True):
        cells.append(divmod((belief * allowed).argmax(), size))
        allowed = np.roll(kernel, cells[-1], (0, 1))[:size, :size]
    return np.array(cells[::-1])
