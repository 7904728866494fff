"""SD maps: road centerlines from GeoJSON, a GeoPackage, a shapefile or OpenStreetMap (XML, PBF or JSON)."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.errors import CsmapError
from csmap_jax.formats.features import Collection, Feature, read_collection
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.osm_reader import read_osm
from csmap_jax.formats.parsing.text import PathLike, peek_text, read_bytes
from csmap_jax.formats.parsing.text_json import read_json
from csmap_jax.records import DEFAULT_SCHEMA
from csmap_jax.records.georeference import WGS84, Georeference

Roads = list[Float[np.ndarray, "_n 2"]]

# Values of OpenStreetMap's `highway` tag.
_FOR_CARS = (
    "motorway trunk primary secondary tertiary unclassified residential living_street service road busway"
)
# OpenStreetMap keys that make a line something other than a road, unless it has a `highway` tag too.
_OTHER_KEYS = (
    "waterway railway aeroway aerialway power barrier boundary natural building landuse leisure amenity "
    "manmade route publictransport adminlevel footway pistetype"
)
# Geofabrik's and Overture's extracts, and HD maps, give the kind of line as a value instead.
_KIND_KEYS = ("class", "fclass", "subtype", "type", "kind", "featurecla")
_OTHER_KINDS = (
    "water waterway river stream canal drain ditch coastline ferry rail railway railroad light_rail subway "
    "tram narrow_gauge monorail funicular miniature_railway rack footway sidewalk cycleway bridleway path "
    f"pedestrian steps track centerline {' '.join(DEFAULT_SCHEMA.names)}"
)


def read_sd_map(path: PathLike, georeference: Georeference | None = None) -> Roads:
    """The roads that cars may use, as polylines in the metres of the drives.

    A file in longitude and latitude needs the drives' `georeference`.
    """
    if from_osm := _osm_reader(path):
        collection = Collection({}, [Feature({}, [shapely.LineString(x)]) for x in from_osm(path)], WGS84)
    else:
        collection = read_collection(path)
        collection = replace(collection, features=_roads_among(collection.features))
    features, located = collection.in_metres(georeference)
    if georeference is None and located is not None and located.geographic:
        raise CsmapError(
            f"{path} is in latitude and longitude: say where the drives' metres are with --origin or --crs"
        )
    shapes = (shape for feature in features for shape in feature.shapes)
    roads = [shapely.get_coordinates(shape) for shape in shapes if shape.geom_type == "LineString"]
    if not roads:
        raise CsmapError(f"{path}: has no road lines, so it is no SD map")
    return roads


def _osm_reader(path: PathLike) -> Callable[[PathLike], Roads] | None:
    if b"OSMHeader" in read_bytes(path, 32):
        return _from_pbf
    start = peek_text(path, 2**12)
    return _from_xml if start.startswith("<") else _from_overpass if '"elements"' in start else None


def _is_highway(tags: Mapping[str, Any]) -> bool:
    """OSMnx lists several values for a way that it has merged."""
    words = {values.key(name): str(value).strip().lower() for name, value in tags.items()}
    kinds = {word.removesuffix("_link") for word in re.findall(r"\w+", words.get("highway", ""))}
    return not kinds.isdisjoint(_FOR_CARS.split()) and words.get("area") != "yes"


def _roads_among(features: list[Feature]) -> list[Feature]:
    """A line is a road unless its properties, or the name of its layer, say otherwise."""
    tagged = [(feature, _tags(feature)) for feature in features]
    has_highways = any("highway" in tags for _, tags in tagged)

    def is_road(feature: Feature, tags: dict[str, Any]) -> bool:
        if "highway" in tags:
            return _is_highway(tags)
        if has_highways and "highway" in feature.properties:  # a blank cell, in an export of all lines
            return False
        kinds = {values.class_name(str(tags[name])) for name in _KIND_KEYS if name in tags}
        kinds = {re.sub(r"_grade\d", "", kind) for kind in kinds}
        words = {word.removesuffix("s") for word in re.findall("[a-z]+", feature.layer.lower())}
        kinds |= words & {"water", "waterway", "river", "rail", "railway"} if "road" not in words else set()
        return kinds.isdisjoint(_OTHER_KINDS.split()) and tags.keys().isdisjoint(_OTHER_KEYS.split())

    return [feature for feature, tags in tagged if is_road(feature, tags)]


def _tags(feature: Feature) -> dict[str, Any]:
    """The filled properties, with those that osmtogeojson nests in `tags` and GDAL packs in `other_tags`."""
    tags = values.fields(feature.properties, "properties")
    packed = dict(re.findall(r'"([^"]+)"=>"([^"]*)"', str(tags.get("othertags"))))
    for nested in (packed, tags.get("tags")):
        tags |= values.fields(nested, "tags") if isinstance(nested, dict) else {}
    return {name: value for name, value in tags.items() if value not in ("", "no", False)}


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
    placed = np.isfinite(osm.lonlat[:, 0])
    rows = ([osm.rows.get(node) for node in way.nodes] for way in ways)
    lines = ([osm.lonlat[row] if row is not None and placed[row] else None for row in way] for way in rows)
    return [run for line in lines for run in _present_runs(line)]


def _from_overpass(path: PathLike) -> Roads:
    """Overpass JSON, with positions on the ways (`out geom`) or on nodes."""

    def position(point: Any) -> list[float] | None:
        return [values.number(point[name], name) for name in ("lon", "lat")] if point else None

    try:
        elements = [values.fields(item, "an element") for item in read_json(path)["elements"]]
        nodes = {item["id"]: item for item in elements if item["type"] == "node" and "lat" in item}
        ways = (item for item in elements if item["type"] == "way" and _is_highway(item.get("tags", {})))
        lines = (way.get("geometry") or map(nodes.get, way["nodes"]) for way in ways)
        return [run for line in lines for run in _present_runs([position(point) for point in line])]
    except (KeyError, TypeError, AttributeError) as error:
        raise CsmapError(f"{path}: damaged Overpass JSON: {error!r}") from error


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
