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
    features, counts = [], Counter(base.feature_of)
    for number, original in enumerate(members.get("features", [base.document])):
        if [piece.span for piece in own[number]] != [None] * counts[number]:
            features += _split(original, own[number], base)
        else:  # Stretches are measured along one line, so they cannot describe a feature of several.
            features.append(
                _like(original, own[number][0].line, counts[number] == 1) if counts[number] else original
            )
    for line in (piece.line for piece in own[None]):
        paint = {name: value for name in ("marking", "colour") if (value := getattr(line, name))}
        feature = {
            "type": "Feature",
            "id": line.id,
            "properties": {"class": line.class_name, "id": line.id, **paint},
        }
        features.append(_like(feature, line) | {"geometry": _geometry(line, base)})

    head: dict[str, Any] = {
        "type": "FeatureCollection",
        "csmap_version": VERSION,
        "map_version": updated.version,
    }
    head |= {
        k: v for k, v in base.document.items() if "features" in members and values.key(k) not in _REPLACED
    }
    head |= {"city": updated.city} if updated.city and not base.map.city else {}
    if base.file_crs in (None, *_IN_DEGREES) or updated.georeference is None:
        head |= place_members(updated.georeference, degrees=base.file_crs is not None)
    else:
        head |= {
            "metric_crs": updated.georeference.crs,
            "crs": {"type": "name", "properties": {"name": base.file_crs}},
        }
    return head | {"features": features}


def _like(original: dict[str, Any], line: MapLine, confirmed: bool = True) -> dict[str, Any]:
    """The feature, with the properties that say what supports `line`."""
    given = values.fields(original, "a feature").get("properties", {"class": line.class_name})
    support = {"source": line.source, "confidence": round(line.confidence, 4), "drives": line.drives}
    renewed = support if line.source != "base" else ("source", *["drives"] * bool(line.seen_by))
    kept = {k: v for k, v in given.items() if values.key(k) not in (*renewed, values.key(CONFIRMED))}
    names = ("original_source", "base_id", *[CONFIRMED] * confirmed)
    kept |= {name: line.properties[name] for name in names if name in line.properties}
    properties = kept | {name: value for name, value in support.items() if name not in kept}
    return {k: v for k, v in original.items() if values.key(k) != "properties"} | {"properties": properties}


def _split(original: dict[str, Any], pieces: Sequence[Piece], base: BaseMap) -> Iterator[dict[str, Any]]:
    """The features that replace one whose lines have changed. The first keeps its id."""
    shell = {name: value for name, value in original.items() if values.key(name) not in ("geometry", "bbox")}
    for rank, (line, origin, _) in enumerate(pieces):
        feature, name = (
            _like(shell, line) | {"geometry": _geometry(line, base)},
            base.map.lines[origin or 0].id,
        )
        if rank and name is not None:
            feature["properties"]["base_id"] = name
            for holder in (feature, feature["properties"]):
                holder |= {
                    key: f"{line.id}-{rank}" if line.id == name else line.id
                    for key in holder
                    if values.key(key) == "id"
                }
        yield feature


def _geometry(line: MapLine, base: BaseMap) -> dict[str, Any]:
    if base.file_crs in (None, *_IN_DEGREES) or base.georeference is None:
        return line_geometry(line, base.georeference if base.file_crs else None)
    points = reproject(line.points, base.georeference.crs, str(base.file_crs))
    return line_geometry(
        replace(line, points=points.round(7 if abs(points).max() > 360 else 12), source="base"), None
    )
