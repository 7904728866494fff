"""Derives an SD map, one coarse line for each road, from an HD map."""

from collections import Counter

import numpy as np
import shapely
from jaxtyping import Float
from scipy.spatial import Voronoi

from csmap_jax.records import VectorMap

_LANE_REACH = 2.5
_OUTLINE_SPACING = 2.0
_NARROWEST_ROAD = 3.5
_SHORTEST_SPUR = 14.0
_COARSENESS = 1.0


def road_skeleton(hd_map: VectorMap) -> list[Float[np.ndarray, "n 2"]]:
    """The medial axis of the lanes, or else of the `road` areas, pruned and simplified."""
    lanes = [
        shapely.LineString(curve).buffer(_LANE_REACH, quad_segs=2) for curve in hd_map.curves("centerline")
    ]
    road = shapely.union_all(lanes or list(hd_map.areas.get("road", ())))
    road = road.buffer(1.5, quad_segs=2).buffer(-1.5, quad_segs=2).simplify(0.3)
    if road.is_empty:
        return []
    outline = np.unique(shapely.get_coordinates(road.boundary.segmentize(_OUTLINE_SPACING)), axis=0)
    origin = outline.mean(axis=0)
    diagram = Voronoi(outline - origin)
    corners, ridges = diagram.vertices + origin, np.array(diagram.ridge_vertices)
    inside = shapely.contains_xy(road, *corners.T)
    apart = np.hypot(*np.subtract(*outline[diagram.ridge_points.T]).T) > _NARROWEST_ROAD
    lines = shapely.linestrings(
        corners[ridges[(ridges >= 0).all(axis=1) & inside[ridges].all(axis=1) & apart]]
    )
    for _ in range(2):
        lines = _without_spurs(_merged(lines))
    return [shapely.get_coordinates(line) for line in shapely.simplify(_merged(lines), _COARSENESS)]


def _merged(lines: np.ndarray) -> np.ndarray:
    return shapely.get_parts(shapely.line_merge(shapely.MultiLineString(list(lines))))


def _without_spurs(lines: np.ndarray) -> np.ndarray:
    ends = [(line.coords[0], line.coords[-1]) for line in lines]
    degree = Counter(end for pair in ends for end in pair)
    loose = np.array([min(degree[end] for end in pair) == 1 for pair in ends], bool)
    return lines[~(loose & (shapely.length(lines) < _SHORTEST_SPUR))]
