"""OpenDRIVE maps, in the file's own metres, with the classes drawn by nuScenes' conventions."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from csmap_jax.errors import CsmapError
from csmap_jax.formats.hd import layers
from csmap_jax.formats.hd.opendrive_curves import number
from csmap_jax.formats.hd.opendrive_roads import Lane, crosswalks_of, lanes_of
from csmap_jax.geometry.polyline import Points, length, tangents
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.georeference import Georeference

MOST_ROAD_METRES = 5e6
_TOLERANCE = 0.01  # metres that a simplified line may move
_SAME_POINT = 0.15  # metres between line ends that are joined
_CROSSING_COSINE = 0.85  # lanes that overlap at a larger angle cross; at a smaller one they merge
_HEADROOM = 2.5  # metres of height that set two roads on different levels
_NARROWEST_ROAD = 2.0  # metres; narrower strips are stray shoulders
_SMALLEST_ISLAND, _LARGEST_GAP = 4.0, 200.0  # square metres
_ROUNDNESS = 0.9  # of a roundabout's island, where a circle has 1
_SHORTEST_DIVIDER = 3.0
_KNOWN_BESIDE_ROAD = 50.0
_DOUBT_AT_BRIDGE = 10.0
_DOUBT_AT_DEAD_END = 8.0


def from_opendrive(root: Element) -> VectorMap:
    """The map under an `<OpenDRIVE>` element.

    Dividers are the road marks between driving lanes, except through intersections. Boundaries outline the
    paved lanes, shoulders and parking lanes included. `known` leaves out the ground where roads cross at
    different heights, which a plane map cannot show, and where lanes stop at the edge of the file.
    """
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    lanes: list[Lane] = []
    walks: list[shapely.Geometry] = []
    total = 0.0
    for element in root.iterfind("road"):
        try:
            total += abs(number(element, "length"))
            if total > MOST_ROAD_METRES:
                raise CsmapError(f"its roads are longer than the limit of {MOST_ROAD_METRES / 1000:g} km")
            with np.errstate(over="raise", invalid="raise"):
                lanes += lanes_of(element)
                walks += crosswalks_of(element)
        except (CsmapError, ValueError, ArithmeticError) as error:
            raise CsmapError(f"road {element.get('id')}: {error}") from error
    driven = [lane for lane in lanes if lane.directions]
    if not driven:
        raise CsmapError("has no driving lanes")

    paved = [lane for lane in lanes if lane.paved]
    intersections = _intersections(paved)
    road = _road(lanes, intersections)
    paint = [run for lane in paved if lane.junction not in intersections for run in _divider_runs(lane)]
    one_way = [lane.centre[:: lane.directions[0]] for lane in driven if len(lane.directions) == 1]
    two_way = [lane.centre for lane in driven if len(lane.directions) == 2]
    centerlines = _chained(one_way, directed=True)
    known = road.buffer(_KNOWN_BESIDE_ROAD, quad_segs=2) - _bridges(paved) - _cut_ends(centerlines, road)
    centerlines += [line[::step] for line in _chained(two_way, directed=False) for step in (1, -1)]
    dividers = [line for line in _chained(paint, directed=False) if length(line) >= _SHORTEST_DIVIDER]
    return VectorMap(
        (
            *layers.crossings(walks),
            *(MapLine("divider", line) for line in dividers),
            *layers.outlines("boundary", [road]),
            *(MapLine("centerline", line) for line in centerlines),
        ),
        {"road": layers.polygons_of(road), "known": layers.polygons_of(known)},
    )


def georeference_of(root: Element) -> Georeference | None:
    """The header's projection, if it names one in metres that the coordinates are not offset from."""
    words = (root.findtext("{*}header/{*}geoReference") or "").split()
    offset = root.find("{*}header/{*}offset")
    if not words or (offset is not None and any(number(offset, name, 0.0) for name in ("x", "y", "hdg"))):
        return None
    try:  # Heights are not used, and their geoid grids are seldom installed.
        return Georeference.from_crs(
            " ".join(w for w in words if not w.startswith(("+geoidgrids", "+vunits")))
        )
    except CsmapError:
        return None


