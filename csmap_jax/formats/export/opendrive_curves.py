"""Fits OpenDRIVE's reference line, lane offsets and heights to the edges of lanes that lie abreast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from csmap_jax.geometry.lanes import Curve, located, middle, simplified
from csmap_jax.geometry.polyline import Chain, Points, arc_length, interpolate, length

_SPACING = 3.0  # Metres between knots, near the edges' bends.
_BASELINE = 1.5  # Metres to each side of a point, over which the heading there is taken.
_NARROWEST = 0.06  # Metres.
_MOST_SKEW = 0.8  # Radians between a cut and the square one.
_MOST_STRAIN = 0.3  # The share by which an edge may be longer or shorter than the reference line.
_SAMPLES = 6  # Of the lanes' offsets, between two knots.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class Cut(NamedTuple):
    """Where a road ends. OpenDRIVE's roads end square, so its lanes' corners lie on a straight line."""

    corners: Curve  # from left to right
    heading: complex

    def of_lanes(self, first: int, count: int) -> "Cut":
        return Cut(self.corners[first : first + count + 1], self.heading)

    def crosses(self, later: "Cut") -> bool:
        """Whether a lane's edge would run backwards between the two, as in a short and wide lane."""
        steps, ahead = (later.corners - self.corners)[:, :2] @ [1, 1j], self.heading + later.heading
        return abs(ahead) > 1.5 and bool(((abs(steps) < 10) & ((steps / ahead).real < 0.1)).any())


class Shape(NamedTuple):
    """A road along its reference line. Positions are x + iy, and headings have length 1."""

    cubics: Complex[np.ndarray, "pieces 4"]  # from each knot to the next
    s: Float[np.ndarray, "samples"]
    positions: Complex[np.ndarray, "samples"]
    headings: Complex[np.ndarray, "samples"]
    offsets: Float[np.ndarray, "edges samples"]  # t, from the left edge to the right
    heights: Float[np.ndarray, "samples"]
    roll: Float[np.ndarray, "samples"]

    @property
    def knots(self) -> Float[np.ndarray, "knots"]:
        return self.s[::_SAMPLES]


def cut_across(edges: Sequence[Curve], through: Float[np.ndarray, "2"], ends: Points, turned: float) -> Cut:
    """The cut that is square to the edges, or `turned` by a share towards the line of their own `ends`."""
    point, across = complex(*through), complex(*ends[0] - ends[-1])
    headings = np.concatenate([_poses(edge[:, :2], located(through[None], edge[:, :2]))[1] for edge in edges])
    heading = np.exp(1j * np.angle(headings.sum()))
    heading *= np.exp(1j * np.median(np.angle(headings / heading)))
    heading *= np.exp(1j * turned * np.angle(-1j * across / heading).clip(-_MOST_SKEW, _MOST_SKEW))
    offsets, heights = [], []
    for edge in edges:
        local = (edge[:, :2] @ [1, 1j] - point) / heading
        local = np.column_stack([local.real, local.imag, edge[:, 2]])
        nearest = interpolate(local, located(np.zeros((1, 2)), local[:, :2]))
        at = np.flatnonzero((local[:-1, 0] <= 0) & (local[1:, 0] > 0))
        steps = local[at + 1] - local[at]
        crossings = local[at] - steps * local[at, :1] / steps[:, :1]
        # An edge that ends short of the cut, or meets it only after a bend, is continued straight.
        crossings = crossings[np.abs(crossings[:, 1]) < 2 * np.hypot(*nearest[0, :2]) + 0.5]
        _, offset, height = min(crossings if len(crossings) else nearest, key=lambda row: abs(row[1]))
        offsets.append(offset)
        heights.append(height)
    corners = point + 1j * heading * _in_order(np.array(offsets))
    return Cut(np.column_stack([corners.real, corners.imag, heights]), heading)


def stretch(parts: Sequence[Curve], start: np.ndarray, stop: np.ndarray) -> Curve:
    """Of curves end to end, the part between a corner in the first two and one in the last two."""
    whole, skipped = np.concatenate(parts), sum(map(len, parts[:-2]))
    along = arc_length(whole)
    first = located(start[:2], np.concatenate(parts[:2])[:, :2])
    last = along[skipped] + located(stop[:2], whole[skipped:, :2])
    inside = (along > first + 0.01) & (along < last - 0.01)
    return np.vstack([start, whole[inside], stop])


