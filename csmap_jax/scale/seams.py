"""Joins the regions' results into one map, with no gap or duplicate at a border.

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
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.polyline import Chain
from csmap_jax.records import DEFAULT_SCHEMA, Bounds, MapLine, Schema
from csmap_jax.records.schema import reversed_marking

OVERLAP = 2.0  # metres past its border to which a region's lines are kept
_STEP = 0.5  # metres between the points at which a line may be cut
_SAME_LINE = {"observed": 0.7, "generated": 1.3}  # metres between two regions' versions of one line
_JOIN_REACH = 2.5  # metres between two ends that may be joined
_SAME_OUTLINE = 0.3  # share of the smaller one's area that two versions of one outline have in common
_SHARPEST_JOIN = -0.5  # cosine of the turn at a join
_STUB = 2 * OVERLAP + _STEP  # a cut piece no longer than this is the remnant of a neighbour's line
Areas = Mapping[str, Sequence[shapely.Polygon]]


class _Piece(NamedTuple):
    line: MapLine
    xyz: Chain
    cut: tuple[bool, bool]  # whether its start, and its end, were made by the seam


def join_regions(
    parts: Mapping[Square, Sequence[MapLine]], lattice: Lattice, schema: Schema = DEFAULT_SCHEMA
) -> tuple[MapLine, ...]:
    """One set of lines from each square's, sorted by class."""
    schema = schema.joined(Schema.of({line.class_name for lines in parts.values() for line in lines}))
    return tuple(line for name in schema.names for line in _of_class(parts, lattice, name, schema.kind(name)))


def join_areas(parts: Mapping[Square, Areas], lattice: Lattice) -> dict[str, tuple[shapely.Polygon, ...]]:
    """Each class's polygons, from what each square found within its own borders."""
    clipped = defaultdict[str, list[shapely.Geometry]](list)
    for square, areas in sorted(parts.items()):
        for name, polygons in areas.items():
            clipped[name] += [
                polygon & shapely.box(*lattice.region(square).grown(1e-6)) for polygon in polygons
            ]
    whole = {name: shapely.get_parts(shapely.union_all(some)) for name, some in clipped.items()}
    return {name: tuple(polygon for polygon in polygons if polygon.area) for name, polygons in whole.items()}


def _of_class(
    parts: Mapping[Square, Sequence[MapLine]], lattice: Lattice, name: str, kind: str
) -> Iterator[MapLine]:
    pieces, outlines = defaultdict[Square, list[_Piece]](list), defaultdict[Square, list[MapLine]](list)
    for square in sorted(parts):
        core = lattice.region(square).core
        around = [(square[0] + i, square[1] + j) for i, j in product((-1, 0, 1), repeat=2) if i or j]
        drawn = np.concatenate(
            [np.zeros((0, 3)), *(piece.xyz for other in around for piece in pieces[other])]
        )
        tree, taken = KDTree(drawn[:, :2]), [line for other in around for line in outlines[other]]
        for line in (line for line in parts[square] if line.class_name == name):
            if kind != "line" and chains.is_ring(line.points):
                if _inside(line.points.mean(axis=0, keepdims=True), core, OVERLAP)[0] and _is_new(
                    line, taken
                ):
                    outlines[square].append(line)
                    yield line
            elif _inside(line.points, core, -2 * OVERLAP).all():
                yield line
            else:
                pieces[square] += _missing(line, core, tree, np.r_[drawn[:, 2], np.nan])
    yield from _joined([piece for square in sorted(pieces) for piece in pieces[square]])


def _inside(points: Chain, core: Bounds, margin: float) -> Bool[np.ndarray, "n"]:
    return np.maximum(core[:2] - points[:, :2], points[:, :2] - core[2:]).max(axis=1) <= margin


def _is_new(outline: MapLine, taken: Sequence[MapLine]) -> bool:
    low, high = outline.points.min(axis=0), outline.points.max(axis=0)
    for other in (
        one for one in taken if (one.points.min(0) < high).all() and (one.points.max(0) > low).all()
    ):
        ours, theirs = (shapely.LineString(line.points).convex_hull for line in (outline, other))
        stacked = apart(outline.xyz[:, 2].mean() - other.xyz[:, 2].mean())
        if (ours & theirs).area > _SAME_OUTLINE * min(ours.area, theirs.area) and not stacked:
            return False
    return True