def _intersections(paved: Sequence[Lane]) -> set[str | None]:
    """The junctions in which lanes cross. The others, such as a motorway's ramps, keep their paint."""
    lanes = [lane for lane in paved if lane.junction is not None and lane.carriageway]
    if not lanes:
        return set()
    points = np.concatenate([np.column_stack([lane.centre, lane.heights]) for lane in lanes])
    ahead = np.concatenate([tangents(lane.centre) for lane in lanes])
    junctions = np.repeat([str(lane.junction) for lane in lanes], [len(lane.centre) for lane in lanes])
    first, second = KDTree(points).query_pairs(0.5, output_type="ndarray").T
    return set(junctions[first[np.abs((ahead[first] * ahead[second]).sum(axis=1)) < _CROSSING_COSINE]])


def _road(lanes: Sequence[Lane], intersections: set[str | None]) -> shapely.Geometry:
    """The paved lanes, and the gaps between an intersection's turning lanes unless they hold an island."""
    paved = layers.joined((lane.area.simplify(_TOLERANCE) for lane in lanes if lane.paved), gap=0.3)
    turning = shapely.STRtree([lane.area for lane in lanes if lane.paved and lane.junction in intersections])
    medians = shapely.STRtree([shapely.LineString(lane.centre) for lane in lanes if lane.kind == "median"])

    def is_gap(hole: shapely.Polygon) -> bool:
        is_round = 4 * np.pi * hole.area > _ROUNDNESS * hole.length**2
        is_island = is_round or hole.area > _LARGEST_GAP or len(medians.query(hole, "intersects")) > 0
        return hole.area < _SMALLEST_ISLAND or (
            not is_island and len(turning.query(hole, "dwithin", 0.3)) > 0
        )

    holes = [shapely.Polygon(ring) for part in layers.polygons_of(paved) for ring in part.interiors]
    whole = shapely.union_all([paved, *filter(is_gap, holes)])
    opened = whole.buffer(-_NARROWEST_ROAD / 2, join_style="mitre")
    return opened.buffer(_NARROWEST_ROAD / 2, join_style="mitre").simplify(_TOLERANCE)


def _divider_runs(lane: Lane) -> list[Points]:
    changes = np.flatnonzero(np.diff(np.r_[False, lane.divided, False]))
    return [lane.left[start : stop + 1] for start, stop in changes.reshape(-1, 2)]


def _chained(curves: Sequence[Points], *, directed: bool) -> list[Points]:
    """Makes ends that nearly meet equal, and joins the curves wherever exactly two meet."""
    if not curves:
        return []
    ends = np.concatenate([curve[[0, -1]] for curve in curves])
    pairs = KDTree(ends).query_pairs(_SAME_POINT, output_type="ndarray").T
    _, node_of = connected_components(coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(ends),) * 2))
    nodes = ends[np.unique(node_of, return_index=True)[1]][node_of].reshape(-1, 2, 2)
    pieces = [
        np.vstack([start, curve[1:-1], stop]) for curve, (start, stop) in zip(curves, nodes, strict=True)
    ]
    merged = shapely.line_merge(shapely.MultiLineString(pieces), directed=directed).simplify(_TOLERANCE)
    return [shapely.get_coordinates(line) for line in shapely.get_parts(merged) if line.length > 0]


def _bridges(paved: Sequence[Lane]) -> shapely.Geometry:
    """The ground about lanes that pass over or under others."""
    points = np.concatenate(
        [np.column_stack([lane.centre, lane.heights])[::4] for lane in paved if lane.carriageway]
    )
    first, second = KDTree(points[:, :2]).query_pairs(3.0, output_type="ndarray").T
    stacked = np.unique(first[np.abs(points[first, 2] - points[second, 2]) > _HEADROOM])
    return shapely.union_all(
        shapely.buffer(shapely.points(points[stacked, :2]), _DOUBT_AT_BRIDGE, quad_segs=3)
    )


def _cut_ends(centerlines: Sequence[Points], road: shapely.Geometry) -> shapely.Geometry:
    """The ground about lanes that run into the road's outline: the file stops there, but the road may not."""
    ends = shapely.points(np.reshape([line[[0, -1]] for line in centerlines], (-1, 2)))
    outline = road.boundary
    shapely.prepare(outline)
    return shapely.multipoints(ends[shapely.dwithin(outline, ends, 0.2)]).buffer(
        _DOUBT_AT_DEAD_END, quad_segs=3
    )
