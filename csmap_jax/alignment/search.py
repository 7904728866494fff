"""Compares two local maps at every shift, since lanes repeat every few metres and roads look alike."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int, UInt8

from csmap_jax.alignment.landmarks import Landmarks
from csmap_jax.alignment.matching import PARALLEL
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
        return CELL * (np.arange(self.same.shape[1]) - self.same.shape[1] // 2)


def search_shifts(segments: Segments, pairs: Int[np.ndarray, "pairs 2"], radius: float) -> Surfaces:
    """Tries the shifts within `radius` metres on each axis."""
    metres = np.arange(-np.ceil(radius), np.ceil(radius) + 1)
    axis = np.arange(metres[0], metres[-1] + CELL / 2, CELL)
    blur = np.exp(-0.5 * ((axis[:, None] - axis) / _BLUR) ** 2).astype(np.float32)
    blur = (blur > 1e-6) * blur / np.float32(np.sqrt(np.sqrt(2 * np.pi) * _BLUR))  # Subnormals are slow.
    upsample = np.stack([np.interp(axis, metres, unit) for unit in np.eye(len(metres))], 1).astype(np.float32)
    found, agreement = np.zeros((3, len(pairs), len(axis), len(axis)), np.uint8), np.zeros(len(pairs))
    road = np.zeros(len(pairs), complex)
    for index, (a, b) in enumerate(pairs.tolist()):
        own, other = (segments.landmarks[slice(*segments.bounds[n : n + 2])] for n in (a, b))
        position = own.position + (segments.centre[a] - segments.centre[b])
        weights, road[index] = _balanced_weights(own), np.sqrt(-np.sign(own.weight @ own.normal**2))
        matched = blur @ _votes(own, position, weights, other, len(axis)) @ blur
        shared = upsample @ _in_view(segments.views[b], position, weights, len(metres)) @ upsample.T
        share = np.minimum(matched, shared) / (shared + np.float32(_SMALL_OVERLAP))
        peak = np.unravel_index(share.argmax(), share.shape)
        agreement[index] = matched[peak] / (shared[peak] + 3 * _SMALL_OVERLAP)
        usual = min(matched[peak] / (shared[peak] + 1e-9), 1)
        matched = _widened(matched)
        apart = 1 - _oncoming(segments, a, b, axis)
        conflict = np.maximum(np.float32(_TOLERATED * usual) * shared - matched, 0)
        found[0, index] = 255 * apart * np.exp(-_CONFLICT * conflict)
        found[1, index] = 255 * apart * np.minimum(matched / (usual * shared.max() + 1e-9), 1) ** 3
        found[2, index] = 255 * np.exp(_SHARPNESS * (share - share[peak]))
    return Surfaces(
        pairs, found[0], found[1], found[2], agreement, np.interp(agreement, _ALIKE, (0, 1)), road
    )


def likeliest_shifts(surfaces: Surfaces, spread: float) -> Float[np.ndarray, "pairs 2"]:
    """Each pair's best shift by itself, under a Gaussian prior of `spread` metres."""
    shifts = np.stack(np.meshgrid(surfaces.axis, surfaces.axis, indexing="ij"), axis=-1).reshape(-1, 2)
    prior = np.exp(-0.5 * np.square(shifts / spread).sum(1))
    return shifts[[((best.ravel() + 0.01) * prior).argmax() for best in surfaces.best]]


def _oncoming(segments: Segments, a: int, b: int, axis: np.ndarray) -> np.ndarray | float:
    """From 0 to nearly 1, whether each shift has two passes drive one lane in opposite directions."""
    first, second = np.exp(-1j * segments.bodies.offset[[a, b], 2])
    if segments.drive[b] < 0 or (first * second.conj()).real > -PARALLEL:
        return 0.0
    between = axis[:, None] + 1j * axis + segments.centre[a] - segments.centre[b]
    return _ONCOMING * np.exp(-np.square((between * np.sign(first - second).conj()).imag))


def _widened(surface: np.ndarray) -> np.ndarray:
    """The best value within a cell, since an error in yaw keeps a pair from agreeing with all at once."""
    for view in (surface, surface.T):
        view[1:-1] = np.maximum(view[1:-1], np.maximum(view[2:], view[:-2]))
    return surface


def _votes(
    own: Landmarks, position: np.ndarray, weights: np.ndarray, other: Landmarks, size: int
) -> np.ndarray:
    """Each pair of parallel landmarks of one class votes for the shift that joins them."""
    normals, others = (np.array([p.normal.real, p.normal.imag], np.float32) for p in (own, other))
    i, j = np.nonzero((np.abs(normals.T @ others) > PARALLEL) & (own.classes[:, None] == other.classes))
    cell = (other.position[j] - position[i]) / CELL
    x, y = (np.rint(part).astype(int) + size // 2 for part in (cell.real, cell.imag))
    near = np.flatnonzero((np.minimum(x, y) >= 0) & (np.maximum(x, y) < size))
    i, j = i[near], j[near]
    alike = 1 + _PAINT * np.minimum(own.solid[i] * other.solid[j], 0)
    votes = np.bincount(x[near] * size + y[near], weights[i] * other.weight[j] * alike, size**2)
    return votes.reshape(size, size).astype(np.float32)


def _in_view(view: np.ndarray, position: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """The weight of the points that fall in a view, at each shift by whole metres."""
    padded = np.zeros((len(view) + 2 * size,) * 2, np.uint8)
    padded[size:-size, size:-size] = view
    windows = np.lib.stride_tricks.sliding_window_view(padded, (size, size))
    x, y = (np.rint(axis).astype(int) + len(windows) // 2 for axis in (position.real, position.imag))
    near = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < len(windows))
    rows = windows[x[near], y[near]].reshape(-1, size**2).astype(np.float32)
    return ((weights[near] / 255).astype(np.float32) @ rows).reshape(size, size)


def _balanced_weights(points: Landmarks) -> Float[np.ndarray, "n"]:
    """Weights times leverages, so that a few lines across the road count as much as the many along it.

    The leverage of a normal n is n' (M + eI)^-1 n, where M is the sum of weight * n n'.
    """
    weight, doubled = points.weight, points.normal**2
    total, moment = weight.sum() / 2 + _SHORT_LINE, weight @ doubled / 2
    return weight * (total - (moment.conjugate() * doubled).real) / (total**2 - abs(moment) ** 2)
