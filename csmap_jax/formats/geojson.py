"""Maps as GeoJSON: lines and polygons with a `class`, in metres or in WGS84."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import msgspec
import numpy as np
import shapely

from csmap_jax.errors import CsmapError, warn
from csmap_jax.formats import antimeridian
from csmap_jax.formats.features import Collection, Feature, read_collection
from csmap_jax.formats.lane_features import LANE_CLASSES, id_text, lane_lines, lane_members, with_nested
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.osm_reader import read_osm
from csmap_jax.formats.parsing.paint import read_paint
from csmap_jax.formats.parsing.text import PathLike, peek_text, read_json
from csmap_jax.formats.staging import write_file
from csmap_jax.records import DEFAULT_SCHEMA, MapLine, Schema, VectorMap
from csmap_jax.records.georeference import WGS84, Georeference
from csmap_jax.records.schema import Kind

VERSION = 2
FEATURE_ID = "@feature_id"  # the key in `MapLine.properties` of a feature's top-level `id`
_OWN = ("class", "source", "confidence", "drives")
_ATTRIBUTES = {"id": "id", "marking": "marking", "colour": "colour", "color": "colour"}


def write_map(path: PathLike, vector_map: VectorMap, georeference: Georeference | None = None) -> None:
    """Writes a map in metres, or in WGS84 longitude and latitude if given a `georeference`.

    Its lanes and rules are written too. A file in metres names the map's own `georeference` as its `crs`.
    Coordinates are rounded to 0.1 mm, except on lines carried over from a base map.
    """
    head = {"type": "FeatureCollection", "csmap_version": VERSION, "map_version": vector_map.version}
    head |= place_members(georeference or vector_map.georeference, degrees=georeference is not None)
    head["schema"] = dict(zip(vector_map.schema.names, vector_map.schema.kinds, strict=True))
    head |= {"city": vector_map.city} | lane_members(vector_map)
    head = {name: value for name, value in head.items() if value is not None}
    write_collection(path, head | {"features": _features(vector_map, georeference)})


def write_collection(path: PathLike, document: Mapping[str, Any]) -> None:
    """Writes a FeatureCollection with one feature on each line."""
    encode = msgspec.json.Encoder(enc_hook=lambda array: array.tolist()).encode
    head = encode({name: value for name, value in document.items() if name != "features"})
    with values.located(path):
        features = b",\n".join(map(encode, document["features"]))
    write_file(path, [head[:-1], b',"features":[\n', features, b"\n]}\n"])


def place_members(georeference: Georeference | None, *, degrees: bool) -> dict[str, Any]:
    """The members of a FeatureCollection that state its units and coordinate system, as GDAL reads them."""
    if georeference is None:
        return {"units": "metres"}
    if degrees:
        return {"units": "degrees", "metric_crs": georeference.crs}
    code = georeference.epsg
    name = f"urn:ogc:def:crs:EPSG::{code}" if code else georeference.crs
    return {"units": "metres", "crs": {"type": "name", "properties": {"name": name}}}


def line_geometry(line: MapLine, degrees: Georeference | None) -> dict[str, Any]:
    """A line's GeoJSON geometry. Unknown heights between known ones are interpolated."""
    return next(_line_geometries([line], degrees))


def _line_geometries(lines: Sequence[MapLine], degrees: Georeference | None) -> Iterator[dict[str, Any]]:
    """Places all lines at once, since a base map may have a hundred thousand."""
    sizes = [len(line.points) for line in lines]
    exact = np.repeat([line.source == "base" for line in lines], sizes)[:, None]
    placed = _placed(np.vstack([np.empty((0, 2)), *(line.points for line in lines)]), degrees, exact)
    spans_date_line = degrees and len(placed) and np.ptp(placed[:, 0]) > 180
    for line, points in zip(lines, np.split(placed, np.cumsum(sizes)), strict=False):
        if line.heights is not None and len(known := np.flatnonzero(np.isfinite(line.heights))):
            heights = np.interp(np.arange(len(points)), known, line.heights[known])
            points = np.column_stack([points, heights if line.source == "base" else heights.round(4)])
        parts = antimeridian.cut_line(points) if spans_date_line else [points]
        yield _geometry("LineString", [part.tolist() for part in parts])


