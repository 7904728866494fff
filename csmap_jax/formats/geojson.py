"""Maps as GeoJSON: lines and polygons with a `class`, in metres or in WGS84."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import shapely

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import limits
from csmap_jax.formats.georeference import Georeference
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.parsing.text_json import read_json
from csmap_jax.formats.staging import write_file
from csmap_jax.records import MapLine, VectorMap

VERSION = 1
_OWN_PROPERTIES = ("class", "source", "confidence", "drives")


def write_map(path: PathLike, vector_map: VectorMap, georeference: Georeference | None = None) -> None:
    """In metres, or with a `georeference` in WGS84 longitude and latitude. Both keep 0.1 mm."""

    def place(points: np.ndarray) -> list[Any]:
        points = np.asarray(points, np.float64)
        if not np.isfinite(points).all():
            raise CsmapError(f"{path}: a line has coordinates that are not finite")
        return (georeference.to_lonlat(points).round(9) if georeference else points.round(4)).tolist()

    features = []
    for line in vector_map.lines:
        support = (line.class_name, line.source, round(float(line.confidence), 4), int(line.drives))
        properties = dict(zip(_OWN_PROPERTIES, support, strict=True)) | dict(line.properties)
        features.append(_feature(properties, "LineString", place(line.points)))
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
    feature = {"type": "Feature", "properties": properties, "geometry": geometry}
    return msgspec.json.encode(feature, enc_hook=lambda array: array.tolist())


def read_map(path: PathLike, georeference: Georeference | None = None) -> VectorMap:
    """A map in metres. Polygons go to `areas`.

    One that csmap wrote in WGS84 comes back in the metres it was made in. Pass a `georeference` to read any
    file that does not say `"units": "metres"` as WGS84, into those metres.
    """
    document = read_json(path)
    lines: list[MapLine] = []
    areas = defaultdict(list)
    skipped = 0
    where = str(path)
    try:
        top = values.fields(document, "a map")
        values.check_version(top, VERSION)
        if top.get("units") == "metres":
            georeference = None
        elif top.get("units") == "degrees" and georeference is None:
            georeference = Georeference.from_crs(values.label(top.get("metriccrs"), "metric_crs"))
        city = values.label(top.get("city", ""), "city") or None
        for index, item in enumerate(values.items(top.get("features"), "the list of features"), 1):
            where = f"{path}, feature {index}"
            feature = values.fields(item, "a feature")
            properties = feature.get("properties", {})
            named = values.fields(properties, "properties")
            shapes = list(shapes_of(feature.get("geometry"), georeference)) if "class" in named else []
            skipped += not shapes
            for shape in shapes:
                name = values.class_name(values.label(named["class"], "class"))
                if isinstance(shape, shapely.Polygon):
                    areas[name].append(shape)
                else:
                    lines.append(_line(name, shape, named, properties))
    except CsmapError as error:
        raise CsmapError(f"{where}: {error}") from None
    if skipped and not lines and not areas:
        raise CsmapError(f"{path}: no line or polygon has the property `class`")
    if skipped:
        warn(f"{path}: skipped {skipped} feature(s) that have no class, or no line or polygon")
    return VectorMap(tuple(lines), {name: tuple(polygons) for name, polygons in areas.items()}, city)


def _line(name: str, points: np.ndarray, named: dict[str, Any], properties: dict[str, Any]) -> MapLine:
    return MapLine(
        name,
        points,
        "generated" if values.key(str(named.get("source"))) == "generated" else "observed",
        values.number(named.get("confidence", 1.0), "confidence"),
        int(values.number(named.get("drives", 0), "drives")),
        {field: value for field, value in properties.items() if values.key(field) not in _OWN_PROPERTIES},
    )


def shapes_of(geometry: Any, georeference: Georeference | None) -> Iterator[np.ndarray | shapely.Polygon]:
    def metres(coordinates: Any) -> np.ndarray:
        points = values.points(coordinates, "coordinates")[:, :2]
        if not (np.abs(points) <= limits.WORLD_METRES).all():
            raise CsmapError(f"coordinates must be finite and within the limit of {limits.WORLD_METRES:g}")
        return georeference.from_lonlat(points) if georeference else points

    parts = values.fields(geometry or {}, "geometry")
    kind = values.key(str(parts.get("type")))
    if kind == "geometrycollection":
        for member in values.items(parts.get("geometries"), "geometries"):
            yield from shapes_of(member, georeference)
    elif kind.endswith(("linestring", "polygon")):
        coordinates = values.items(parts.get("coordinates"), "coordinates")
        for part in coordinates if kind.startswith("multi") else [coordinates]:
            if kind.endswith("polygon"):
                rings = [metres(ring) for ring in values.items(part, "coordinates")]
                if rings and len(rings[0]) >= 3:
                    yield shapely.Polygon(rings[0], [ring for ring in rings[1:] if len(ring) >= 3])
            elif len(line := metres(part)) >= 2:
                yield line


def stored_georeference(path: Path) -> Georeference | None:
    """The metres that a result in longitude and latitude was made in; None for any other file."""
    document = read_json(path)
    crs = document.get("metric_crs") if isinstance(document, dict) else None
    return Georeference.from_crs(crs) if isinstance(crs, str) else None
