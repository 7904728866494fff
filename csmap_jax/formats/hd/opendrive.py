"""OpenDRIVE maps, in the metres of their header's projection."""

import itertools
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.hd.layers import metres
from csmap_jax.formats.hd.opendrive_curves import number
from csmap_jax.formats.hd.opendrive_ground import ground_of, intersections_of
from csmap_jax.formats.hd.opendrive_lanes import lanes_of
from csmap_jax.formats.hd.opendrive_objects import objects_of, signals_of
from csmap_jax.formats.hd.opendrive_roads import Strip, strips_of
from csmap_jax.formats.hd.opendrive_terms import user_data, word
from csmap_jax.geometry.map_transform import transformed, with_geometry
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import LaneGraph

MOST_ROAD_METRES = 5e6


def from_opendrive(root: Element) -> VectorMap:
    """The map under an `<OpenDRIVE>` element. One that lies wholly at height 0 has no heights."""
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    roads: dict[str, list[dict[int, Strip]]] = {}
    objects, bound_ids, total = dict[str, MapLine](), itertools.count(), 0.0
    for road in root.iterfind("road"):
        try:
            total += abs(number(road, "length"))
            if total > MOST_ROAD_METRES:
                raise CsmapError(f"its roads are longer than the limit of {MOST_ROAD_METRES / 1000:g} km")
            name = word(road, "id") if word(road, "id") not in roads else f"{word(road, 'id')} {len(roads)}"
            with np.errstate(over="raise", invalid="raise"):
                roads[name] = list(strips_of(road, bound_ids))
                for key, line in objects_of(road):
                    if key in objects:  # Some tools number them afresh on each road.
                        key, line = f"{key} {len(objects)}", replace(line, id=f"{line.id} {len(objects)}")
                    objects[key] = line
        except (CsmapError, ValueError, ArithmeticError) as error:
            raise CsmapError(f"road {road.get('id')}: {error}") from error
    strips = [strip for pieces in roads.values() for piece in pieces for strip in piece.values()]
    intersections = intersections_of(strips)
    lanes = lanes_of(root, roads, intersections)
    if not any(lane.for_vehicles for lane in lanes):
        raise CsmapError("has no driving lanes")
    signals, rules = signals_of(root, list(lanes.values()), objects)
    lines, areas = ground_of(strips, list(lanes), intersections)
    header = next(root.iterfind("header"), Element("header"))
    own, sides = user_data(header), {word(road, "rule") for road in root.iterfind("road")}
    graph = LaneGraph(tuple(lanes), own.get("city"), "lht" in sides if sides & {"lht", "rht"} else None)
    found = VectorMap(
        (*objects.values(), *lines, *signals), areas, graph.city, lanes=graph, rules=tuple(rules)
    )
    version = int(word(header, "version")) if word(header, "version").isdecimal() else 1
    raised = any(lane.heights is not None and lane.heights.any() for lane in lanes)
    return replace(_offset(found, header, raised), georeference=georeference_of(header), version=version)


def _offset(found: VectorMap, header: Element, raised: bool) -> VectorMap:
    offset = next(header.iterfind("offset"), Element("offset"))
    x, y, z, heading = (metres(number(offset, name, 0.0)) for name in ("x", "y", "z", "hdg"))
    rotation = np.array([[np.cos(heading), np.sin(heading)], [-np.sin(heading), np.cos(heading)]])
    lifted = with_geometry(found, lambda part, points: (points, part.heights + z if raised or z else None))
    return transformed(lifted, lambda points: points @ rotation + [x, y])


def georeference_of(header: Element) -> Georeference | None:
    """The header's projection. CARLA and RoadRunner may give only the origin of a transverse Mercator."""
    # Their geoid grids are seldom installed, and heights are kept as they are.
    words = [
        w
        for w in (header.findtext("geoReference") or "").split()
        if not w.startswith(("+geoidgrids", "+vunits"))
    ]
    terms = dict(w.partition("=")[::2] for w in words)
    try:
        if "+proj" not in terms and {"+lat_0", "+lon_0"} <= terms.keys():
            return Georeference.from_origin(float(terms["+lat_0"]), float(terms["+lon_0"]))
        return Georeference.from_crs(" ".join(words)) if words else None
    except (CsmapError, ValueError) as error:
        warn(f"its geoReference is not used, so the map has no place on Earth: {error}")
        return None