def _placed(points: np.ndarray, degrees: Georeference | None, exact: Any = False) -> np.ndarray:
    if not np.isfinite(points).all():
        raise CsmapError("a line has coordinates that are not finite")
    metres = np.where(exact, points, points.round(4))
    if degrees is None:
        return metres
    lonlat = degrees.to_lonlat(points[:, :2])  # 12 decimals undo the rounding of projecting there and back.
    return np.column_stack([np.where(exact, lonlat.round(12), lonlat.round(9)), metres[:, 2:]])


def _geometry(kind: str, parts: list[Any]) -> dict[str, Any]:
    if len(parts) == 1:
        return {"type": kind, "coordinates": parts[0]}
    return {"type": f"Multi{kind}", "coordinates": parts}


def _features(vector_map: VectorMap, degrees: Georeference | None) -> Iterator[dict[str, Any]]:
    lanes = lane_lines(vector_map.all_lanes)
    written = {(line.class_name, line.id) for line in lanes if line.id}
    lines = [*(line for line in vector_map.lines if (line.class_name, line.id) not in written), *lanes]
    for line, geometry in zip(lines, _line_geometries(lines, degrees), strict=True):
        properties = _properties(line)
        identity = {"id": properties.pop(FEATURE_ID)} if FEATURE_ID in properties else {}
        yield {"type": "Feature", **identity, "properties": properties, "geometry": geometry}
    for name, polygons in vector_map.areas.items():
        for polygon in shapely.get_parts(list(polygons)):
            placed = shapely.transform(polygon, lambda points: _placed(points, degrees), include_z=None)
            parts = shapely.orient_polygons(antimeridian.cut_polygon(placed) if degrees else [placed])
            rings = [[np.array(ring.coords).tolist() for ring in shapely.get_rings(part)] for part in parts]
            own = {"class": name} | ({"source": "generated"} if polygon in vector_map.guessed_areas else {})
            yield {"type": "Feature", "properties": own, "geometry": _geometry("Polygon", rings)}


def _properties(line: MapLine) -> dict[str, Any]:
    """The line's own fields, then its further properties. Another tool's spelling of a field is kept."""
    support = (line.class_name, line.source, round(float(line.confidence), 4), int(line.drives))
    stated = _attributes(line.properties)
    fields = {name: getattr(line, name) for name in ("id", "marking", "colour")}
    changed = {name: value for name, value in fields.items() if value not in (None, stated.get(name))}
    others = {k: v for k, v in line.properties.items() if _ATTRIBUTES.get(values.key(k)) not in changed}
    return dict(zip(_OWN, support, strict=True)) | changed | others


def read_map(path: PathLike, georeference: Georeference | None = None) -> VectorMap:
    """Reads a GeoJSON or GeoPackage map into metres. Polygons go to `areas`.

    A map that csmap wrote in WGS84 comes back in the metres it was made in, and any other in WGS84 in
    metres centred on it. With a `georeference`, a file that states neither `"units": "metres"` nor a
    coordinate system is taken as WGS84, and the result is in the georeference's metres.
    """
    collection = read_collection(path)
    if georeference and collection.crs is None and "units" not in collection.members:
        collection = replace(collection, crs=WGS84)
    return map_of(collection, path, georeference)[0]


