"""Lanelet2 maps, in metres about their own middle (or in Autoware's local frame, if every node has one)."""

from collections import Counter

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.georeference import for_geographic_input
from csmap_jax.formats.hd import layers
from csmap_jax.formats.parsing.osm import OsmFile
from csmap_jax.records import VectorMap

_ROADS = ("road", "highway", "bus_lane", "play_street")
_KERBS = ("curbstone", "road_border", "guard_rail")
_PAINT = ("line_thin", "line_thick")
_KNOWN_BESIDE_LANES = 5.0
_DOUBT_AT_DEAD_END = 8.0


def from_lanelets(osm: OsmFile) -> VectorMap:
    places = osm.local
    if osm.lonlat and not osm.lonlat.keys() <= places.keys():
        lonlat = np.array(list(osm.lonlat.values()))
        places = dict(zip(osm.lonlat, for_geographic_input(lonlat, None).from_lonlat(lonlat), strict=True))
    ways = {
        key: np.array([places[node] for node in way.nodes]) for key, way in osm.ways.items() if way.nodes[1:]
    }
    lanes, walks, centerlines = [], [], []
    uses: Counter[str] = Counter()
    for lanelet in (relation for relation in osm.relations if relation.tags.get("type") == "lanelet"):
        left, right = _oriented(ways[lanelet.ways["left"]], ways[lanelet.ways["right"]])
        area = layers.polygon(np.concatenate([left, right[::-1]]))
        if lanelet.tags.get("subtype") == "crosswalk":
            walks.append(area)
        elif lanelet.tags.get("subtype", "road") in _ROADS:
            lanes.append(area)
            centerlines.append(layers.midline(left, right))
            uses.update([lanelet.ways["left"], lanelet.ways["right"]])
    if not lanes:
        raise CsmapError("has no road lanelets, so it is not a Lanelet2 map")

    def typed(types: tuple[str, ...]) -> list[str]:
        return [key for key in ways if osm.ways[key].tags.get("type") in types]

    road = layers.joined(lanes, gap=0.6)
    inside = road.buffer(-0.5)
    kerbs = layers.merged_lines("boundary", (ways[key] for key in typed(_KERBS)))
    between_lanes = (k for k in typed(_PAINT) if uses[k] > 1 or inside.contains(shapely.LineString(ways[k])))
    known = road.buffer(_KNOWN_BESIDE_LANES, quad_segs=2) - _dead_ends([line.points for line in centerlines])
    return VectorMap(
        (
            *layers.crossings(walks),
            *layers.merged_lines("divider", (ways[key] for key in between_lanes)),
            *(kerbs or layers.outlines("boundary", [road])),
            *centerlines,
        ),
        {"road": layers.polygons_of(road), "known": layers.polygons_of(known)},
    )


def _oriented(
    left: Float[np.ndarray, "n 2"], right: Float[np.ndarray, "m 2"]
) -> tuple[np.ndarray, np.ndarray]:
    """Both bounds in the driving direction, which follows from which of them is on the left."""
    ends = left[[0, -1]]
    if np.hypot(*(ends - right[[0, -1]]).T).sum() > np.hypot(*(ends - right[[-1, 0]]).T).sum():
        right = right[::-1]
    anticlockwise = shapely.LinearRing(np.concatenate([left, right[::-1]])).is_ccw
    return (left[::-1], right[::-1]) if anticlockwise else (left, right)


def _dead_ends(centerlines: list[np.ndarray]) -> shapely.Geometry:
    """Around lane ends that meet no other lane: the survey stopped there, but the road may not."""
    ends = shapely.points([line[end] for line in centerlines for end in (0, -1)])
    meetings = np.bincount(shapely.STRtree(ends).query(ends, "dwithin", 0.5)[0])
    return shapely.MultiPoint(list(ends[meetings == 1])).buffer(_DOUBT_AT_DEAD_END, quad_segs=3)
