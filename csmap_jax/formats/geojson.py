"""Maps as GeoJSON: lines and polygons with a `class`, in metres or in WGS84."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np
import shapely

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats.features import Collection, Feature, read_collection
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.osm import read_osm
from csmap_jax.formats.parsing.text import PathLike, peek_text
from csmap_jax.formats.parsing.text_json import read_json
from csmap_jax.formats.staging import write_file
from csmap_jax.records import CLASSES, MapLine, VectorMap
from csmap_jax.records.georeference import WGS84, Georeference

VERSION = 1
FEATURE_ID = "@feature_id"  # the key in `MapLine.properties` of a feature's top-level `id`
_OWN_PROPERTIES = ("class", "source", "confidence", "drives")


def write_map(path: PathLike, vector_map: VectorMap, georeference: Georeference | None = None) -> None:
    """Writes a map in metres, or in WGS84 longitude and latitude if given a `georeference`.

    Coordinates are rounded to 0.1 mm, except on lines carried over from a base map.
    """

    def place(points: np.ndarray, exact: bool = False) -> list[Any]:
        points = np.asarray(points, np.float64)
        if not np.isfinite(points).all():
            raise CsmapError(f"{path}: a line has coordinates that are not finite")
        if georeference:  # 12 decimals undo the rounding error of projecting there and back.
            return georeference.to_lonlat(points).round(12 if exact else 9).tolist()
        return (points if exact else points.round(4)).tolist()

    features = []
    for line in vector_map.lines:
        support = (line.class_name, line.source, round(float(line.confidence), 4), int(line.drives))
        properties = dict(zip(_OWN_PROPERTIES, support, strict=True)) | dict(line.properties)
        features.append(_feature(properties, "LineString", place(line.points, line.source == "base")))
    for name, polygons in vector_map.areas.items():
        for polygon in shapely.get_parts(shapely.orient_polygons(list(polygons))):
            rings = [place(shapely.get_coordinates(ring)) for ring in shapely.get_rings(polygon)]
            features.append(_feature({"class": name}, "Polygon", rings))
    head: dict[str, Any] = {"type": "FeatureCollection", "csmap_version": VERSION}
    head |= {"units": "degrees", "metric_crs": georeference.crs} if georeference else {"units": "metres"}
    if vector_map.city is not None:
        head["city"] = vector_map.city
    write_file(path, [msgspec.json.encode(head)[:-1], b',"features":[\n', b",\n".join(features), b"\n]}\n"])


def _feature(properties: dict[str, Any], kind: str, coordinates: list[Any]) -> bytes:
    geometry = {"type": kind, "coordinates": coordinates}
    identity = {"id": properties.pop(FEATURE_ID)} if FEATURE_ID in properties else {}
    feature = {"type": "Feature", **identity, "properties": properties, "geometry": geometry}
    return msgspec.json.encode(feature, enc_hook=lambda array: array.tolist())


def read_map(path: PathLike, georeference: Georeference | None = None) -> VectorMap:
    """Reads a GeoJSON or GeoPackage map into metres. Polygons go to `areas`.

    A map that csmap wrote in WGS84 comes back in the metres it was made in, and any other in WGS84 in
    metres centred on it. With a `georeference`, a file that states neither `"units": "metres"` nor a
    coordinate system is taken as WGS84, and the result is in the georeference's metres.
    """
    collection = read_collection(path)
    if georeference and collection.crs is None and "units" not in collection.members:
        collection = replace(collection, crs=WGS84)
    return from_collection(collection, path, georeference)[0]


def from_collection(
    collection: Collection, path: PathLike, georeference: Georeference | None
) -> tuple[VectorMap, Georeference | None]:
    """The features that have a `class`, in the metres that `Collection.in_metres` chooses."""
    lines: list[MapLine] = []
    areas = defaultdict(list)
    skipped = 0
    where = str(path)
    try:
        values.check_version(collection.members, VERSION)
        city = values.label(collection.members.get("city", ""), "city") or None
        features, georeference = collection.in_metres(georeference)
        for number, feature in enumerate(features, 1):
            where = f"{path}, feature {number}"
            named = values.fields(feature.properties, "properties")
            kind = named.get("class") or _class_elsewhere(named, feature.layer)
            shapes = [shape for shape in feature.shapes if kind and shape.geom_type != "Point"]
            skipped += not shapes
            for shape in shapes:
                name = values.class_name(values.label(kind, "class"))
                if isinstance(shape, shapely.Polygon):
                    areas[name].append(shape)
                else:
                    lines.append(_line(name, shapely.get_coordinates(shape), named, feature))
    except CsmapError as error:
        raise CsmapError(f"{where}: {error}") from None
    if skipped and not lines and not areas:
        raise CsmapError(f"{path}: no line or polygon has the property `class`, such as {', '.join(CLASSES)}")
    if skipped:
        warn(f"{path}: skipped {skipped} feature(s) that have no class, or no line or polygon")
    return VectorMap(tuple(lines), {name: tuple(found) for name, found in areas.items()}, city), georeference


def _class_elsewhere(named: dict[str, Any], layer: str) -> str | None:
    """The class of a feature without the property `class`, if its type or its layer's name is one."""
    texts = (*(str(named.get(name)) for name in ("type", "classname", "category", "layer")), layer)
    names = (values.class_name(text) for text in texts)
    return next((name for name in names if name in (*CLASSES, "centerline")), None)


def _line(name: str, points: np.ndarray, named: dict[str, Any], feature: Feature) -> MapLine:
    source: Any = values.key(str(named.get("source")))
    others = {k: value for k, value in feature.properties.items() if values.key(k) not in _OWN_PROPERTIES}
    if source not in ("observed", "generated", "base") and "source" in named:
        others["original_source"] = named["source"]  # another tool's attribute of the same name
    return MapLine(
        name,
        points,
        source if source in ("generated", "base") else "observed",
        values.number(named.get("confidence", 1.0), "confidence"),
        int(values.number(named.get("drives", 0), "drives")),
        others if feature.id is None else others | {FEATURE_ID: feature.id},
    )


def stored_georeference(path: PathLike) -> Georeference | None:
    """The metres in which csmap made a GeoJSON or Lanelet2 file in WGS84. None for any other file."""
    start = peek_text(path)
    if start.startswith("<"):
        crs = read_osm(path).metric_crs if "metric_crs" in start else None
    else:
        crs = read_json(path).get("metric_crs") if start.startswith("{") else None
    return Georeference.from_crs(crs) if isinstance(crs, str) else None
