"""Cuts spines into pieces simple enough for one polynomial each, and joins the fitted pieces."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Float, Int
from scipy import ndimage

from csmap_jax.geometry import chains
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.quadrilaterals import meeting_points
from csmap_jax.geometry.vectors import unit
from csmap_jax.vector.sampling import SPACING

_CORNER_ANGLE = np.radians(50)  # between the chords of _ARM points on either side
_ARM = 2
_OVERLAP = 5  # points on either side of a smooth cut, over which two pieces are blended
_PIECE_LENGTH, _TURN_PER_PIECE = 24.0, np.radians(150)


class Piece(NamedTuple):
    """A stretch of a spine, and the weights with which its fit is blended into the line."""

    rows: Int[np.ndarray, "n"]  # of its spine
    blend: Float[np.ndarray, "n"]


def cut(spine: Points) -> tuple[Points, list[Piece]]:
    """The spine with its corners made sharp, and its pieces. They meet at corners and overlap elsewhere."""
    ring = chains.is_ring(spine)
    count = len(spine) - ring
    spine, corners = _sharpen(spine[:count], ring)
    if not ring:
        stops = [0, *corners, count - 1]
    else:
        stops = [*corners, corners[0] + count] if corners else [0, count]
    seamless = ring and not corners
    pieces = []
    for start, stop in pairwise(stops):
        turns = np.abs(_turns(spine[np.arange(start, stop + 1) % count], ring=False)) / _ARM
        budget = np.cumsum(SPACING / _PIECE_LENGTH + turns / _TURN_PER_PIECE)
        parts = max(min(int(np.ceil(budget[-1])), (stop - start) // 3), 3 if seamless else 1)
        cuts = [start, *(start + np.searchsorted(budget, budget[-1] * np.arange(1, parts) / parts)), stop]
        overlap = max(min(_OVERLAP, int(np.diff(cuts).min()) // 2), 1)
        for low, high in pairwise(dict.fromkeys(cuts)):
            before, after = (overlap * int(seamless or inner) for inner in (low > start, high < stop))
            rows = np.arange(low - before, high + after + 1)
            rise = np.minimum(
                (rows - rows[0] + 1) / (2 * before + 1), (rows[-1] - rows + 1) / (2 * after + 1)
            )
            pieces.append(Piece(rows % count, np.sin(np.minimum(rise, 1) * np.pi / 2) ** 2))
    return np.concatenate([spine, spine[:1]]) if ring else spine, pieces


def join_pieces(spine: Points, pieces: Sequence[Piece], fitted: Sequence[Points]) -> Points:
    """One line from the pieces' fitted points, which correspond to the spine's."""
    rows, blend = (np.concatenate(column) for column in zip(*pieces, strict=True))
    sums = [np.bincount(rows, blend * axis) for axis in np.concatenate(fitted).T]
    line = np.stack(sums, axis=1) / np.bincount(rows, blend)[:, None]
    return np.concatenate([line, line[:1]]) if chains.is_ring(spine) else line


def join_sides(spine: Points, pieces: Sequence[Piece], fitted: Sequence[Points]) -> Points:
    """The polygon whose sides are the fitted pieces, or the spine's own if they do not meet properly."""
    drafted = spine[[piece.rows[0] for piece in pieces]]
    ends = np.array([side[[0, -1]] for side in fitted])
    corners = meeting_points(ends.mean(1), unit(ends[:, 1] - ends[:, 0]))
    if corners is None or not shapely.Polygon(corners).is_valid:
        corners = drafted
    return np.concatenate([corners, corners[:1]])


def _turns(points: Points, ring: bool) -> Float[np.ndarray, "n"]:
    """The change of heading at each point. It is zero near the ends of an open line."""
    z = points[:, 0] + 1j * points[:, 1]
    turns = np.angle((np.roll(z, -_ARM) - z) * np.conj(z - np.roll(z, _ARM)))
    if not ring:
        turns[:_ARM] = turns[-_ARM:] = 0
    return turns


def _sharpen(points: Points, ring: bool) -> tuple[Points, list[int]]:
    """Finds corners, and undoes the rounding that smoothing gave those between two straight arms."""
    turns, count = np.abs(_turns(points, ring)), len(points)
    sharpest = turns == ndimage.maximum_filter1d(turns, 4 * _ARM + 1, mode="wrap" if ring else "constant")
    points, corners = points.copy(), list[int]()
    for corner in np.flatnonzero(sharpest & (turns > _CORNER_ANGLE)).tolist():
        rows = corner + _ARM * np.array([-2, -1, 1, 2])
        if (not ring and (rows[0] < 0 or rows[-1] >= count)) or (
            corners and corner - corners[-1] <= 2 * _ARM
        ):
            continue
        near, far = points[rows[[1, 2]] % count], points[rows[[0, 3]] % count]
        tip = meeting_points(near, unit(near - far))
        # A tight bend turns as much beside its apex as at it, and is left to the polynomial.
        if tip is None or turns[rows[[1, 2]] % count].mean() > 0.5 * turns[corner]:
            continue
        if np.linalg.norm(tip[0] - points[corner]) < 1.5 * SPACING:
            arms = [np.linspace(near[0], tip[0], _ARM + 1)[:-1], np.linspace(tip[0], near[1], _ARM + 1)]
            points[np.arange(rows[1], rows[2] + 1) % count] = np.concatenate(arms)
        corners.append(corner)
    return points, corners
