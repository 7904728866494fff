"""Compares two local maps at every shift, since lanes repeat every few metres and roads look alike."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int, UInt8
from scipy import ndimage

from csmap_jax.alignment.landmarks import PARALLEL, Landmarks
from csmap_jax.alignment.segments import Segments

CELL = 0.5  # metres between the shifts that are tried
_BLUR = 0.6  # metres
_SHORT_LINE = 6.0  # weighted metres; a direction with less line than this counts for less
_SMALL_OVERLAP = 0.05  # added to the normaliser, so that a few matching points are no perfect match
_CONFLICT = 12.0  # nats, if one pass saw bare road at all of the other's lines
_SHARPNESS = 20.0  # nats from no agreement to the best
_TOLERATED = 0.8  # the share of a pair's best agreement below which its lines conflict
_ALIKE = (0.15, 0.45)  # the agreements of passes that are surely not of one road, and that may well be
_ONCOMING = 0.98  # how surely two passes in one lane go the same way
_PAINT = 0.7  # the share of a match that is lost between a solid line and a dashed one


class Surfaces(NamedTuple):
    """For each pair and each shift of its first segment, three measures from 0 to 255."""

    pairs: Int[np.ndarray, "pairs 2"]
    possible: UInt8[np.ndarray, "pairs cells cells"]  # low where one saw lines on the other's bare road
    same: UInt8[np.ndarray, "pairs cells cells"]  # high where both saw the same lines, and all of them
    best: UInt8[np.ndarray, "pairs cells cells"]  # high where what both could see agrees best
    agreement: Float[np.ndarray, "pairs"]  # the share of the lines that agree there
    alike: Float[np.ndarray, "pairs"]  # from 0 to 1, whether that is enough for one road
    road: Complex[np.ndarray, "pairs"]  # the main direction of the first segment's lines

    @property
    def axis(self) -> Float[np.ndarray, "_cells"]:
        return CELL * (np.arange(self.best.shape[1]) - self.best.shape[1] // 2)

    def where(self, chosen: Any) -> "Surfaces":
        return Surfaces(*(column[chosen] for column in self))

    def lookup(self, measure: np.ndarray, shifts: Complex[np.ndarray, "pairs n"]) -> np.ndarray:
        """One of the measures at some shifts of each pair."""
        x, y = (np.searchsorted(self.axis[1:] - CELL / 2, part) for part in (shifts.real, shifts.imag))
        return measure[np.arange(len(measure))[:, None], x, y]


def gaussians(axis: Float[np.ndarray, "cells"], mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The probability of each cell, along a last axis."""
    squares = np.square((axis - mean[..., None]) / spread[..., None]).clip(max=50)  # Subnormals are slow.
    return np.exp(np.log(CELL / np.sqrt(2 * np.pi) / spread[..., None]) - squares / 2, dtype=np.float32)


