"""Lanelet2 maps, including the tagging of Autoware, INTERACTION and the levelX data sets."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.georeference import for_geographic_input
from csmap_jax.formats.hd import layers
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.osm import OsmFile, Relation, Tagged
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.georeference import Georeference

_SUBTYPES = {  # of lanelets
    "road": "road highway main_road side_road lane bus_lane play_street street urban driving intersection "
    "junction motorway ramp",
    "crossing": "crosswalk crossing zebra pedestrian_crossing",
    "other": "bicycle_lane bike_lane shoulder walkway shared_walkway sidewalk stairs exit "
    "emergency_lane road_shoulder pedestrian_lane parking rail keepout traffic_island vegetation",
}
_USE_OF = {values.key(subtype): use for use, subtypes in _SUBTYPES.items() for subtype in subtypes.split()}
# Types of ways.
_KERBS = ("curbstone", "road_border", "guard_rail", "curb", "kerb", "road_edge")
_PAINT = ("line_thin", "line_thick", "line", "lane_marking")
_CROSSING_MARKS = ("zebra", "zebra_marking", "pedestrian_marking", "crosswalk", "crosswalk_polygon")
# Metres.
_KNOWN_BESIDE_LANES = 5.0
_DOUBT_AT_DEAD_END = 8.0
_CROSSING_WIDTHS = (1.0, 8.0)
_NEAR_ZERO = 0.5  # degrees
_UTM_FROM_ZERO = Georeference("+proj=tmerc +lon_0=3 +k=0.9996 +x_0=333978.5569 +datum=WGS84 +type=crs")

Curves = dict[str, Float[np.ndarray, "_ 2"]]  # by the way's id


def node_positions(
    osm: OsmFile, georeference: Georeference | None = None
) -> tuple[dict[str, Float[np.ndarray, "2"]], Georeference | None]:
    """Each node in metres, and where those lie.

    Autoware's `local_x` and `local_y` are used if every node has them, unless there are both a
    `georeference` and real latitudes and longitudes. A map at latitude 0 and longitude 0, such as
    INTERACTION's, is taken as metres that Lanelet2's UTM projector wrote from that origin.
    """
    lonlat = np.array(list(osm.lonlat.values()))
    located = len(lonlat) and np.ptp(lonlat, axis=0).any() and osm.local.keys() <= osm.lonlat.keys()
    if osm.lonlat.keys() <= osm.local.keys() and not (georeference and located):
        return osm.local, georeference
    if georeference is None and osm.metric_crs:
        georeference = Georeference.from_crs(osm.metric_crs)
    if georeference is None and (np.abs(lonlat) < _NEAR_ZERO).all():
        georeference = _UTM_FROM_ZERO
    else:
        georeference = for_geographic_input(lonlat, georeference)
    return dict(zip(osm.lonlat, georeference.from_lonlat(lonlat), strict=True)), georeference


def from_lanelets(
    osm: OsmFile, georeference: Georeference | None = None, *, by_element: bool = False
) -> tuple[VectorMap, Georeference | None]:
    """The map in the metres of `node_positions`. See `hd_maps.read_located_hd_map` for `by_element`."""
    places, georeference = node_positions(osm, georeference)
    whole = (way for way in osm.ways.values() if way.nodes[1:] and all(n in places for n in way.nodes))
    ways = {way.id: np.array([places[node] for node in way.nodes]) for way in whole}
    if cut := [way.id for way in osm.ways.values() if way.nodes[1:] and way.id not in ways]:
        warn(f"skipped {len(cut)} way(s) whose nodes are missing: {values.some(cut)}")
    lanes, centerlines = [], []
    crossings: list[tuple[shapely.Geometry, dict[str, Any]]] = []
    uses: Counter[str] = Counter()
    for lanelet, use in _lanelets(osm, ways):
        left, right = _oriented(_bound(lanelet, "left", ways), _bound(lanelet, "right", ways))
        area = layers.polygon(np.concatenate([left, right[::-1]]))
        if use == "crossing":
            crossings.append((area, _identity("relation", lanelet)))
        else:
            lanes.append(area)
            identity = _identity("relation", lanelet) if by_element else {}
            centerlines.append(replace(layers.midline(left, right), properties=identity))
            uses.update(lanelet.ways["left"] + lanelet.ways["right"])

    def typed(types: tuple[str, ...]) -> Curves:
        return {key: curve for key, curve in ways.items() if osm.ways[key].tag("type") in types}

    def lines(name: str, curves: Curves) -> list[MapLine]:
        if not by_element:
            return layers.merged_lines(name, curves.values())
        return [MapLine(name, xy, properties=_identity("way", osm.ways[key])) for key, xy in curves.items()]

    road = layers.joined(lanes, gap=0.6)
    inside = road.buffer(-0.5)
    paint = {
        k: xy for k, xy in typed(_PAINT).items() if uses[k] > 1 or inside.contains(shapely.LineString(xy))
    }
    mapped = shapely.union_all([area for area, _ in crossings]).buffer(0.5)
    marks = {
        k: np.vstack([xy, xy[:1]]) if osm.ways[k].tag("area") == "yes" else xy  # A polygon is left open.
        for k, xy in typed(_CROSSING_MARKS).items()
        if not _mostly_within(xy, mapped)
    }
    for area, key, *partner in _marked_crossings(marks, road):
        crossings.append((area, _identity("way", osm.ways[key]) | {"osm_ways": [key, *partner]}))
    if by_element:
        outlines = [
            replace(x, properties=p) for a, p in crossings for x in layers.outlines("ped_crossing", [a])
        ]
    else:
        outlines = layers.crossings(area for area, _ in crossings)
    boundaries = lines("boundary", typed(_KERBS)) or layers.outlines("boundary", [road])
    known = road.buffer(_KNOWN_BESIDE_LANES, quad_segs=2) - _dead_ends([line.points for line in centerlines])
    areas = {"road": layers.polygons_of(road), "known": layers.polygons_of(known)}
    return VectorMap((*outlines, *lines("divider", paint), *boundaries, *centerlines), areas), georeference


def _identity(kind: str, element: Tagged) -> dict[str, Any]:
    return {f"osm_{kind}": element.id, "osm_tags": element.tags}


def _lanelets(osm: OsmFile, ways: Curves) -> list[tuple[Relation, str]]:
    """Each usable lanelet, and whether it is a "road" or a "crossing"."""
    found, broken, unknown = [], [], Counter[str]()
    for lanelet in (relation for relation in osm.relations if relation.tag("type") == "lanelet"):
        subtype = lanelet.tag("subtype") or "road"
        use = _USE_OF.get(
            values.key(subtype), "road" if lanelet.tag("participant:vehicle") == "yes" else None
        )
        if use is None:
            unknown[subtype] += 1
        elif use != "other":
            bounds = (lanelet.ways.get(side, [""]) for side in ("left", "right"))
            if all(way in ways for bound in bounds for way in bound):
                found.append((lanelet, use))
            else:
                broken.append(lanelet.id)
    counts = values.some([f"{count} of subtype {subtype!r}" for subtype, count in unknown.most_common()])
    problems = [f"skipped unknown lanelets ({counts}): if they are lanes, tag them subtype=road"] * bool(
        unknown
    )
    problems += [f"skipped {len(broken)} lanelet(s) that lack a bound: {values.some(broken)}"] * bool(broken)
    if not any(use == "road" for _, use in found):
        advice = (
            "has no road lanelets, so it is not a Lanelet2 map. An OpenStreetMap extract goes to --sd-map"
        )
        raise CsmapError("; ".join(problems) or advice)
    for problem in problems:
        warn(problem)
    return found


def _bound(lanelet: Relation, side: str, ways: Curves) -> Float[np.ndarray, "n 2"]:
    """Some maps split a bound into several ways, though Lanelet2 allows only one."""
    parts = [ways[key] for key in lanelet.ways[side]]
    joined = parts if len(parts) == 1 else [line.points for line in layers.merged_lines(side, parts)]
    if len(joined) != 1:
        raise CsmapError(f"the ways of the {side} bound of lanelet {lanelet.id} do not join")
    return joined[0]


def _oriented(
    left: Float[np.ndarray, "n 2"], right: Float[np.ndarray, "m 2"]
) -> tuple[np.ndarray, np.ndarray]:
    """Both bounds in the driving direction, which follows from which of them is on the left."""
    ends = left[[0, -1]]
    if np.hypot(*(ends - right[[0, -1]]).T).sum() > np.hypot(*(ends - right[[-1, 0]]).T).sum():
        right = right[::-1]
    anticlockwise = shapely.LinearRing(np.concatenate([left, right[::-1]])).is_ccw
    return (left[::-1], right[::-1]) if anticlockwise else (left, right)


def _mostly_within(curve: Float[np.ndarray, "n 2"], area: shapely.Geometry) -> bool:
    line = shapely.LineString(curve)
    return line.intersection(area).length >= line.length / 2


def _marked_crossings(marks: Curves, road: shapely.Geometry) -> Iterator[tuple[Any, ...]]:
    """Crossings drawn without a lanelet, as an area and the ids of its one closed way or two side lines."""
    sides = {}
    for key, curve in marks.items():
        if len(curve) > 3 and np.allclose(curve[0], curve[-1], rtol=0, atol=0.1):
            yield layers.polygon(curve), key
        else:
            sides[key] = curve
    keys, lines = list(sides), np.array([shapely.LineString(curve) for curve in sides.values()], object)
    least, most = _CROSSING_WIDTHS
    pairs = shapely.STRtree(lines).query(lines, "dwithin", most)
    nearest, furthest = shapely.distance(*lines[pairs]), shapely.hausdorff_distance(*lines[pairs])
    for index in np.argsort(furthest):
        first, second = (keys[member] for member in pairs[:, index])
        if {first, second} <= sides.keys() and nearest[index] >= least and furthest[index] <= most:
            left, right = _oriented(sides[first], sides[second])
            area = layers.polygon(np.concatenate([left, right[::-1]]))
            if area.intersection(road).area > area.area / 3:  # and so not the island between two crossings
                del sides[first], sides[second]
                yield area, first, second


def _dead_ends(centerlines: list[np.ndarray]) -> shapely.Geometry:
    """The area around lane ends that meet no other lane. The survey stops there, but the road may go on."""
    ends = shapely.points([line[end] for line in centerlines for end in (0, -1)])
    meetings = np.bincount(shapely.STRtree(ends).query(ends, "dwithin", 0.5)[0])
    return shapely.MultiPoint(list(ends[meetings == 1])).buffer(_DOUBT_AT_DEAD_END, quad_segs=3)
