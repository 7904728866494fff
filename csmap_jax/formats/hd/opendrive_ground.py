"""The lines and areas of an OpenDRIVE map, drawn by nuScenes' conventions."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import shapely
from scipy.spatial import KDTree

from csmap_jax.formats.hd import layers
from csmap_jax.formats.hd.opendrive_roads import Strip
from csmap_jax.formats.hd.opendrive_terms import PAVED, word
from csmap_jax.geometry.lanes import Curve, between, nearest_on
from csmap_jax.geometry.levels import apart
from csmap_jax.geometry.polyline import Points, length, resample, tangents
from csmap_jax.geometry.vectors import dot
from csmap_jax.records import MapLine
from csmap_jax.records.lanes import Lane

_CROSSING_COSINE = 0.85  # lanes that overlap at a larger angle cross; at a smaller one they merge
_NARROWEST_ROAD = 2.0  # metres; narrower strips are stray shoulders
_SMALLEST_ISLAND, _LARGEST_GAP = 4.0, 200.0  # square metres
_ROUNDNESS = 0.9  # of a roundabout's island, where a circle has 1
_SHORTEST_DIVIDER = 3.0
_KNOWN_BESIDE_ROAD = 50.0
_DOUBT_AT_BRIDGE = 10.0


def intersections_of(strips: Sequence[Strip]) -> set[str | None]:
    """The junctions in which lanes cross. The others, such as a motorway's ramps, keep their paint."""
    if not (inside := [strip for strip in strips if strip.road.junction and strip.carriageway]):
        return set()
    paths = [_samples(strip, 0.5) for strip in inside]
    ahead = np.vstack([tangents(path) for path in paths])
    junctions = np.repeat([str(strip.road.junction) for strip in inside], [len(path) for path in paths])
    one, other = KDTree(np.vstack(paths)).query_pairs(0.5, output_type="ndarray").T
    return set(junctions[one[np.abs(dot(ahead[one], ahead[other])) < _CROSSING_COSINE]])


def ground_of(
    strips: Sequence[Strip], lanes: Sequence[Lane], intersections: Collection[str | None]
) -> tuple[list[MapLine], layers.Areas]:
    """Dividers and boundaries, and the `road` and `known` areas.

    Dividers are the road marks between driving lanes, except through intersections. Boundaries outline the
    paved lanes, shoulders and parking lanes included. `known` leaves out the ground where roads cross at
    different heights, which a plane map cannot show, and where lanes stop at the edge of the file.
    """
    paved = (strip for strip in strips if strip.carriageway or word(strip.lane, "type") in PAVED)
    areas = {strip: between(strip.left.points, strip.right.points) for strip in paved}
    road, bridges = _road(areas, strips, intersections), _bridges(strips)
    open_road = [x for x in strips if x.carriageway and x.road.junction not in intersections]
    rights = {strip.right.id for strip in open_road}
    paint = {x.left.id: x.left for x in open_road if x.left.id in rights and x.left.kind == "divider"}
    paint |= {bound.id: bound for lane in lanes for bound in lane.bounds if bound.id in paint}  # These meet.
    lines = layers.merged_lines("divider", paint.values())
    lines = [line for line in lines if length(line.points) >= _SHORTEST_DIVIDER]
    outlines = [(road.boundary - bridges, list(areas))]
    for bridge in layers.polygons_of(bridges):
        for level in _levels(areas, bridge):
            outlines.append((layers.joined(map(areas.get, level), gap=0.3).boundary & bridge, level))
    for outline, level in outlines:
        edges = {bound.id: bound.xyz for strip in level for bound in (strip.left, strip.right)}
        lines += layers.draped("boundary", shapely.line_merge(outline), list(edges.values()))
    known = road.buffer(_KNOWN_BESIDE_ROAD, quad_segs=2) - bridges - layers.around(_cut_ends(lanes, road))
    return [replace(line, properties={layers.DERIVED: True}) for line in lines], layers.areas_of(road, known)


def _samples(strip: Strip, spacing: float) -> Curve:
    return resample(strip.centre, max(spacing, (strip.span[1] - strip.span[0]) / 2000))


def _road(
    areas: Mapping[Strip, shapely.Geometry], strips: Sequence[Strip], intersections: Collection[str | None]
) -> shapely.Geometry:
    """The paved lanes, and the gaps between an intersection's turning lanes unless they hold an island."""
    paved = layers.joined(areas.values(), gap=0.3)
    turning = shapely.STRtree([area for strip, area in areas.items() if strip.road.junction in intersections])
    medians = [shapely.linestrings(strip.centre) for strip in strips if word(strip.lane, "type") == "median"]

    def is_gap(hole: shapely.Polygon) -> bool:
        is_round = 4 * np.pi * hole.area > _ROUNDNESS * hole.length**2
        is_island = is_round or hole.area > _LARGEST_GAP or shapely.intersects(hole, medians).any()
        return hole.area < _SMALLEST_ISLAND or (not is_island and turning.query(hole, "dwithin", 0.3).size)

    holes = [shapely.Polygon(ring) for part in layers.polygons_of(paved) for ring in part.interiors]
    whole = shapely.union_all([paved, *filter(is_gap, holes)])
    inner = whole.buffer(-_NARROWEST_ROAD / 2, join_style="mitre")
    return inner.buffer(_NARROWEST_ROAD / 2, join_style="mitre").simplify(0.01)


def _bridges(strips: Sequence[Strip]) -> shapely.Geometry:
    """The ground about lanes that pass over or under others."""
    points = np.vstack([np.empty((0, 3)), *(_samples(strip, 2.0) for strip in strips if strip.carriageway)])
    one, other = KDTree(points[:, :2]).query_pairs(3.0, output_type="ndarray").T
    stacked = np.unique(one[apart(points[one, 2] - points[other, 2])])
    return layers.around(points[stacked, :2], _DOUBT_AT_BRIDGE)


def _levels(areas: Mapping[Strip, shapely.Geometry], bridge: shapely.Polygon) -> Iterator[list[Strip]]:
    """The strips at a bridge, from the lowest road to the highest."""
    places = {x: (area & bridge).centroid for x, area in areas.items() if bridge.intersects(area)}
    heights = {x: nearest_on(x.centre, np.array(place.coords[0]))[2] for x, place in places.items()}
    rising = sorted(heights, key=heights.__getitem__)
    return map(list, np.split(np.array(rising), np.flatnonzero(apart(np.diff(sorted(heights.values())))) + 1))


def _cut_ends(lanes: Sequence[Lane], road: shapely.Geometry) -> Points:
    """Where lanes run into the road's outline: the file stops there, but the road may not."""
    left, right = np.concatenate([[b.points[[0, -1]] for b in x.bounds] for x in lanes if x.for_vehicles], 1)
    middles = (left + right)[np.hypot(*(left - right).T) > _NARROWEST_ROAD] / 2  # A taper ends on it too.
    shapely.prepare(outline := road.boundary)
    return middles[shapely.dwithin(outline, shapely.points(middles), 0.2)]
