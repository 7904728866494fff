"""Joins the regions' lines into one map, with no gap or duplicate at a border.

Neighbouring regions both map a strip along their border. The first in sorted order keeps its lines slightly
past the border, and the second adds only what is missing. So even a line along the border appears once.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool
from scipy.spatial import KDTree

from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.lattice import Lattice, Square
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import CLASSES, Bounds, MapLine

OVERLAP = 2.0  # metres past its border to which a region's lines are kept
_STEP = 0.5  # metres between the points at which a line may be cut
_SAME_LINE = {"observed": 0.7, "generated": 1.3}  # metres between two regions' versions of one line
_JOIN_REACH = 2.5  # metres between two ends that may be joined
_SAME_CROSSING = 0.3  # share of the smaller one's area that two versions of one crossing have in common
_SHARPEST_JOIN = -0.5  # cosine of the turn at a join
_STUB = 2 * OVERLAP + _STEP  # a cut piece no longer than this is the remnant of a neighbour's line


class _Piece(NamedTuple):
    line: MapLine
    cut: tuple[bool, bool]  # whether its start, and its end, were made by the seam


def join_regions(parts: Mapping[Square, Sequence[MapLine]], lattice: Lattice) -> tuple[MapLine, ...]:
    """One set of lines from each square's, sorted by class."""
    whole: list[MapLine] = []
    pieces: defaultdict[tuple[Square, str], list[_Piece]] = defaultdict(list)
    rings: defaultdict[Square, list[shapely.Geometry]] = defaultdict(list)
    for square in sorted(parts):
        core = lattice.region(square).core
        around = [(square[0] + i, square[1] + j) for i, j in product((-1, 0, 1), repeat=2) if i or j]
        drawn = {name: _tree([p for other in around for p in pieces[other, name]]) for name in CLASSES}
        taken = np.array([area for other in around for area in rings[other]], object)
        for line in parts[square]:
            if line.class_name == "ped_crossing" and chains.is_ring(line.points):
                area = shapely.LineString(line.points).convex_hull
                if _inside(line.points.mean(axis=0, keepdims=True), core, OVERLAP)[0] and _free(area, taken):
                    whole.append(line)
                    rings[square].append(area)
            elif _inside(line.points, core, -2 * OVERLAP).all():
                whole.append(line)
            else:
                pieces[square, line.class_name] += _missing(line, core, drawn[line.class_name])
    for name in CLASSES:
        whole += _joined([piece for (_, own), some in pieces.items() if own == name for piece in some])
    return tuple(sorted(whole, key=lambda line: CLASSES.index(line.class_name)))


def _inside(points: Points, core: Bounds, margin: float) -> Bool[np.ndarray, "n"]:
    return np.maximum(core[:2] - points, points - core[2:]).max(axis=1) <= margin


def _tree(pieces: Sequence[_Piece]) -> KDTree:
    return KDTree(np.concatenate([np.zeros((0, 2)), *(piece.line.points for piece in pieces)]))


def _free(area: shapely.Geometry, taken: np.ndarray) -> bool:
    shared = shapely.area(shapely.intersection(taken, area))
    return bool((shared <= _SAME_CROSSING * np.minimum(shapely.area(taken), area.area)).all())


def _missing(line: MapLine, core: Bounds, drawn: KDTree) -> Iterator[_Piece]:
    """The stretches of `line` within this region that no earlier neighbour has drawn."""
    points = shapely.get_coordinates(shapely.segmentize(shapely.LineString(line.points), _STEP))
    kept = _inside(points, core, OVERLAP)
    kept &= np.isinf(drawn.query(points, distance_upper_bound=_SAME_LINE[line.source])[0])
    if chains.is_ring(points) and not kept.all():
        order = np.r_[kept.argmin() : len(points) - 1, : kept.argmin() + 1]
        points, kept = points[order], kept[order]
    for run in chains.runs(kept):
        if run.stop - run.start > 1 and _inside(points[run], core, _STEP).any():
            yield _Piece(replace(line, points=points[run]), (run.start > 0, run.stop < len(points)))


def _joined(pieces: Sequence[_Piece]) -> Iterator[MapLine]:
    if not pieces:
        return
    tips, outward = np.concatenate([chains.ends(piece.line.points, 1.0) for piece in pieces], axis=1)
    cut = np.ravel([piece.cut for piece in pieces])
    closed = np.repeat([chains.is_ring(piece.line.points) for piece in pieces], 2)
    pairs = KDTree(tips).query_pairs(_JOIN_REACH, output_type="ndarray")
    a, b = pairs.T
    facing = -np.einsum("ij,ij->i", outward[a], outward[b])
    long = np.array([polyline.length(piece.line.points) > 3 * _JOIN_REACH for piece in pieces])
    usable = (
        (cut[a] | cut[b])
        & ~closed[a]
        & ~closed[b]
        & (facing > _SHARPEST_JOIN)
        & ((a // 2 != b // 2) | long[a // 2])
    )
    cost = np.linalg.norm(tips[a] - tips[b], axis=1) - facing - (cut[a] & cut[b])
    for entries, ring in chains.walk(chains.match_ends(pairs[usable], cost[usable], len(tips))):
        lines = [pieces[entry // 2].line for entry in entries]
        curves = [line.points[:: -1 if entry % 2 else 1] for line, entry in zip(lines, entries, strict=True)]
        for index in range(0 if ring else 1, len(curves)):
            curves[index] = polyline.eased_onto(curves[index], curves[index - 1][-1])
        if sum(map(polyline.length, curves)) > _STUB or not cut[[entries[0], entries[-1] ^ 1]].any():
            turned = [replace(line, points=curve) for line, curve in zip(lines, curves, strict=True)]
            yield from (_merged(list(run)) for _, run in groupby(turned, lambda line: line.source))


def _merged(lines: Sequence[MapLine]) -> MapLine:
    """Regions report counts of drives and not names, so the joined line takes the highest count."""
    line = shapely.LineString(np.concatenate([line.points for line in lines]))
    lengths = [polyline.length(line.points) + 1e-9 for line in lines]
    return replace(
        lines[0],
        points=shapely.get_coordinates(line.simplify(1e-3)),
        confidence=float(np.average([line.confidence for line in lines], weights=lengths)),
        drives=max(line.drives for line in lines),
    )
