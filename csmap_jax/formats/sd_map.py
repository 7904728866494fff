"""SD maps: road centerlines from GeoJSON, a GeoPackage or an OpenStreetMap extract (XML or PBF)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.features import Collection, Feature, read_collection
from csmap_jax.formats.georeference import WGS84, Georeference
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.osm import read_osm
from csmap_jax.formats.parsing.text import PathLike, peek_text, read_bytes
from csmap_jax.records import CLASSES

Roads = list[Float[np.ndarray, "_n 2"]]

# Values of OpenStreetMap's `highway` tag.
_FOR_CARS = (
    "motorway trunk primary secondary tertiary unclassified residential living_street service road busway"
)
# OpenStreetMap keys that make a line something other than a road, unless it has a `highway` tag too.
_OTHER_KEYS = (
    "waterway railway aeroway aerialway power barrier boundary natural building landuse leisure amenity "
    "manmade route publictransport"
)
# Geofabrik's and Overture's extracts, and HD maps, give the kind of line as a value instead.
_KIND_KEYS = ("class", "fclass", "subtype", "type")
_OTHER_KINDS = (
    "water river stream canal drain ditch rail railway light_rail subway tram ferry footway cycleway "
    f"bridleway path pedestrian steps track centerline {' '.join(CLASSES)}"
)


def read_sd_map(path: PathLike, georeference: Georeference | None = None) -> Roads:
    """The roads that cars may use, as polylines in the metres of the drives.

    A file in longitude and latitude needs the drives' `georeference`.
    """
    is_pbf = b"OSMHeader" in read_bytes(path, 32)
    if is_pbf or peek_text(path).startswith("<"):
        lines = _from_pbf(path) if is_pbf else _from_xml(path)
        collection = Collection({}, [Feature({}, [shapely.LineString(line)]) for line in lines], WGS84)
    else:
        collection = read_collection(path)
    features, located = collection.in_metres(georeference)
    if georeference is None and located is not None and located.geographic:
        raise CsmapError(
            f"{path} is in latitude and longitude: say where the drives' metres are with --origin or --crs"
        )
    shapes = (shape for feature in features if _may_be_road(feature.properties) for shape in feature.shapes)
    roads = [shapely.get_coordinates(shape) for shape in shapes if shape.geom_type == "LineString"]
    if not roads:
        raise CsmapError(f"{path}: has no road lines, so it is no SD map")
    return roads


def _is_highway(tags: Mapping[str, Any]) -> bool:
    words = {values.key(name): str(value).strip().lower() for name, value in tags.items()}
    return words.get("highway", "").removesuffix("_link") in _FOR_CARS.split() and words.get("area") != "yes"


def _may_be_road(properties: dict[str, Any]) -> bool:
    """A line is a road unless its properties say otherwise."""
    tags = values.fields(properties, "properties")
    if isinstance(tags.get("tags"), dict):
        tags |= values.fields(tags["tags"], "tags")
    tags = {name: value for name, value in tags.items() if value not in ("", "no", False)}
    if "highway" in tags:
        return _is_highway(tags)
    kinds = {values.class_name(str(tags[name])) for name in _KIND_KEYS if name in tags}
    return kinds.isdisjoint(_OTHER_KINDS.split()) and tags.keys().isdisjoint(_OTHER_KEYS.split())


def _present_runs(positions: list[Any]) -> Roads:
    """Splits a way at its missing nodes, which an extract leaves out beyond its edge."""
    runs: list[list[Any]] = [[]]
    for position in positions:
        if position is None:
            runs.append([])
        else:
            runs[-1].append(position)
    return [np.array(run, float) for run in runs if len(run) > 1]


def _from_xml(path: PathLike) -> Roads:
    osm = read_osm(path)
    ways = (way for way in osm.ways.values() if _is_highway(way.tags))
    return [run for way in ways for run in _present_runs([osm.lonlat.get(node) for node in way.nodes])]


def _from_pbf(path: PathLike) -> Roads:
    try:
        import osmium
    except ModuleNotFoundError:
        raise CsmapError(f"{path}: reading PBF needs `pip install 'csmap-jax[gis]'`") from None
    roads = []
    try:
        for way in osmium.FileProcessor(osmium.io.File(str(path), "pbf")).with_locations():
            if isinstance(way, osmium.osm.Way) and _is_highway(dict(way.tags)):
                roads += _present_runs([(n.lon, n.lat) if n.location.valid() else None for n in way.nodes])
    except RuntimeError as error:
        raise CsmapError(f"{path}: {error}") from error
    return roads
