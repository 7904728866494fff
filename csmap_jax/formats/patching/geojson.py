"""Patches a GeoJSON base map. Untouched features keep their geometry, heights, ids and properties."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from csmap_jax.formats.base_map import CONFIRMED, BaseMap, Piece
from csmap_jax.formats.changes import write_collection
from csmap_jax.formats.geojson import FEATURE_ID, VERSION
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.formats.parsing.text_json import read_json
from csmap_jax.geometry import polyline
from csmap_jax.records import MapLine
from csmap_jax.records.georeference import WGS84, reproject

_REPLACED = ("type", "features", "bbox", "csmapversion", "units", "metriccrs")  # members of the collection
_SUPPORT = ("source", "confidence", "drives")


def write_patched_geojson(path: PathLike, base: BaseMap, pieces: Sequence[Piece], city: str | None) -> None:
    """Writes the updated map in the base file's own coordinate system.

    A feature that changed is split into one LineString for each of its `pieces`.
    """
    document = read_json(base.unchanged_path())
    originals = values.fields(document, "GeoJSON").get("features", [document])
    own: defaultdict[int | None, list[Piece]] = defaultdict(list)
    for piece in pieces:
        own[None if piece.origin is None else base.feature_of[piece.origin]].append(piece)
    first_line, counts = np.unique(base.feature_of, return_index=True, return_counts=True)[1:]
    lines = {base.feature_of[first]: (first, count) for first, count in zip(first_line, counts, strict=True)}

    features = []
    for number, original in enumerate(originals):
        first, count = lines.get(number, (0, 0))
        if not count:
            features.append(original)
        elif [piece.span for piece in own[number]] == [None] * count:
            # Stretches are measured along one line, so they cannot describe a feature of several.
            features.append(_like(original, own[number][0].line, confirmed=count == 1))
        else:
            features += _split(original, own[number], first, base)
    for piece in own[None]:
        geometry = {"type": "LineString", "coordinates": _in_file(piece.line.points, base).tolist()}
        features.append(_like({"type": "Feature"}, piece.line) | {"geometry": geometry})
    write_collection(path, _head(document, base, city) | {"features": features})


def _head(document: dict[str, Any], base: BaseMap, city: str | None) -> dict[str, Any]:
    head: dict[str, Any] = {"type": "FeatureCollection", "csmap_version": VERSION}
    if "features" in values.fields(document, "GeoJSON"):
        head |= {name: value for name, value in document.items() if values.key(name) not in _REPLACED}
    if city is not None and base.map.city is None:
        head["city"] = city
    if base.file_crs is None or base.georeference is None:
        return head | {"units": "metres"}
    head["metric_crs"] = base.georeference.crs
    if base.file_crs in (WGS84, "OGC:CRS84"):
        return head | {"units": "degrees"}
    return head | {"crs": {"type": "name", "properties": {"name": base.file_crs}}}


def _like(original: dict[str, Any], line: MapLine, confirmed: bool = True) -> dict[str, Any]:
    """The feature, with the properties that say what supports `line`."""
    feature = {name: value for name, value in original.items() if values.key(name) != "properties"}
    given = values.fields(original, "a feature").get("properties", {"class": line.class_name})
    replaced = (*_SUPPORT[: 1 if line.source == "base" else None], values.key(CONFIRMED))
    properties = {name: value for name, value in given.items() if values.key(name) not in replaced}
    added = {
        name: line.properties[name] for name in ("original_source", "base_id") if name in line.properties
    }
    if confirmed and CONFIRMED in line.properties:
        added[CONFIRMED] = line.properties[CONFIRMED]
    support = dict(zip(_SUPPORT, (line.source, round(line.confidence, 4), line.drives), strict=True))
    return feature | {
        "properties": properties | added | {k: v for k, v in support.items() if k not in properties}
    }


def _split(original: dict[str, Any], pieces: Sequence[Piece], first: int, base: BaseMap) -> Iterator[Any]:
    """The features that replace one whose lines, from index `first` in the base map, have changed."""
    parts = list(_parts(values.fields(original, "a feature").get("geometry", original)))
    curves = [coordinates for kind, coordinates in parts if kind == "LineString"]
    shell = {k: v for k, v in original.items() if values.key(k) not in ("geometry", "bbox", "id")}
    for rank, piece in enumerate(pieces):
        assert piece.origin is not None
        coordinates = curves[piece.origin - first]
        if piece.span is not None:
            coordinates = _coordinates(piece, base.map.lines[piece.origin].points, coordinates, base)
        feature = _like(shell, piece.line) | {"geometry": {"type": "LineString", "coordinates": coordinates}}
        if (identity := piece.line.properties.get(FEATURE_ID)) is not None:
            (feature["properties"] if rank else feature)["base_id" if rank else "id"] = identity
        yield feature
    yield from (shell | {"geometry": {"type": k, "coordinates": c}} for k, c in parts if k == "Point")


def _parts(geometry: Any) -> Iterator[tuple[str, Any]]:
    """The points, lines and rings of a geometry as they were written, in the order that they are read."""
    given = values.fields(geometry or {}, "geometry")
    kind = values.key(str(given.get("type")))
    for member in given.get("geometries", []) if kind == "geometrycollection" else []:
        yield from _parts(member)
    if kind.endswith(("point", "linestring", "polygon")):
        for part in given["coordinates"] if kind.startswith("multi") else [given["coordinates"]]:
            if kind.endswith("point"):
                yield "Point", part
            elif kind.endswith("linestring"):
                yield from [("LineString", part)] * (len(part) >= 2)
            elif part and len(part[0]) >= 3:
                closed = (ring + ring[: ring[0] != ring[-1]] for ring in part if len(ring) >= 3)
                yield from (("LineString", ring) for ring in closed)


def _coordinates(
    piece: Piece, metres: Float[np.ndarray, "n 2"], written: list[Any], base: BaseMap
) -> list[Any]:
    """A piece's positions. The base line's own vertices are copied, and new ones take its height there."""
    assert piece.span is not None
    own, along = polyline.arc_length(piece.line.points), polyline.arc_length(metres)
    at = np.interp(own, own[[0, -1]], piece.span)
    table = values.points(written, "coordinates")
    heights = [np.interp(at, along, column).round(4) for column in table.T[2:3] if np.isfinite(column).all()]
    rows = np.column_stack([_in_file(piece.line.points, base), *heights]).tolist()
    vertices = dict(zip(map(tuple, metres.tolist()), written, strict=False))
    return [
        vertices.get(tuple(point), row) for point, row in zip(piece.line.points.tolist(), rows, strict=True)
    ]


def _in_file(xy: Float[np.ndarray, "n 2"], base: BaseMap) -> Float[np.ndarray, "n 2"]:
    if base.file_crs is None or base.georeference is None:
        return xy.round(4)
    return reproject(xy, base.georeference.crs, base.file_crs).round(9)
