"""Continuous dynamic time warping (CDTW) of batches of curves.

CDTW is the least integral of squared distance along a monotone path through the two curves' arc lengths
(Eq. 4). It is reported in metres, as `sqrt(CDTW / (L1 + L2))`. Curves are padded by repeating their last
point, which does not change the result. They should be near the origin, since the arithmetic is float32.

Both curves are resampled evenly, and the path is found by dynamic programming on that grid. The optimal path
follows the "valley" of the cost, where each point is paired with its nearest point on the other curve. The
valley generally falls between grid nodes, so a node near it is moved onto it before its cost is taken. This
makes a 1 m grid accurate to a few centimetres.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

_FAR = 1e30
# Nodes within this many grid steps of the valley are moved onto it. Over 0.5 lets a path change diagonal.
_REACH = 0.6


class Alignment(NamedTuple):
    """How two curves correspond. The path may repeat points, and ends at the far end of both curves."""

    distance: Float[Array, "*batch"]  # root mean square over the whole path
    path: Float[Array, "*batch steps 2"]  # arc lengths along a (never falling) and along b
    overlap: Bool[Array, "*batch steps"]  # False where one curve runs on beyond the other's end
    overlap_distance: Float[Array, "*batch"]  # root mean square within the overlap; infinite if there is none
    overlap_length: Float[Array, "*batch"]  # mean of the two curves' lengths within the overlap
    flipped: Bool[Array, "*batch"]  # b was matched backwards, so its arc length falls along the path


class EvenCurves(NamedTuple):
    """Evenly resampled curves. The batch axes come last, which suits SIMD."""

    x: Float[Array, "samples *batch"]
    y: Float[Array, "samples *batch"]
    tangent_x: Float[Array, "samples *batch"]
    tangent_y: Float[Array, "samples *batch"]
    step: Float[Array, "*batch"]

    @classmethod
    def of(cls, points: Float[Array, "*batch samples 2"], step: Float[Array, "*batch"]) -> "EvenCurves":
        """From points that are `step` metres apart along their curves."""
        xy = jnp.moveaxis(points, (-1, -2), (0, 1))
        tangents = jnp.asarray(jnp.gradient(xy, axis=1)) / jnp.maximum(step, 1e-6)[None, None]
        return cls(xy[0], xy[1], tangents[0], tangents[1], step)


def pad_curves(curves: Sequence[np.ndarray], points: int | None = None) -> Float[np.ndarray, "curves n 2"]:
    """Stacks ragged curves by repeating their last points, by default up to a power of two."""
    points = points or 1 << (max(map(len, curves)) - 1).bit_length()
    return np.stack([curve[np.minimum(np.arange(points), len(curve) - 1)] for curve in curves])


@functools.partial(jax.jit, static_argnames="samples")
def cdtw(
    a: Float[ArrayLike, "*#batch n 2"], b: Float[ArrayLike, "*#batch m 2"], samples: int = 64
) -> Float[Array, "*batch"]:
    """The root mean square distance between curves `a` and `b` along their best alignment, in metres.

    Batch axes broadcast. Choose `samples`, the grid size, to give a sample about every metre.
    """
    return grid_distance(*_even_pair(a, b, samples))


@functools.partial(jax.jit, static_argnames=("samples", "either_direction"))
def align(
    a: Float[ArrayLike, "*#batch n 2"],
    b: Float[ArrayLike, "*#batch m 2"],
    samples: int = 64,
    either_direction: bool = False,
) -> Alignment:
    """The warping path and the part of it where the curves overlap, in `2 * samples - 1` steps.

    With `either_direction`, b is also tried in reverse. Use it for detections, which have no direction.
    """

    @functools.partial(jnp.vectorize, signature="(n,2),(m,2)->(),(k,2),(k),(),(),()")
    def one_pair(a: Array, b: Array) -> tuple[Array, ...]:
        flipped = cdtw(a, b[::-1], samples) < cdtw(a, b, samples) if either_direction else jnp.array(False)
        first, second = _even_pair(a, jnp.where(flipped, b[::-1], b), samples)
        total, moves = _sweep(first, second)
        path, *overlap = _trace(first, second, moves)
        path = path.at[:, 1].set(jnp.where(flipped, path[-1, 1] - path[:, 1], path[:, 1]))
        return _root_mean(total, first, second), path, *overlap, flipped

    return Alignment(*one_pair(a, b))


def grid_distance(a: EvenCurves, b: EvenCurves) -> Float[Array, "*batch"]:
    """`cdtw` of curves that are resampled already. Their batches have the same rank, and broadcast."""
    return _root_mean(_sweep(a, b)[0], a, b)


def _even_pair(a: ArrayLike, b: ArrayLike, samples: int) -> list[EvenCurves]:
    @functools.partial(jnp.vectorize, signature="(n,2)->(s,2),()")
    def resample(curve: Array) -> tuple[Array, Array]:
        steps = _safe_root(jnp.sum(jnp.diff(curve, axis=0) ** 2, -1))
        along = jnp.cumulative_sum(steps, include_initial=True)
        at = jnp.linspace(0.0, 1.0, samples) * along[-1]
        return jax.vmap(jnp.interp, (None, None, 1), 1)(at, along, curve), along[-1] / (samples - 1)

    rank = max(jnp.ndim(a), jnp.ndim(b))
    return [EvenCurves.of(*resample(jnp.array(curves, float, ndmin=rank))) for curves in (a, b)]


def _safe_root(square: Array) -> Array:
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)


def _rows(curves: EvenCurves, index: Array | slice) -> EvenCurves:
    return curves._replace(**{name: getattr(curves, name)[index] for name in curves._fields[:4]})


def _nodes(a: EvenCurves, b: EvenCurves) -> tuple[Array, Array, Array]:
    """Each node's squared distance, whether it slid onto the valley, and how far along a it slid."""
    dx, dy = a.x - b.x, a.y - b.y
    wx, wy = a.tangent_x + b.tangent_x, a.tangent_y + b.tangent_y
    slope = dx * wx + dy * wy
    slide = -slope / (wx * wx + wy * wy + 1e-6)
    in_valley = jnp.abs(slide) <= _REACH / 2 * jnp.maximum(a.step, b.step)[None]
    return dx * dx + dy * dy + jnp.where(in_valley, slide * slope, 0.0), in_valley, slide