def _missing(line: MapLine, core: Bounds, drawn: KDTree, heights: np.ndarray) -> Iterator[_Piece]:
    """The stretches of `line` within this region that no earlier neighbour has drawn on the same level."""
    xyz = polyline.densify(line.xyz, _STEP)
    distances, near = drawn.query(xyz[:, :2], 6, distance_upper_bound=_SAME_LINE[line.source])
    kept = ~(np.isfinite(distances) & ~apart(heights[near] - xyz[:, 2:])).any(axis=1)
    if polyline.length(xyz) > 2 * _STUB:  # Both parts of a shorter line could be taken for remnants.
        kept &= _inside(xyz, core, OVERLAP)
    elif kept.mean() > 0.5:
        kept[:] = True
    if chains.is_ring(xyz) and not kept.all():
        order = np.r_[kept.argmin() : len(xyz) - 1, : kept.argmin() + 1]
        xyz, kept = xyz[order], kept[order]
    for run in chains.runs(kept):
        if run.stop - run.start > 1 and _inside(xyz[run], core, _STEP).any():
            yield _Piece(line, xyz[run], (run.start > 0, run.stop < len(xyz)))


def _joined(pieces: Sequence[_Piece]) -> Iterator[MapLine]:
    if not pieces:
        return
    cut = np.ravel([piece.cut for piece in pieces])
    for entries, ring in chains.walk(_partners(pieces, cut)):
        chain = [_turned(pieces[entry // 2]) if entry % 2 else pieces[entry // 2] for entry in entries]
        for index in range(0 if ring else 1, len(chain)):
            xyz, tip = chain[index].xyz, chain[index - 1].xyz[-1]
            eased = np.c_[polyline.eased_onto(xyz[:, :2], tip[:2]), np.r_[xyz[0, 2], xyz[:, 2]]]
            chain[index] = chain[index]._replace(xyz=eased)
        if (
            sum(polyline.length(one.xyz) for one in chain) > _STUB
            or not cut[[entries[0], entries[-1] ^ 1]].any()
        ):
            alike = groupby(chain, lambda piece: (piece.line.source, piece.line.marking, piece.line.colour))
            yield from (_merged(list(run)) for _, run in alike)


def _partners(pieces: Sequence[_Piece], cut: Bool[np.ndarray, "ends"]) -> np.ndarray:
    """For each end of each piece, the end that it is joined to, or -1."""
    tips, outward = np.concatenate([chains.ends(piece.xyz[:, :2], 1.0) for piece in pieces], axis=1)
    heights = np.ravel([piece.xyz[[0, -1], 2] for piece in pieces])
    closed = np.repeat([chains.is_ring(piece.xyz) for piece in pieces], 2)
    long = np.array([polyline.length(piece.xyz) > 3 * _JOIN_REACH for piece in pieces])
    a, b = (pairs := KDTree(tips).query_pairs(_JOIN_REACH, output_type="ndarray")).T
    facing = -np.einsum("ij,ij->i", outward[a], outward[b])
    usable = (cut[a] | cut[b]) & ~closed[a] & ~closed[b] & ((a // 2 != b // 2) | long[a // 2])
    usable &= (facing > _SHARPEST_JOIN) & ~apart(heights[a] - heights[b])
    cost = np.linalg.norm(tips[a] - tips[b], axis=1) - facing - (cut[a] & cut[b])
    return chains.match_ends(pairs[usable], cost[usable], len(tips))


def _turned(piece: _Piece) -> _Piece:
    return _Piece(
        replace(piece.line, marking=reversed_marking(piece.line.marking)), piece.xyz[::-1], piece.cut
    )


def _merged(pieces: Sequence[_Piece]) -> MapLine:
    xyz, lines = np.concatenate([piece.xyz for piece in pieces]), [piece.line for piece in pieces]
    known, along = np.isfinite(xyz[:, 2]), polyline.arc_length(xyz)
    xyz[:, 2] = np.interp(along, along[known], xyz[known, 2]) if known.any() else 0
    xyz = xyz[np.union1d(_corners(xyz[:, :2]), _corners(np.c_[along, xyz[:, 2]]))]
    seen_by = tuple(sorted({name for line in lines for name in line.seen_by}))
    lengths = [polyline.length(piece.xyz) + 1e-9 for piece in pieces]
    return replace(
        lines[0],
        points=xyz[:, :2],
        heights=xyz[:, 2] if known.any() else None,
        confidence=float(np.average([line.confidence for line in lines], weights=lengths)),
        drives=max(len(seen_by), *(line.drives for line in lines)),
        seen_by=seen_by,
    )


def _corners(points: Chain) -> np.ndarray:
    """The indices of the points that give the line its shape, to a millimetre."""
    numbered = shapely.LineString(np.c_[points, np.arange(len(points))])
    return shapely.get_coordinates(numbered.simplify(1e-3), include_z=True)[:, 2].astype(int)