def fitted(edges: Sequence[Curve], start: Cut, stop: Cut, left_hand: bool) -> Shape:
    """The road between two cuts, which it meets exactly. A straight stretch is one piece, however long.

    The reference line follows the inner edge, from which CARLA measures an object's t. Where that edge bends
    so sharply that the far one would crumple, it follows the road's middle.
    """
    shape = _along(edges[-1 if left_hand else 0][:, :2], edges, start, stop)
    curvature = np.angle(shape.headings[1:] / shape.headings[:-1]) / np.diff(shape.s)
    if np.abs(curvature * shape.offsets[:, 1:]).max() < _MOST_STRAIN:
        return shape
    return _along(middle(edges[0], edges[-1])[:, :2], edges, start, stop)


def _along(centre: Points, edges: Sequence[Curve], start: Cut, stop: Cut) -> Shape:
    total = length(centre)
    cells = max(1, round(total / max(_SPACING, np.hypot(*(start.corners[0] - start.corners[-1])[:2]) / 2)))
    bends = np.concatenate([simplified(edge)[:, :2] for edge in edges])
    near = np.floor(located(bends, centre) * cells / max(total, 1e-9))[:, None] + np.arange(-1, 3)
    knots, headings = _poses(centre, np.union1d(near.clip(0, cells), [0, cells]) * total / cells)
    knots[[0, -1]], headings[[0, -1]] = centre[[0, -1]] @ [1, 1j], (start.heading, stop.heading)

    chords = np.diff(knots)
    leaving, arriving = (np.maximum(abs(chords), 1e-3) * heading for heading in (headings[:-1], headings[1:]))
    cubics = np.column_stack(
        [knots[:-1], leaving, 3 * chords - 2 * leaving - arriving, leaving + arriving - 2 * chords]
    )
    positions, headings, s = _sampled(cubics)

    offsets, heights = np.stack([lateral(edge, positions, headings) for edge in edges], axis=1)
    offsets[:, [0, -1]] = [
        [((complex(*edge[n, :2]) - positions[n]) / headings[n]).imag for n in (0, -1)] for edge in edges
    ]
    offsets = _in_order(offsets.T).T
    spread = offsets - offsets.mean(axis=0)
    slope = ((spread * heights).sum(axis=0) / np.maximum((spread**2).sum(axis=0), 1.0)).clip(-0.2, 0.2)
    level, roll = heights.mean(axis=0) - slope * offsets.mean(axis=0), np.arctan(slope)
    return Shape(cubics, s, positions, headings, offsets / np.cos(roll), level, roll)


def _in_order(offsets: Float[np.ndarray, "*batch edges"]) -> Float[np.ndarray, "*batch edges"]:
    """Each edge to the right of the one before. A lane of no width may not have a link."""
    least = _NARROWEST * np.arange(offsets.shape[-1])
    return np.minimum.accumulate(offsets + least, axis=-1) - least


def lateral(line: Chain, positions: np.ndarray, headings: np.ndarray) -> Float[np.ndarray, "2 samples"]:
    """The t of a line beside each sample, and its last coordinate there."""
    nearest = interpolate(line, located(np.column_stack([positions.real, positions.imag]), line[:, :2]))
    local = (nearest[:, :2] @ [1, 1j] - positions) / headings
    # A line that flares is further away along the normal than at its nearest.
    return np.array(
        [local.imag * np.clip(abs(local) ** 2 / np.maximum(local.imag**2, 1e-12), 1, 2), nearest[:, -1]]
    )


def _poses(
    line: Points, along: Float[np.ndarray, "n"]
) -> tuple[Complex[np.ndarray, "n"], Complex[np.ndarray, "n"]]:
    """Positions, with the line's corners rounded, and headings."""
    behind, here, ahead = (interpolate(line, along + step) @ [1, 1j] for step in (-_BASELINE, 0, _BASELINE))
    return (behind + 4 * here + ahead) / 6, np.exp(1j * np.angle(ahead - behind))


def _sampled(cubics: Complex[np.ndarray, "pieces 4"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The position, heading and arc length at the samples."""
    a, b, c, d = cubics.T[:, :, None]
    p = np.linspace(0, 1, _SAMPLES + 1)
    fine = (p[:-1, None] + (_NODES + 1) / (2 * _SAMPLES)).ravel()
    steps = abs(b + 2 * c * fine + 3 * d * fine**2).reshape(-1, len(_NODES)) @ _WEIGHTS / (2 * _SAMPLES)
    positions, speeds = (
        np.append(values[:, :-1], values[-1, -1])
        for values in (a + p * (b + p * (c + p * d)), b + p * (2 * c + 3 * p * d))
    )
    return positions, np.exp(1j * np.angle(speeds)), np.r_[0, steps.cumsum()]
