"""Draws lines and areas on a grid centred on the origin, with x along the first axis."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from csmap_jax.geometry.ragged import ragged_range

Segments = Float[np.ndarray, "_segments 2 2"]
_PIECE_CELLS = 2.0
_REACH_SIGMAS = 2.75


def cell_centres(shape: tuple[int, ...], cell: float) -> Float[np.ndarray, "h w 2"]:
    axes = [(np.arange(size) + 0.5 - size / 2) * cell for size in shape]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def segments_of(curves: Sequence[Real[np.ndarray, "_n 2"]]) -> Segments:
    return np.concatenate([np.zeros((0, 2, 2)), *(np.stack([c[:-1], c[1:]], axis=1) for c in curves)])


def draw_lines(
    segments: Segments, shape: tuple[int, ...], cell: float, sigma: float
) -> Float[np.ndarray, "h w"]:
    """exp(-d^2 / 2 sigma^2) of the distance d to the nearest segment, which keeps sub-cell positions."""
    reach = _REACH_SIGMAS * sigma / cell
    ends = _in_cells(segments, shape, cell)
    ends = _split(ends[_touches(ends, shape, reach)])
    ends = ends[_touches(ends, shape, reach)].astype(np.float32)
    window = np.arange(int(2 * reach + _PIECE_CELLS) + 1)
    first = np.ceil(ends.min(axis=1) - reach).astype(np.intp)
    rows, columns = first[:, 0] + window[:, None, None], first[:, 1] + window[None, :, None]
    x, y = rows.astype(np.float32) - ends[:, 0, 0], columns.astype(np.float32) - ends[:, 0, 1]
    dx, dy = (ends[:, 1] - ends[:, 0]).T
    inverse = 1 / np.maximum(dx * dx + dy * dy, np.float32(1e-12))
    along = np.clip(x * (dx * inverse) + y * (dy * inverse), 0, 1)
    profile = np.exp(((x - along * dx) ** 2 + (y - along * dy) ** 2) * np.float32(-0.5 * (cell / sigma) ** 2))
    # A one-cell border collects whatever falls outside.
    image = np.zeros((shape[0] + 2, shape[1] + 2), np.float32)
    flat = np.clip(rows + 1, 0, shape[0] + 1) * (shape[1] + 2) + np.clip(columns + 1, 0, shape[1] + 1)
    np.maximum.at(image.reshape(-1), flat.ravel(), profile.ravel())
    return image[1:-1, 1:-1]


def fill_rings(segments: Segments, shape: tuple[int, ...], cell: float) -> Bool[np.ndarray, "h w"]:
    """The cells whose centres lie inside closed rings, by the even-odd rule."""
    ends = _in_cells(segments, shape, cell)
    _, rows, columns = _crossings(ends, 0, shape[0])
    crossings = np.zeros((shape[0], shape[1] + 1), bool)
    np.logical_xor.at(crossings, (rows, np.clip(columns, 0, shape[1])), True)
    return np.logical_xor.accumulate(crossings, axis=1)[:, :-1]


def enclosed_cells(
    points: Float[np.ndarray, "n 2"], ring_of: Int[np.ndarray, "n"]
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a ring and a whole-numbered point in it. `ring_of` is sorted; rings need not close."""
    following = np.arange(1, len(points) + 1)
    following[np.diff(ring_of, append=-1) != 0] = np.flatnonzero(np.diff(ring_of, prepend=-1))
    segment, rows, columns = _crossings(np.stack([points, points[following]], axis=1), -np.inf, np.inf)
    enters, leaves = np.lexsort((columns, rows, ring_of[segment])).reshape(-1, 2).T
    run, rank = ragged_range(columns[leaves] - columns[enters])
    return ring_of[segment[enters]][run], np.c_[rows[enters][run], columns[enters][run] + rank]


def _crossings(ends: Segments, low: float, high: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where segments cross the rows from `low` to `high`: the segment, the row and the next column."""
    first, last = np.clip(np.ceil(np.sort(ends[..., 0], axis=1)), low, high).astype(np.intp).T
    owner, rank = ragged_range(last - first)
    rows, start, step = first[owner] + rank, ends[owner, 0], ends[owner, 1] - ends[owner, 0]
    return owner, rows, np.ceil(start[:, 1] + (rows - start[:, 0]) / step[:, 0] * step[:, 1]).astype(np.intp)


def _in_cells(segments: Segments, shape: tuple[int, ...], cell: float) -> Segments:
    return segments / cell + (np.array(shape) - 1) / 2


def _touches(ends: Segments, shape: tuple[int, ...], reach: float) -> Bool[np.ndarray, "segments"]:
    low, high = np.minimum(ends[:, 0], ends[:, 1]), np.maximum(ends[:, 0], ends[:, 1])
    near = (high > -reach) & (low < np.array(shape) + reach)
    return near[:, 0] & near[:, 1]


def _split(ends: Segments) -> Segments:
    """Pieces short enough for one fixed window of cells each."""
    step = ends[:, 1] - ends[:, 0]
    counts = np.maximum(np.ceil(np.hypot(*step.T) / _PIECE_CELLS), 1).astype(np.intp)
    owner, rank = ragged_range(counts)
    fractions = (rank[:, None] + [0, 1]) / counts[owner, None]
    return ends[owner, :1] + fractions[..., None] * step[owner, None]
