"""SD maps: road centerlines from GeoJSON, a GeoPackage, a shapefile or OpenStreetMap (XML, PBF or JSON)."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.formats.features import Collection, Feature, read_collection
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.osm_reader import read_osm
from csmap_jax.formats.parsing.text import PathLike, peek_text, read_bytes, read_json
from csmap_jax.geometry.chains import runs
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import DEFAULT_SCHEMA
from csmap_jax.records.georeference import WGS84, Georeference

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


def read_sd_map(path: PathLike, georeference: Georeference | None = None) -> list[Points]:
    """The roads that cars may use, as polylines in the metres of the drives.

    A file in longitude and latitude needs the drives' `georeference`.
    """
    start = "" if (is_pbf := b"OSMHeader" in read_bytes(path, 32)) else peek_text(path, 2**12)
    if is_pbf or start.startswith("<") or '"elements"' in start:
        # An extract leaves out the nodes beyond its edge, so a way is split where they are missing.
        ways = (_from_pbf if is_pbf else _from_xml if start.startswith("<") else _from_overpass)(path)
        parts = [way[run] for way in ways for run in runs(np.isfinite(way[:, 0])) if len(way[run]) > 1]
        collection = Collection({}, [Feature({}, [shapely.LineString(part) for part in parts])], WGS84)
    else:
        collection = read_collection(path)
        collection = replace(collection, features=_roads_among(collection.features))
    features, located = collection.in_metres(georeference)
    if georeference is None and located is not None and located.geographic:
        raise CsmapError(f"{path} is in degrees: say where the drives' metres are with --origin or --crs")
    shapes = (shape for feature in features for shape in feature.shapes)
    roads = [shapely.get_coordinates(shape) for shape in shapes if shape.geom_type == "LineString"]
    if not roads:
        raise CsmapError(f"{path}: has no road lines, so it is no SD map")
    return roads


def _is_highway(tags: Mapping[str, Any]) -> bool:
    """OSMnx lists several values for a way that it has merged."""
    words = {values.key(name): str(value).strip().lower() for name, value in tags.items()}
    kinds = {word.removesuffix("_link") for word in re.findall(r"\w+", words.get("highway", ""))}
    return not kinds.isdisjoint(_FOR_CARS.split()) and words.get("area") != "yes"


def _roads_among(features: list[Feature]) -> list[Feature]:
    """A line is a road unless its properties, or the name of its layer, say otherwise."""
    has_highways = any("highway" in _tags(feature) for feature in features)

    def is_road(feature: Feature) -> bool:
        tags = _tags(feature)
        if "highway" in tags or (has_highways and "highway" in feature.properties):  # Its cell may be blank.
            return _is_highway(tags)
        kinds = {re.sub(r"_grade\d", "", values.class_name(str(tags.get(name)))) for name in _KIND_KEYS}
        words = {word.removesuffix("s") for word in re.findall("[a-z]+", feature.layer.lower())}
        kinds |= words & {"water", "waterway", "river", "rail", "railway"} if "road" not in words else set()
        return kinds.isdisjoint(_OTHER_KINDS.split()) and tags.keys().isdisjoint(_OTHER_KEYS.split())

    return list(filter(is_road, features))


def _tags(feature: Feature) -> dict[str, Any]:
    """The filled properties, with those that osmtogeojson nests in `tags` and GDAL packs in `other_tags`."""
    tags = values.fields(feature.properties, "properties")
    packed = dict(re.findall(r'"([^"]+)"=>"([^"]*)"', str(tags.get("othertags"))))
    for nested in (packed, tags.get("tags")):
        tags |= values.fields(nested, "tags") if isinstance(nested, dict) else {}
    return {name: value for name, value in tags.items() if value not in ("", "no", False)}


def _from_xml(path: PathLike) -> list[Points]:
    osm = read_osm(path)
    ways = [way.nodes for way in osm.ways.values() if _is_highway(way.tags)]
    points = osm.of_nodes([node for way in ways for node in way], osm.lonlat)
    return np.split(points, np.cumsum([0, *map(len, ways)]))


def _from_overpass(path: PathLike) -> list[Points]:
    """Overpass JSON, with positions on the ways (`out geom`) or on nodes."""
    try:
        elements = [values.fields(item, "an element") for item in read_json(path)["elements"]]
        nodes = {item["id"]: item for item in elements if item["type"] == "node" and "lat" in item}
        ways = (item for item in elements if item["type"] == "way" and _is_highway(item.get("tags", {})))
        lines = (way.get("geometry") or map(nodes.get, way["nodes"]) for way in ways)
        rows = ([(x["lon"], x["lat"]) if x else (None, None) for x in line] for line in lines)
        return [values.points(positions, f"{path}: a way's positions") for positions in rows]
    except (KeyError, TypeError, AttributeError) as error:
        raise CsmapError(f"{path}: damaged Overpass JSON: {error!r}") from error


def _from_pbf(path: PathLike) -> list[Points]:
    try:
        import osmium

        return [
            np.reshape([(n.lon, n.lat) if n.location.valid() else (np.nan,) * 2 for n in way.nodes], (-1, 2))
            for way in osmium.FileProcessor(osmium.io.File(str(path), "pbf")).with_locations()
            if isinstance(way, osmium.osm.Way) and _is_highway(dict(way.tags))
        ]
    except ModuleNotFoundError:
        raise CsmapError(f"{path}: reading PBF needs `pip install 'csmap-jax[gis]'`") from None
    except RuntimeError as error:
        raise CsmapError(f"{path}: {error}") from error
