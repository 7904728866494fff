"""Joins the regions' results into one map, with no gap or duplicate at a border.

Neighbouring regions both map a strip along their border. The first in sorted order keeps its lines slightly
past the border, and the second adds only what is missing. So even a line along the border appears once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product

import numpy as np
import shapely
from jaxtyping import Float
from scipy.spatial import KDTree

from csmap_jax import workers
from csmap_jax.geometry import chains, polyline
from csmap_jax.geometry.joining import Part, join_parts
from csmap_jax.geometry.lattice import Lattice, Square
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.polyline import Chain
from csmap_jax.records import DEFAULT_SCHEMA, Bounds, MapLine, Schema

OVERLAP = 2.0  # metres past its border to which a region's lines are kept
_STEP = 0.5  # metres between the points at which a line may be cut
_SAME_LINE = {"observed": 0.7, "generated": 1.3}  # metres between two regions' versions of one line
_SAME_OUTLINE = 0.3  # share of the smaller one's area that two versions of one outline have in common
_STUB = 2 * OVERLAP + _STEP  # a cut piece no longer than this is the remnant of a neighbour's line
_SHARED = 2 * _STUB + OVERLAP  # metres from a border within which two regions may draw the same line
Areas = Mapping[str, Sequence[shapely.Polygon]]


def join_regions(
    parts: Mapping[Square, Sequence[MapLine]], lattice: Lattice, schema: Schema = DEFAULT_SCHEMA
) -> tuple[MapLine, ...]:
    """One set of lines from each square's, sorted by class."""
    schema = schema.joined(Schema.of({line.class_name for lines in parts.values() for line in lines}))

    def call(name: str, _: bool) -> Callable[[], list[MapLine]]:
        own = {square: [line for line in lines if line.class_name == name] for square, lines in parts.items()}
        return lambda: list(_of_class(own, lattice, schema.kind(name)))

    joined = dict[str, list[MapLine]]()
    workers.share_out(schema.names, call, joined.__setitem__)
    return tuple(line for name in schema.names for line in joined[name])


def join_areas(parts: Mapping[Square, Areas], lattice: Lattice) -> dict[str, tuple[shapely.Polygon, ...]]:
    """Each class's polygons, from what each square found within its own borders."""
    clipped = defaultdict[str, list[shapely.Geometry]](list)
    for square, areas in sorted(parts.items()):
        core = shapely.box(*lattice.region(square).grown(1e-6))
        for name, polygons in areas.items():
            clipped[name] += [polygon & core for polygon in polygons]
    whole = {name: shapely.get_parts(shapely.union_all(some)) for name, some in clipped.items()}
    return {name: tuple(polygon for polygon in polygons if polygon.area) for name, polygons in whole.items()}


def _of_class(parts: Mapping[Square, Sequence[MapLine]], lattice: Lattice, kind: str) -> Iterator[MapLine]:
    pieces, outlines = defaultdict[Square, list[Part]](list), defaultdict[Square, list[MapLine]](list)
    for square in sorted(parts):
        core = lattice.region(square).core
        around = [(square[0] + i, square[1] + j) for i, j in product((-1, 0, 1), repeat=2) if i or j]
        drawn = np.vstack([np.zeros((0, 3)), *(piece.xyz for other in around for piece in pieces[other])])
        drawn = drawn[_beyond(drawn, core) <= _SHARED]
        tree, taken = KDTree(drawn[:, :2]), [line for other in around for line in outlines[other]]
        for line in parts[square]:
            if kind != "line" and chains.is_ring(line.points):
                near = _beyond(line.points.mean(axis=0, keepdims=True), core)[0] <= OVERLAP
                if near and not any(_same_outline(line, other) for other in taken):
                    outlines[square].append(line)
                    yield line
            elif _beyond(line.points, core).max() <= -2 * OVERLAP:
                yield line
            else:
                pieces[square] += _missing(line, core, tree, np.r_[drawn[:, 2], np.nan])
    yield from join_parts([piece for square in sorted(pieces) for piece in pieces[square]], _STUB)


def _beyond(points: Chain, core: Bounds) -> Float[np.ndarray, "n"]:
    """How far each point lies outside the core. It is negative inside."""
    x, y = points[:, 0], points[:, 1]
    return np.maximum(np.maximum(core[0] - x, x - core[2]), np.maximum(core[1] - y, y - core[3]))


def _same_outline(one: MapLine, other: MapLine) -> bool:
    if (one.points.min(0) > other.points.max(0)).any() or (one.points.max(0) < other.points.min(0)).any():
        return False
    ours, theirs = (shapely.LineString(line.points).convex_hull for line in (one, other))
    stacked = apart(one.xyz[:, 2].mean() - other.xyz[:, 2].mean())
    return (ours & theirs).area > _SAME_OUTLINE * min(ours.area, theirs.area) and not stacked


def _missing(line: MapLine, core: Bounds, drawn: KDTree, heights: np.ndarray) -> Iterator[Part]:
    """The stretches of `line` within this region that no earlier neighbour has drawn on the same level."""
    xyz = polyline.densify(line.xyz, _STEP)
    short = polyline.length(xyz) <= 2 * _STUB  # Both its parts could be taken for remnants.
    kept, beyond = np.ones(len(xyz), bool), _beyond(xyz, core)
    shared = np.abs(beyond) <= _SHARED
    distances, near = drawn.query(xyz[shared, :2], 6, distance_upper_bound=_SAME_LINE[line.source])
    kept[shared] = ~(np.isfinite(distances) & ~apart(heights[near] - xyz[shared, 2:])).any(axis=1)
    kept = kept | (kept.mean() > 0.5) if short else kept & (beyond <= OVERLAP)
    if chains.is_ring(xyz) and not kept.all():
        order = np.r_[kept.argmin() : len(xyz) - 1, : kept.argmin() + 1]
        xyz, kept = xyz[order], kept[order]
    for run in chains.runs(kept):
        if run.stop - run.start > 1 and beyond[run].min() <= _STEP:
            yield Part(line, xyz[run], (run.start > 0, run.stop < len(xyz)))
