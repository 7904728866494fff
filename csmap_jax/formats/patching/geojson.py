"""Patches a GeoJSON base map. Untouched features keep their geometry, heights, ids and properties."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from csmap_jax.formats.base_map import CONFIRMED, BaseMap, Piece
from csmap_jax.formats.geojson import VERSION, line_geometry, place_members
from csmap_jax.formats.parsing import values
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.georeference import WGS84, reproject

_REPLACED = ("type", "features", "bbox", "csmapversion", "mapversion", "units", "metriccrs", "crs")
_IN_DEGREES = (WGS84, "OGC:CRS84")


def patched_geojson(base: BaseMap, pieces: Sequence[Piece], updated: VectorMap) -> dict[str, Any]:
    """The updated map in the base file's own coordinate system. A changed feature is split into pieces."""
    members, own = values.fields(base.document, "GeoJSON"), defaultdict[int | None, list[Piece]](list)
    for piece in pieces:
        own[None if piece.origin is None else base.feature_of[piece.origin]].append(piece)
    features, counts = list[Any](), Counter(base.feature_of)
    for number, original in enumerate(members.get("features", [base.document])):
        if [piece.changed for piece in own[number]] != [False] * counts[number]:
            features += _split(original, own[number], base)
        elif counts[number]:  # A feature of several lines cannot say which stretches are confirmed.
            features.append(_like(original, own[number][0].line, confirmed=counts[number] == 1))
        else:
            features.append(original)
    for line in (piece.line for piece in own[None]):
        paint = {name: value for name in ("marking", "colour") if (value := getattr(line, name))}
        feature = {"type": "Feature", "id": line.id, "geometry": _geometry(line, base)}
        feature["properties"] = {"class": line.class_name, "id": line.id} | paint
        features.append(_like(feature, line))
    return _head(base, updated, base.document if "features" in members else {}) | {"features": features}


def _head(base: BaseMap, updated: VectorMap, given: dict[str, Any]) -> dict[str, Any]:
    head = {"type": "FeatureCollection", "csmap_version": VERSION, "map_version": updated.version}
    head |= {name: value for name, value in given.items() if values.key(name) not in _REPLACED}
    head |= {"city": updated.city} if updated.city and not base.map.city else {}
    if base.file_crs in (None, *_IN_DEGREES) or updated.georeference is None:
        return head | place_members(updated.georeference, degrees=base.file_crs is not None)
    named = {"type": "name", "properties": {"name": base.file_crs}}
    return head | {"metric_crs": updated.georeference.crs, "crs": named}


def _like(original: dict[str, Any], line: MapLine, confirmed: bool = True) -> dict[str, Any]:
    """The feature, with the properties that say what supports `line`."""
    given = values.fields(original, "a feature").get("properties", {"class": line.class_name})
    support = {"source": line.source, "confidence": round(line.confidence, 4), "drives": line.drives}
    renewed = support if line.source != "base" else ("source", "drives") if line.seen_by else ("source",)
    kept = {k: v for k, v in given.items() if values.key(k) not in (*renewed, values.key(CONFIRMED))}
    names = ("original_source", "base_id", CONFIRMED) if confirmed else ("original_source", "base_id")
    kept |= {name: line.properties[name] for name in names if name in line.properties}
    properties = kept | {name: value for name, value in support.items() if name not in kept}
    return {k: v for k, v in original.items() if values.key(k) != "properties"} | {"properties": properties}


def _split(original: dict[str, Any], pieces: Sequence[Piece], base: BaseMap) -> Iterator[dict[str, Any]]:
    """The features that replace one whose lines have changed. The first keeps its id."""
    shell = {name: value for name, value in original.items() if values.key(name) not in ("geometry", "bbox")}
    for rank, (line, origin, _) in enumerate(pieces):
        feature = _like(shell, line) | {"geometry": _geometry(line, base)}
        if rank and (name := base.map.lines[origin or 0].id) is not None:
            feature["properties"]["base_id"], own = name, f"{name}-{rank}" if line.id == name else line.id
            for holder in (feature, feature["properties"]):
                holder |= {key: own for key in holder if values.key(key) == "id"}
        yield feature


def _geometry(line: MapLine, base: BaseMap) -> dict[str, Any]:
    if base.file_crs in (None, *_IN_DEGREES) or base.georeference is None:
        return line_geometry(line, base.georeference if base.file_crs else None)
    points = reproject(line.points, base.georeference.crs, str(base.file_crs))
    decimals = 7 if abs(points).max() > 360 else 12  # which undo the error of projecting there and back
    return line_geometry(replace(line, points=points.round(decimals), source="base"), None)