def map_of(
    collection: Collection, path: PathLike, georeference: Georeference | None, outlined: Sequence[str] = ()
) -> tuple[VectorMap, tuple[int, ...]]:
    """The features that have a `class`, in metres, and the index of each line's feature.

    Polygons of the `outlined` classes become lines.
    """
    lines, areas, guessed, skipped = dict[MapLine, int](), defaultdict(list), set(), 0
    with values.located(path):
        values.check_version(collection.members, VERSION)
        city = values.label(collection.members.get("city", ""), "city") or None
        features, georeference = collection.in_metres(georeference)
    for number, feature in enumerate(features, 1):
        with values.located(f"{path}, feature {number}"):
            named = values.fields(feature.properties, "properties")
            kind = named.get("class") or _class_elsewhere(named, feature.layer)
            shapes = [shape for shape in feature.shapes if kind and shape.geom_type != "Point"]
            skipped += not shapes
            for shape in shapes:
                name = values.class_name(values.label(kind, "class"))
                if isinstance(shape, shapely.Polygon) and name not in outlined:
                    areas[name].append(shape)
                    guessed |= {shape} if named.get("source") == "generated" else set()
                else:
                    parts = shapely.get_rings(shape) if isinstance(shape, shapely.Polygon) else [shape]
                    lines |= {_line(name, part, named, feature): number - 1 for part in parts}
    if skipped and not lines and not areas:
        usual = ", ".join(DEFAULT_SCHEMA.names)
        raise CsmapError(f"{path}: no line or polygon has the property `class`, such as {usual}")
    if skipped:
        warn(f"{path}: skipped {skipped} feature(s) that have no class, or no line or polygon")
    stated, version = collection.members.get("schema", ()), str(collection.members.get("mapversion"))
    is_ours = isinstance(stated, dict) and all(kind in get_args(Kind) for kind in stated.values())
    schema = Schema(tuple(stated), tuple(stated.values())) if is_ours else DEFAULT_SCHEMA
    found = VectorMap(
        tuple(lines),
        {name: tuple(own) for name, own in areas.items()},
        city,
        schema.joined(Schema.of({line.class_name for line in lines}.difference(LANE_CLASSES))),
        georeference=georeference,
        guessed_areas=frozenset(guessed),
        version=int(version) if version.isdecimal() else 1,
    )
    return found, tuple(lines.values())


def _class_elsewhere(named: dict[str, Any], layer: str) -> str | None:
    """The class of a feature without the property `class`, if its type or its layer's name is one."""
    texts = (*(str(named.get(name)) for name in ("type", "classname", "category", "layer")), layer)
    names = (values.class_name(text) for text in texts)
    return next((name for name in names if name in (*DEFAULT_SCHEMA.names, "stop_line", "centerline")), None)


def _attributes(properties: Any) -> dict[str, Any]:
    """The id, marking and colour that some properties state."""
    found = {"id": properties.get(FEATURE_ID)}
    for key, value in properties.items():
        if (name := _ATTRIBUTES.get(values.key(key))) == "id":
            found[name] = found[name] if value is None else value
        elif name:
            found[name] = getattr(read_paint(str(value)), name, None)
    return found | {"id": id_text(found["id"])}


def _line(name: str, shape: shapely.LineString, named: dict[str, Any], feature: Feature) -> MapLine:
    source: Any = values.key(str(named.get("source")))
    others = with_nested({k: v for k, v in feature.properties.items() if values.key(k) not in _OWN})
    others |= {} if feature.id is None else {FEATURE_ID: feature.id}
    if source not in ("observed", "generated", "base") and "source" in named:
        others["original_source"] = named["source"]  # another tool's attribute of the same name
    attributes = _attributes(others)
    return MapLine(
        name,
        shapely.get_coordinates(shape),
        source if source in ("generated", "base") else "observed",
        values.number(named.get("confidence", 1.0), "confidence"),
        int(values.number(named.get("drives", 0), "drives")),
        {key: value for key, value in others.items() if key not in attributes or attributes[key] != value},
        shapely.get_coordinates(shape, include_z=True)[:, 2] if shape.has_z else None,
        **attributes,
    )


def stored_georeference(path: PathLike) -> Georeference | None:
    """The metres in which csmap made a GeoJSON or Lanelet2 file in WGS84. None for any other file."""
    start = peek_text(path)
    if start.startswith("<"):
        crs = read_osm(path).attributes.get("metric_crs") if "metric_crs" in start else None
    else:
        crs = read_json(path).get("metric_crs") if start.startswith("{") else None
    return Georeference.from_crs(crs) if isinstance(crs, str) else None
