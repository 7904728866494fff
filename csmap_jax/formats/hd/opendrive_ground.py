"""The lines and areas of an OpenDRIVE map, drawn by nuScenes' conventions."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
import shapely
from scipy.spatial import KDTree

from csmap_jax.formats.hd import layers
from csmap_jax.formats.hd.opendrive_roads import Strip
from csmap_jax.formats.hd.opendrive_terms import word
from csmap_jax.geometry.lanes import HEADROOM, TOLERANCE, Curve, as_line, between, curve_of, middle
from csmap_jax.geometry.polyline import interpolate, length, tangents
from csmap_jax.records import MapLine
from csmap_jax.records.lanes import Bound, Lane

_CROSSING_COSINE = 0.85  # lanes that overlap at a larger angle cross; at a smaller one they merge
_NARROWEST_ROAD = 2.0  # metres; narrower strips are stray shoulders
_SMALLEST_ISLAND, _LARGEST_GAP = 4.0, 200.0  # square metres
_ROUNDNESS = 0.9  # of a roundabout's island, where a circle has 1
_SHORTEST_DIVIDER = 3.0
_KNOWN_BESIDE_ROAD = 50.0
_DOUBT_AT_BRIDGE = 10.0
_DOUBT_AT_DEAD_END = 8.0


def intersections_of(strips: Sequence[Strip]) -> set[str | None]:
    """The junctions in which lanes cross. The others, such as a motorway's ramps, keep their paint."""
    inside = [strip for strip in strips if strip.junction is not None and strip.carriageway]
    if not inside:
        return set()
    centres = [_centre(strip, 0.5) for strip in inside]
    ahead = np.concatenate([tangents(centre[:, :2]) for centre in centres])
    junctions = np.repeat([str(strip.junction) for strip in inside], [len(centre) for centre in centres])
    first, second = KDTree(np.concatenate(centres)).query_pairs(0.5, output_type="ndarray").T
    return set(junctions[first[np.abs((ahead[first] * ahead[second]).sum(axis=1)) < _CROSSING_COSINE]])


def ground_of(
    strips: Sequence[Strip], lanes: Sequence[Lane], intersections: Collection[str | None]
) -> tuple[list[MapLine], dict[str, tuple[shapely.Polygon, ...]]]:
    """Dividers and boundaries, and the `road` and `known` areas.

    Dividers are the road marks between driving lanes, except through intersections. Boundaries outline the
    paved lanes, shoulders and parking lanes included. `known` leaves out the ground where roads cross at
    different heights, which a plane map cannot show, and where lanes stop at the edge of the file.
    """
    road = _road(strips, intersections)
    paint = {
        strip.left.id: strip.left for strip in strips if strip.divided and strip.junction not in intersections
    }
    bounds = [
        *paint.values(),
        *(bound for lane in lanes for bound in lane.bounds),
    ]  # The lanes' meet exactly.
    edges = [curve_of(bound) for strip in strips if strip.paved for bound in (strip.left, strip.right)]
    lines = [*_dividers(paint, bounds), *layers.draped(layers.outlines("boundary", [road]), edges)]
    known = road.buffer(_KNOWN_BESIDE_ROAD, quad_segs=2) - _bridges(strips) - _cut_ends(lanes, road)
    areas = {"road": layers.polygons_of(road), "known": layers.polygons_of(known)}
    return [replace(line, properties={layers.DERIVED: True}) for line in lines], areas


def _centre(strip: Strip, spacing: float) -> Curve:
    curve = middle(curve_of(strip.left), curve_of(strip.right))
    total = length(curve[:, :2])
    return interpolate(curve, np.linspace(0, total, min(int(total / spacing), 2000) + 2))


def _road(strips: Sequence[Strip], intersections: Collection[str | None]) -> shapely.Geometry:
    """The paved lanes, and the gaps between an intersection's turning lanes unless they hold an island."""
    areas = {strip: between(strip.left.points, strip.right.points) for strip in strips if strip.paved}
    paved = layers.joined(areas.values(), gap=0.3)
    turning = shapely.STRtree([area for strip, area in areas.items() if strip.junction in intersections])
    medians = shapely.STRtree(
        [shapely.linestrings(_centre(strip, 2.0)) for strip in strips if word(strip.lane, "type") == "median"]
    )

    def is_gap(hole: shapely.Polygon) -> bool:
        is_round = 4 * np.pi * hole.area > _ROUNDNESS * hole.length**2
        is_island = is_round or hole.area > _LARGEST_GAP or len(medians.query(hole, "intersects")) > 0
        return hole.area < _SMALLEST_ISLAND or (
            not is_island and len(turning.query(hole, "dwithin", 0.3)) > 0
        )

    holes = [shapely.Polygon(ring) for part in layers.polygons_of(paved) for ring in part.interiors]
    whole = shapely.union_all([paved, *filter(is_gap, holes)])
    opened = whole.buffer(-_NARROWEST_ROAD / 2, join_style="mitre")
    return opened.buffer(_NARROWEST_ROAD / 2, join_style="mitre").simplify(TOLERANCE)


def _dividers(paint: Collection[int], bounds: Iterable[Bound]) -> list[MapLine]:
    """The bounds with these ids, joined where their lanes are linked."""
    chosen = {bound.id: bound for bound in bounds if bound.id in paint}.values()
    lines = layers.merged_lines(as_line(bound) for bound in chosen)
    return [line for line in lines if length(line.points) >= _SHORTEST_DIVIDER]


def _bridges(strips: Sequence[Strip]) -> shapely.Geometry:
    """The ground about lanes that pass over or under others."""
    points = np.concatenate(
        [np.empty((0, 3)), *(_centre(strip, 2.0) for strip in strips if strip.carriageway)]
    )
    first, second = KDTree(points[:, :2]).query_pairs(3.0, output_type="ndarray").T
    stacked = np.unique(first[np.abs(points[first, 2] - points[second, 2]) > HEADROOM])
    return shapely.union_all(
        shapely.buffer(shapely.points(points[stacked, :2]), _DOUBT_AT_BRIDGE, quad_segs=3)
    )


def _cut_ends(lanes: Sequence[Lane], road: shapely.Geometry) -> shapely.Geometry:
    """The ground about lanes that run into the road's outline: the file stops there, but the road may not."""
    corners = np.array(
        [[x.left.points[end], x.right.points[end]] for x in lanes if x.for_vehicles for end in (0, -1)]
    )
    wide = np.hypot(*(corners[:, 0] - corners[:, 1]).T) > _NARROWEST_ROAD  # A taper ends on the outline too.
    points, outline = shapely.points(corners[wide].mean(axis=1)), road.boundary
    shapely.prepare(outline)
    return shapely.MultiPoint(list(points[shapely.dwithin(outline, points, 0.2)])).buffer(
        _DOUBT_AT_DEAD_END, quad_segs=3
    )
