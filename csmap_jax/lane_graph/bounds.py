"""Gives connected centerlines their bounds, which neighbours share and successors continue."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d, median_filter, minimum_filter1d
from scipy.spatial import KDTree

from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.neighbours import components, near_pairs
from csmap_jax.geometry.polyline import Chain, Points, length, tangents
from csmap_jax.geometry.ragged import group_means
from csmap_jax.geometry.vectors import cross, normals
from csmap_jax.lane_graph.curves import Curves, lines_of
from csmap_jax.lane_graph.neighbours import KINDS, PAINTS, Sides, look_sideways
from csmap_jax.lane_graph.network import Change, Edge, successors
from csmap_jax.records import VectorMap
from csmap_jax.records.lanes import Bound, Lane, LaneGraph, LaneSource
from csmap_jax.records.schema import reversed_marking
from csmap_jax.topology.refinement import pinned

_HALF_WIDTH = 1.6  # Metres, where neither a line nor a neighbour shows it.
_REAL_SHARE = 0.5  # Of a bound that must follow a mapped line for it to take that line's class.
_OTHER_LINE = 0.7  # Metres.
_EASING = 8.0  # Metres over which a bound moves onto the corner that it shares.
_HEIGHT_REACH = 8.0  # Metres within which lines give a lane its height.
# The markings that may be crossed to the left, and to the right.
_DASHED = [("dashed", "double_dashed", mixed) for mixed in ("solid_dashed", "dashed_solid")]
_MAX_SKEW = 3.5  # Metres between the corners of two neighbours that can still be made one.
_MAX_CURVATURE = 0.45  # Per metre. Lanelet2's validator warns from 0.5.


def assemble(
    edges: Sequence[Edge],
    vector_map: VectorMap,
    changes: Sequence[Change] = (),
    undriven: LaneSource = "inferred",
) -> LaneGraph:
    """The lane graph of centerlines that are cut abreast, bounded by the map's dividers and boundaries."""
    sides, following = look_sideways(edges, vector_map), successors(edges)
    # Bound 2i is the left of edge i, and 2i + 1 its right.
    curves = [_beside(e.points[:, :2], s, side) for e, s in zip(edges, sides, strict=True) for side in (0, 1)]
    kinds = [_kind(s.kind[:, side]) for s in sides for side in (0, 1)]
    partners = _partners(sides, curves)
    trust = [100.0 if kind else 0.01 if edges[n // 2].turn else 1.0 for n, kind in enumerate(kinds)]
    corners = _corners(curves, np.array(trust), following, partners)

    heights = _road_heights(vector_map)
    places = np.reshape([change.pose for change in changes], (-1, 5))
    _, left_lanes, _ = Curves([edge.points for edge in edges]).along(places, 1.0)
    changed = {2 * lane + change.side for lane, change in zip(left_lanes, changes, strict=True)}

    def bound(number: int) -> Bound:
        owner = max(number, partners.get(number, number), key=lambda n: (kinds[n], -n))
        points, table = _rounded(pinned(curves[owner], corners[owner], _EASING)), sides[owner // 2]
        kind: Any = KINDS[kinds[owner]]
        marking, colour = _paint(table.paint[table.kind[:, owner % 2] == 1, owner % 2] * (kind == "divider"))
        if owner != number and owner % 2 == number % 2:
            points, marking = points[::-1], reversed_marking(marking)
        own = edges[number // 2].points[:, 2]
        near = np.interp(np.linspace(0, 1, len(points)), np.linspace(0, 1, len(own)), own)
        return Bound(owner, points, kind, heights(np.column_stack([points, near])), marking, colour)

    def neighbour(number: int, marking: str | None) -> int | None:
        """A change is allowed where the paint is dashed on this side, or is unknown and was crossed."""
        allowed = number in changed if marking is None else marking in _DASHED[number % 2]
        return partners[number] // 2 if allowed and partners.get(number, number) % 2 != number % 2 else None

    lanes = []
    for n, edge in enumerate(edges):
        left, right = bound(2 * n), bound(2 * n + 1)
        lanes.append(
            Lane(
                edge.points[:, :2],
                left,
                right,
                tuple(following[n]),
                neighbour(2 * n, left.marking),
                neighbour(2 * n + 1, right.marking),
                edge.turn,
                "driven" if edge.support else undriven,
                edge.confidence,
                round(edge.support),
                edge.routes,
                heights=heights(edge.points),
                routable=edge.routable,
            )
        )
    return LaneGraph(tuple(lanes), vector_map.city)


def _road_heights(vector_map: VectorMap) -> Callable[[Chain], Float[np.ndarray, "_n"] | None]:
    """Gives points the height of the lines nearby on their level. Far from all, they keep their own."""
    lines = (xyz for name in KINDS[1:] for x, xyz in lines_of(vector_map, name) if x.heights is not None)
    ground = np.concatenate([np.zeros((0, 3)), *lines])
    tree = KDTree(ground[:, :2])

    def heights(points: Chain) -> Float[np.ndarray, "_n"] | None:
        own, near = near_pairs(points, tree, _HEIGHT_REACH)
        steps = ground[near] - points[own, :3]
        weights = ~apart(steps[:, 2]) * np.exp(-(steps[:, :2] ** 2).sum(axis=1) / 8)
        total, z = np.bincount(own, weights, len(points)), points[:, 2].copy()
        np.divide(np.bincount(own, weights * ground[near, 2], len(z)), total, out=z, where=total > 0)
        known = np.flatnonzero(~np.isnan(z))
        return np.interp(np.arange(len(z)), known, z[known]) if len(known) else None

    return heights


def _paint(paints: np.ndarray) -> tuple[str | None, str | None]:
    """The commonest marking and colour along a bound, or any solid one that it follows for a few metres."""
    metres = np.bincount(paints, minlength=len(PAINTS))
    solid = np.array(["solid" in (marking or "") for marking, _ in PAINTS]) & (metres > 3)
    return PAINTS[(metres + solid * len(paints)).argmax()]


def _kind(kinds: np.ndarray) -> int:
    return int(np.bincount(kinds[kinds > 0]).argmax()) if np.mean(kinds > 0) >= _REAL_SHARE else 0


def _beside(points: Points, sides: Sides, side: int) -> Points:
    """The bound that a lane would have on its own: the line, or else halfway to the neighbour."""
    sign, headings = 1 - 2 * side, tangents(points)
    if kind := _kind(sides.kind[:, side]):
        seen = sides.kind[:, side] == kind
        offsets = np.interp(np.arange(len(points)), np.flatnonzero(seen), sides.line[seen, side])
        usual = median_filter(offsets, 7, mode="nearest")  # A ray may briefly meet another line.
        offsets = np.where(np.abs(offsets - usual) < _OTHER_LINE, offsets, usual)
    else:
        offsets = np.where(np.isfinite(sides.spacing[:, side]), sides.spacing[:, side] / 2, _HALF_WIDTH)
        offsets = gaussian_filter1d(offsets, 3.0, mode="nearest")
    # On the inside of a tight bend, a larger offset would fold the bound over itself.
    bend = sign * cross(headings, np.gradient(headings, axis=0)) * (len(points) - 1) / length(points)
    offsets = np.minimum(offsets, minimum_filter1d(0.7 / np.maximum(bend, 1e-3), 3))
    return points + sign * offsets[:, None] * normals(headings)


def _partners(sides: Sequence[Sides], curves: Sequence[Points]) -> dict[int, int]:
    """The pairs of bounds that are one line, both ways round. Two lefts or two rights run opposite ways."""
    facing = {}
    for number, table in enumerate(sides):
        for side in (0, 1):
            bounds = 2 * table.neighbour[:, side] + (side ^ table.same_way[:, side])
            values, counts = np.unique(bounds, return_counts=True)
            if values[counts.argmax()] >= 0 and counts.max() >= len(bounds) / 2:
                facing[2 * number + side] = int(values[counts.argmax()])

    def abreast(one: int, other: int) -> bool:
        ends = curves[other][[-1, 0] if one % 2 == other % 2 else [0, -1]]
        skew = np.hypot(*(curves[one][[0, -1]] - ends).T)
        return skew.max() < _MAX_SKEW and skew.sum() < min(length(curves[one]), length(curves[other]))

    return {a: b for a, b in facing.items() if facing.get(b) == a and a // 2 != b // 2 and abreast(a, b)}


def _corners(
    curves: Sequence[Points], trust: np.ndarray, following: Sequence[Sequence[int]], partners: dict[int, int]
) -> Float[np.ndarray, "bounds 2 2"]:
    """Each bound's two ends, averaged over all the bounds that must meet there."""
    pairs = [
        (2 * (2 * edge + side) + 1, 2 * (2 * after + side))
        for edge, others in enumerate(following)
        for after in others
        for side in (0, 1)
    ]
    pairs += [(2 * a + end, 2 * b + (end ^ (a % 2 == b % 2))) for a, b in partners.items() for end in (0, 1)]
    labels, ends = components(2 * len(curves), pairs), np.concatenate([curve[[0, -1]] for curve in curves])
    return group_means(labels, ends, np.repeat(trust, 2))[labels].reshape(-1, 2, 2)


def _rounded(points: Points) -> Points:
    """Relaxes the vertices at which a bound bends more than `_MAX_CURVATURE`. Its ends stay."""
    for _ in range(len(points) + 50):
        before, after = points[1:-1] - points[:-2], points[2:] - points[1:-1]
        sides = np.prod([np.hypot(*side.T) for side in (before, after, before + after)], axis=0)
        sharp = (2 * np.abs(cross(before, after)) > _MAX_CURVATURE * sides) | ((before * after).sum(1) < 0)
        if not sharp.any():
            break
        points[1:-1][sharp] += (after - before)[sharp] / 3
    return points