def _sweep(a: EvenCurves, b: EvenCurves) -> tuple[Array, Array]:
    """Dynamic programming over anti-diagonals. A move is 0 along both curves, 1 along a and 2 along b."""
    samples = len(a.x)
    half_a, half_b = a.step[None] / 2, b.step[None] / 2
    # Off the valley the path runs along one curve, where the trapezoid rule is too high by step^2 / 6.
    excess = jnp.minimum(a.step, b.step)[None] ** 2 / 6
    # Row i of anti-diagonal k meets b's sample k - i. Rows beyond b's ends never lead to the last node.
    runway = _rows(b, jnp.clip(jnp.arange(2 * samples - 2, -samples, -1), 0, samples - 1))

    def costs(k: Array | int) -> Array:
        window = (jax.lax.dynamic_slice_in_dim(part, 2 * samples - 2 - k, samples) for part in runway[:4])
        square, in_valley, _ = _nodes(a, b._replace(**dict(zip(b._fields, window, strict=False))))
        return jnp.where(in_valley, square, square - excess)

    def lower(values: Array) -> Array:
        return jnp.concatenate([jnp.full_like(values[:1], _FAR), values[:-1]])

    def advance(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Array]:
        total, cost, diagonal = carry
        new_cost = costs(k)
        by_both = diagonal + (half_a + half_b) * new_cost
        by_a = lower(total + half_a * cost) + half_a * new_cost
        by_b = total + half_b * (cost + new_cost)
        best = jnp.minimum(by_both, jnp.minimum(by_a, by_b))
        moves = jnp.where(by_both <= jnp.minimum(by_a, by_b), 0, jnp.where(by_a <= by_b, 1, 2))
        return (best, new_cost, lower(total + (half_a + half_b) * cost)), moves.astype(jnp.int8)

    cost = costs(0)
    unreached = jnp.full_like(cost, _FAR)
    start: tuple[Array, ...] = (unreached.at[0].set(0.0), cost, unreached)
    (total, _, _), moves = jax.lax.scan(advance, start, jnp.arange(1, 2 * samples - 1))
    return total[-1], moves


def _root_mean(total: Array, a: EvenCurves, b: EvenCurves) -> Array:
    ends = jnp.array([0, -1])
    square, in_valley, slide = _nodes(_rows(a, ends), _rows(b, ends))
    # The path's ends are fixed, so add the cost of getting from each end to its node on the valley.
    total = total + jnp.sum(jnp.where(in_valley, jnp.abs(2 * slide) ** 3 / 3, 0.0), axis=0)
    length = (a.step + b.step) * (len(a.x) - 1)
    return _safe_root(jnp.where(length > 0, total / jnp.where(length > 0, length, 1.0), square[0]))


def _trace(a: EvenCurves, b: EvenCurves, moves: Array) -> tuple[Array, Array, Array, Array]:
    """One pair's path, with the mask, distance and length of its overlap."""
    last = len(a.x) - 1

    def back(node: Array, _: None) -> tuple[Array, Array]:
        move = moves[jnp.maximum(node.sum() - 1, 0), node[0]]
        return jnp.maximum(node - jnp.stack([move != 2, move != 1]), 0), node

    nodes = jax.lax.scan(back, jnp.array([last, last]), length=2 * last + 1, reverse=True)[1]
    square, in_valley, slide = _nodes(_rows(a, nodes[:, 0]), _rows(b, nodes[:, 1]))
    steps = jnp.stack([a.step, b.step])[None]
    slide = jnp.where(in_valley, slide, 0.0)
    path = jax.lax.cummax(jnp.clip(nodes * steps + jnp.stack([slide, -slide], -1), 0, last * steps))

    # Outside the overlap, the path advances along one curve and stays at the other's end.
    index = jnp.arange(len(nodes))
    begin = jnp.max(jnp.where(nodes.min(-1) == 0, index, 0))
    end = jnp.min(jnp.where(nodes.max(-1) == last, index, 2 * last))
    interior = (nodes.min(-1) > 0) & (nodes.max(-1) < last)
    overlap = (index >= begin) & (index <= end) & (in_valley | interior) & in_valley.any()
    inside = jnp.where(overlap[1:] & overlap[:-1], jnp.diff(path.sum(-1)), 0.0)
    mean = jnp.sum(inside * (square[1:] + square[:-1]) / 2) / jnp.maximum(inside.sum(), 1e-9)
    distance = jnp.where(inside.sum() > 0, _safe_root(mean), jnp.inf)
    path = path.at[0].set(0.0).at[-1].set(last * steps[0])
    return path, overlap & (inside.sum() > 0), distance, inside.sum() / 2
