"""Fits OpenDRIVE's reference line, lane offsets and heights to the edges of lanes that lie abreast.

Positions in plan are complex numbers, x + iy, and a heading is one of length 1.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial.polynomial import polyder, polyval

from csmap_jax.geometry.lanes import Curve, located, middle, nearest_on, simplified
from csmap_jax.geometry.polyline import Chain, arc_length, interpolate, length

Samples = Float[np.ndarray, "samples"]
Planar = Complex[np.ndarray, "_n"]
_SPACING = 3.0  # Metres between knots, near the edges' bends.
_BASELINE = 1.5  # Metres to each side of a point, over which the heading there is taken.
_NARROWEST = 0.06  # Metres.
_MOST_STRAIN = 0.3  # The share by which an edge may be longer or shorter than the reference line.
SAMPLES = 6  # Of the lanes' offsets, between two knots.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class Cut(NamedTuple):
    """Where a road ends. OpenDRIVE's roads end square, so its lanes' corners lie on a straight line."""

    corners: Curve  # from left to right
    heading: complex

    def of_lanes(self, first: int, count: int) -> "Cut":
        return Cut(self.corners[first : first + count + 1], self.heading)


class Shape(NamedTuple):
    """A road along its reference line."""

    cubics: Complex[np.ndarray, "pieces 4"]  # from each knot to the next
    s: Samples
    positions: Planar
    headings: Planar
    offsets: Float[np.ndarray, "edges samples"]  # t, from the left edge to the right
    heights: Samples
    roll: Samples


def planar(points: np.ndarray) -> np.ndarray:
    return points[..., :2] @ [1, 1j]


def columns(positions: Planar, *more: np.ndarray) -> Chain:
    return np.column_stack([positions.real, positions.imag, *more])


def cut_across(edges: Sequence[Curve], through: np.ndarray) -> Cut:
    """The cut through a point that is square to most of the edges."""
    headings = np.array([_poses(edge, located(through, edge))[1] for edge in edges])
    heading = np.exp(1j * np.angle(headings.sum()))
    heading, corners = heading * np.exp(1j * np.median(np.angle(headings / heading))), []
    for edge in edges:
        local = columns((planar(edge) - planar(through)) / heading, edge[:, 2])
        nearest = nearest_on(local, np.zeros(2))
        at = np.flatnonzero((local[:-1, 0] <= 0) & (local[1:, 0] > 0))
        steps = local[at + 1] - local[at]
        crossings = local[at] - steps * local[at, :1] / steps[:, :1]
        # An edge that ends short of the cut, or meets it only after a bend, is continued straight.
        crossings = crossings[np.abs(crossings[:, 1]) < 2 * abs(planar(nearest)) + 0.5]
        corners.append(min(crossings, key=lambda row: abs(row[1]), default=nearest))
    _, offsets, heights = np.transpose(corners)
    return Cut(columns(planar(through) + 1j * heading * _in_order(offsets), heights), heading)


def stretch(parts: Sequence[Curve], start: np.ndarray, stop: np.ndarray) -> Curve:
    """Of curves end to end, the part between a corner in the first two and one in the last two."""
    whole, skipped = np.concatenate(parts), sum(map(len, parts[:-2]))
    along = arc_length(whole)
    first, last = located(start, np.concatenate(parts[:2])), along[skipped] + located(stop, whole[skipped:])
    return np.vstack([start, whole[(along > first + 0.01) & (along < last - 0.01)], stop])


def fitted(edges: Sequence[Curve], start: Cut, stop: Cut, left_hand: bool) -> Shape:
    """The road between two cuts, which it meets exactly. A straight stretch is one piece, however long.

    The reference line follows the inner edge, from which CARLA measures an object's t. Where that edge bends
    so sharply that the far one would crumple, it follows the road's middle.
    """
    shape = _along(edges[-1 if left_hand else 0], edges, start, stop)
    curvature = np.angle(shape.headings[1:] / shape.headings[:-1]) / np.diff(shape.s)
    is_gentle = np.abs(curvature * shape.offsets[:, 1:]).max() < _MOST_STRAIN
    return shape if is_gentle else _along(middle(edges[0], edges[-1]), edges, start, stop)


def _along(centre: Curve, edges: Sequence[Curve], start: Cut, stop: Cut) -> Shape:
    total = length(centre)
    width = math.dist(start.corners[0, :2], start.corners[-1, :2])
    cells = max(1, round(total / max(_SPACING, width / 2)))
    bends = located(np.concatenate([simplified(edge) for edge in edges]), centre)
    near = np.floor(bends * cells / max(total, 1e-9))[:, None] + np.arange(-1, 3)
    knots, headings = _poses(centre, np.union1d(near.clip(0, cells), [0, cells]) * total / cells)
    knots[[0, -1]], headings[[0, -1]] = planar(centre[[0, -1]]), (start.heading, stop.heading)

    chords = np.diff(knots)  # Each piece is a Hermite cubic.
    leaving, arriving = np.maximum(abs(chords), 1e-3) * np.array([headings[:-1], headings[1:]])
    terms = knots[:-1], leaving, 3 * chords - 2 * leaving - arriving, leaving + arriving - 2 * chords
    positions, headings, s = _sampled(cubics := np.column_stack(terms))

    offsets, heights = np.stack([lateral(edge, positions, headings) for edge in edges], axis=1)
    ends = planar(np.array([edge[[0, -1]] for edge in edges]))
    offsets[:, [0, -1]] = ((ends - positions[[0, -1]]) / headings[[0, -1]]).imag
    offsets = _in_order(offsets.T).T
    spread = offsets - offsets.mean(axis=0)
    slope = ((spread * heights).sum(axis=0) / np.maximum((spread**2).sum(axis=0), 1.0)).clip(-0.2, 0.2)
    level, roll = heights.mean(axis=0) - slope * offsets.mean(axis=0), np.arctan(slope)
    return Shape(cubics, s, positions, headings, offsets / np.cos(roll), level, roll)


def _in_order(offsets: Float[np.ndarray, "*batch edges"]) -> Float[np.ndarray, "*batch edges"]:
    """Each edge to the right of the one before. A lane of no width may not have a link."""
    least = _NARROWEST * np.arange(offsets.shape[-1])
    return np.minimum.accumulate(offsets + least, axis=-1) - least


def lateral(line: Chain, positions: Planar, headings: Planar) -> tuple[Samples, Samples]:
    """The t of a line beside each sample, and its last coordinate there."""
    nearest = nearest_on(line, columns(positions))
    local = (planar(nearest) - positions) / headings
    # A line that flares is further away along the normal than at its nearest.
    return local.imag * np.clip(abs(local) ** 2 / np.maximum(local.imag**2, 1e-12), 1, 2), nearest[:, -1]


def _poses(line: Curve, along: np.ndarray | float) -> tuple[Any, Any]:
    """Positions, with the line's corners rounded, and headings."""
    behind, here, ahead = planar(interpolate(line, np.add.outer([-_BASELINE, 0, _BASELINE], along)))
    return (behind + 4 * here + ahead) / 6, np.exp(1j * np.angle(ahead - behind))


def _sampled(cubics: Complex[np.ndarray, "pieces 4"]) -> tuple[Planar, Planar, Samples]:
    """The position, heading and arc length at the samples."""
    p, velocity = np.arange(SAMPLES) / SAMPLES, polyder(cubics.T)
    steps = abs(polyval(p[:, None] + (_NODES + 1) / (2 * SAMPLES), velocity)) @ _WEIGHTS / (2 * SAMPLES)
    positions, speeds = (np.append(polyval(p, terms), terms[:, -1].sum()) for terms in (cubics.T, velocity))
    return positions, np.exp(1j * np.angle(speeds)), np.r_[0, steps.cumsum()]
