"""Decides which lane and which road each pass was on, before any pose is moved.

One pass at a time takes its most probable chain of shifts, given all the others. The chain follows the pass's
own motion, so it cannot slip into the next lane. Conflicting lines count against a shift all along the road.
Agreeing lines count for it only as often as the pose error renews itself, because the next lane or road
looks alike however long they run side by side.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from csmap_jax.alignment.graph import MEMORY, level_shares
from csmap_jax.alignment.keyframes import Keyframes
from csmap_jax.alignment.search import CELL, Surfaces, gaussians
from csmap_jax.alignment.segments import Segments

_SWEEPS = 2
_REACH = 4.5  # standard deviations that a pass may move
_OTHER_ROAD = 3.5  # standard deviations beyond which the best place of a whole pass is not believed
_NEW_LANE = 0.03  # the weight of a place that no partner has driven, against 1 for each that has
_ONE_ROAD = 300.0  # the odds that partners with lines in common are on one road
_DRIFT = 0.15  # of the error in 5 s, as a share of its size
_PLACED, _BLUR = 0.3, 0.1  # the standard deviation of a placed segment: metres, and a share of its error
_FLOOR, _TOLERATED = 0.02, 0.4  # the likelihoods of a conflict that count in full, and not at all


def place(
    frames: Keyframes,
    segments: Segments,
    surfaces: Surfaces,
    sigma: Float[np.ndarray, "segments"],
    suggested: float,
) -> Float[np.ndarray, "segments 3"]:
    """The segments' poses, after shifts that are likely under position errors of `sigma` metres.

    The drives by themselves `suggested` an error too. A pass may move as far as the larger allows.
    """
    gap = np.diff(frames.time[segments.anchor], prepend=0)
    gap[(np.diff(segments.drive, prepend=-1) != 0) | (segments.drive < 0)] = np.inf
    pairs, shifts, spread = surfaces.pairs, np.zeros((len(sigma), 2)), np.maximum(sigma, _PLACED)
    ends = np.argsort(pairs.ravel(), kind="stable")
    ends_of = np.split(ends, np.searchsorted(pairs.ravel()[ends], np.arange(1, len(sigma))))
    shares, placed = level_shares(gap), sigma < _PLACED
    for own in _passes(pairs, gap, placed) * _SWEEPS:
        # The partners may all be off, so the prior is centred on their shifts.
        partners = pairs.ravel()[np.concatenate([ends_of[n] for n in own]) ^ 1]
        trust = placed[partners] / np.maximum(sigma[partners], 0.01) ** 2
        centre = CELL * np.round(trust @ shifts[partners] / (trust.sum() + 1e-9) / CELL)
        reach = np.ceil(min(_REACH * sigma[own].max() + 1, surfaces.axis[-1]) / CELL)
        axis = CELL * np.arange(-reach, reach + 1)
        squares, scores = (axis[:, None] ** 2 + axis**2) / 4, []  # A shift is the difference of two errors.
        overlap = np.array([surfaces.alike[ends_of[n] // 2].max(initial=0) + 0.01 for n in own])
        renewals = overlap * (1 / max(overlap.sum(), 1) + np.median(gap[own].clip(0, 6)) / (2 * MEMORY))
        for n, renewal in zip(own, renewals, strict=True):
            conflict, alike = _against_partners(surfaces, ends_of[n], axis, shifts - centre, spread)
            scores.append(conflict + renewal * alike - shares[n] * squares / max(sigma[n], 0.1) ** 2)
        drift = _DRIFT * sigma[own] * np.sqrt(np.minimum(gap[own], 600) / 5) + CELL / 2
        chain = axis[_best_chain(scores, gaussians(axis, axis, drift[:, None]).astype(float))]
        # Conflicts add up along a pass until they outweigh any prior, even that against the next road.
        believed = np.hypot(*chain.T).mean() < _OTHER_ROAD * max(sigma[own].max(), suggested) + CELL
        shifts[own] = centre + believed * chain
        placed[own], spread[own] = True, np.hypot(_PLACED, _BLUR * sigma[own])
    return segments.poses + np.c_[shifts, 0 * sigma]


def _passes(pairs: Int[np.ndarray, "pairs 2"], gap: np.ndarray, placed: np.ndarray) -> list[np.ndarray]:
    """The drives, cut where they come back to ground that they have seen, in the order of placing.

    Each shares the most with those before it, so that one road does not grow from two places.
    """
    latest, starts = np.full(len(gap), -1), [0]
    np.maximum.at(latest, pairs[:, 1], pairs[:, 0])
    for segment in range(1, len(gap)):
        if np.isinf(gap[segment]) or latest[segment] >= starts[-1]:
            starts.append(segment)
    passes, number = np.split(np.arange(len(gap)), starts[1:]), np.searchsorted(starts, pairs, "right") - 1
    ties = sparse.csr_array((np.ones(len(pairs)), tuple(number.T)), (len(starts),) * 2)
    ties = ties + ties.T
    fixed = np.logical_and.reduceat(placed, starts)
    pull, order = np.where(fixed | (ties.sum(1) == 0), -np.inf, ties @ (fixed + 1e-6)), []
    while np.isfinite(pull[best := pull.argmax()]):
        row = slice(*ties.indptr[best : best + 2])
        pull[ties.indices[row]] += ties.data[row]
        pull[best] = -np.inf
        order.append(passes[best])
    return order


def _against_partners(
    surfaces: Surfaces, ends: np.ndarray, axis: np.ndarray, shifts: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each shift of a segment: the log-likelihood of its conflicts, and the log prior of its place."""
    pair, side = np.divmod(ends, 2)
    partner, sign = surfaces.pairs[pair, 1 - side], 1 - 2 * side[:, None]
    count = max(float(surfaces.alike[pair].sum()), 1)
    x, y = gaussians(surfaces.axis, sign * (axis - shifts[partner].T[..., None]), spread[partner, None])
    possible, same, best = (part[pair] / np.float32(255) for part in surfaces[1:4])
    # The root forgives passes that meet end to end, whose lines agree less well at the limit of their range.
    conflict, same, best = (x @ part @ y.mT for part in (1 - possible, same, np.sqrt(best)))
    one_road = np.log1p(_ONE_ROAD * surfaces.alike[pair, None, None].astype(np.float32) * best).sum(0) / count
    conflicts = np.log(np.clip((1 - conflict) / _TOLERATED, _FLOOR, 1)).sum(0) / np.sqrt(count)
    return conflicts, one_road + np.log(_NEW_LANE + same.sum(0))


def _best_chain(
    scores: list[np.ndarray], steps: Float[np.ndarray, "n cells cells"]
) -> Int[np.ndarray, "n 2"]:
    """Filters forwards, and picks cells backwards. `steps` has the chance of each move on either axis."""
    beliefs, cells, allowed = list[np.ndarray](), [], np.ones(1)
    for score, step in zip(scores, steps, strict=True):
        belief = score + (np.log(step @ beliefs[-1] @ step) if beliefs else 0)
        beliefs.append(np.exp(belief - belief.max()))
    for belief, step in zip(beliefs[::-1], steps[::-1], strict=True):
        cells.append(divmod((belief * allowed).argmax(), len(belief)))
        allowed = np.outer(*step[list(cells[-1])])
    return np.array(cells[::-1])
