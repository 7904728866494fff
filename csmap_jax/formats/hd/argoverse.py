"""Argoverse 2 log maps. Dividers follow MapTRv2's rule: between neighbouring lanes, painted or not."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.formats.hd import layers
from csmap_jax.records import VectorMap

_KNOWN_BESIDE_LANES = 10.0
_DOUBT_AT_CROP = 14.0


def from_log_map(document: Mapping[str, Any], file_name: str) -> VectorMap:
    lanes = list(document["lane_segments"].values())
    present = {int(lane["id"]) for lane in lanes}
    dividers, centerlines, lane_areas, cut_ends = [], [], [], []
    for lane in lanes:
        left, right = _xy(lane["left_lane_boundary"]), _xy(lane["right_lane_boundary"])
        middle = layers.midline(left, right)
        lane_areas.append(layers.polygon(np.concatenate([left, right[::-1]])))
        for links, end in (("predecessors", 0), ("successors", -1)):
            if not present.issuperset(map(int, lane[links])):
                cut_ends.append(middle.points[end])
        if lane["lane_type"] != "BIKE":
            centerlines.append(middle)
            if not lane["is_intersection"]:
                sides = (("left_neighbor_id", left), ("right_neighbor_id", right))
                dividers += [side for neighbour, side in sides if lane[neighbour] is not None]
    drivable = document["drivable_areas"].values()
    road = layers.joined(layers.polygon(_xy(area["area_boundary"])) for area in drivable)
    walks = (document.get("pedestrian_crossings") or {}).values()
    # A log's map is a crop: where a lane continues beyond it, the road's outline is not a kerb.
    known = shapely.union_all(lane_areas).buffer(_KNOWN_BESIDE_LANES, quad_segs=2)
    known -= shapely.MultiPoint(cut_ends).buffer(_DOUBT_AT_CROP, quad_segs=3)
    city = re.search(r"____([A-Z]+)_city", file_name)
    return VectorMap(
        (
            *layers.crossings(layers.polygon(_xy(w["edge1"] + w["edge2"][::-1])) for w in walks),
            *layers.merged_lines("divider", dividers),
            *layers.outlines("boundary", [road]),
            *centerlines,
        ),
        {"road": layers.polygons_of(road), "known": layers.polygons_of(known)},
        city[1] if city else None,
    )


def _xy(points: Sequence[Mapping[str, float]]) -> Float[np.ndarray, "n 2"]:
    return np.array([layers.metres(point[axis]) for point in points for axis in "xy"]).reshape(-1, 2)