def search_shifts(segments: Segments, pairs: Int[np.ndarray, "pairs 2"], radius: float) -> Surfaces:
    """Tries the shifts within `radius` metres on each axis."""
    metres = np.arange(-np.ceil(radius), np.ceil(radius) + 1)
    axis = np.arange(metres[0], metres[-1] + CELL / 2, CELL)
    blur = gaussians(axis, axis, np.array(_BLUR)) * np.float32((2 * np.pi * _BLUR**2) ** 0.25 / CELL)
    upsample = (1 - np.abs(axis[:, None] - metres)).clip(0).astype(np.float32)
    shifts = (axis[:, None] + 1j * axis).astype(np.complex64)
    possible, same, best = np.zeros((3, len(pairs), len(axis), len(axis)), np.uint8)
    agreement, road = np.zeros(len(pairs)), np.zeros(len(pairs), complex)
    points, bounds = segments.upright, np.searchsorted(segments.upright.owner, range(len(segments.drive) + 1))
    for n, (a, b) in enumerate(pairs.tolist()):
        own, other = points[bounds[a] : bounds[a + 1]], points[bounds[b] : bounds[b + 1]]
        between = complex(*segments.poses[a, :2] - segments.poses[b, :2])
        own = replace(own, position=own.position + between, weight=_balanced(own.weight, own.normal))
        matched = blur @ _votes(own, other, len(axis)) @ blur
        shared = upsample @ _in_view(own, segments.views[b], len(metres)) @ upsample.T
        share = np.minimum(matched, shared) / (shared + _SMALL_OVERLAP)
        peak = np.unravel_index(share.argmax(), share.shape)
        usual = min(float(matched[peak] / (shared[peak] + 1e-9)), 1)
        near = ndimage.maximum_filter(matched, 3)  # An error in yaw keeps a pair from agreeing all at once.
        apart = 1 - _oncoming(segments, a, b, shifts + np.complex64(between))
        possible[n] = 255 * apart * np.exp(-_CONFLICT * np.maximum(_TOLERATED * usual * shared - near, 0))
        same[n] = 255 * apart * np.minimum(near / (usual * float(shared.max()) + 1e-9), 1).clip(1e-3) ** 3
        best[n] = 255 * np.exp(_SHARPNESS * (share - share[peak]))
        agreement[n] = matched[peak] / (shared[peak] + 3 * _SMALL_OVERLAP)
        road[n] = np.sqrt(-np.sign(points.weight[bounds[a] : bounds[a + 1]] @ own.normal**2))
    return Surfaces(pairs, possible, same, best, agreement, np.interp(agreement, _ALIKE, (0, 1)), road)


def _oncoming(segments: Segments, a: int, b: int, between: np.ndarray) -> np.ndarray | float:
    """From 0 to nearly 1, whether two passes so far apart drive one lane in opposite directions."""
    first, second = np.exp(1j * segments.poses[[a, b], 2])
    if segments.drive[b] < 0 or (first / second).real > -PARALLEL:
        return 0.0
    return _ONCOMING * np.exp(
        -np.square((between * complex(np.sign(first - second)).conjugate()).imag).clip(max=50)
    )


def _votes(own: Landmarks, other: Landmarks, size: int) -> np.ndarray:
    """Each pair of parallel landmarks of one class votes for the shift that joins them."""
    ours, theirs = (
        np.array([p.position.real / CELL, p.position.imag / CELL, p.normal.real, p.normal.imag], np.float32)
        for p in (own, other)
    )
    x, y = theirs[:2, None] - ours[:2, :, None]
    near = (np.maximum(np.abs(x), np.abs(y)) < size // 2) & (own.classes[:, None] == other.classes)
    voters = np.flatnonzero(near & (np.abs(ours[2:].T @ theirs[2:]) > PARALLEL))
    (i, j), cells = np.divmod(voters, x.shape[1]), np.rint(x.take(voters)) * size + np.rint(y.take(voters))
    alike = 1 + _PAINT * np.minimum(own.solid[i] * other.solid[j], 0)
    votes = np.bincount(cells.astype(int) + size**2 // 2, own.weight[i] * other.weight[j] * alike, size**2)
    return votes.reshape(size, size).astype(np.float32)


def _in_view(own: Landmarks, view: np.ndarray, size: int) -> np.ndarray:
    """The weight of the points that fall in a view, at each shift by whole metres."""
    padded = np.zeros((len(view) + 2 * size,) * 2, np.uint8)
    padded[size:-size, size:-size] = view
    windows = np.lib.stride_tricks.sliding_window_view(padded, (size, size))
    x, y = (np.rint(axis).astype(int) + len(windows) // 2 for axis in (own.position.real, own.position.imag))
    near = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < len(windows))
    rows = windows[x[near], y[near]].reshape(-1, size**2).astype(np.float32)
    return ((own.weight[near] / 255).astype(np.float32) @ rows).reshape(size, size)


def _balanced(weight: Float[np.ndarray, "n"], normal: Complex[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """Weights times leverages, so that a few lines across the road count as much as the many along it.

    The leverage of a normal n is n' (M + eI)^-1 n, where M is the sum of weight * n n'.
    """
    total, moment = weight.sum() / 2 + _SHORT_LINE, weight @ normal**2 / 2
    return weight * (total - (moment.conjugate() * normal**2).real) / (total**2 - abs(moment) ** 2)
