"""Reads the features of GeoJSON, a GeoPackage or a shapefile, and works out their coordinate system."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.formats import antimeridian, limits
from csmap_jax.formats.georeference import for_geographic_input
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.text import PathLike, read_bytes, read_json
from csmap_jax.records.georeference import WGS84, Georeference, reproject, system_named


class Feature(NamedTuple):
    properties: dict[str, Any]  # as written
    shapes: list[shapely.Geometry]  # points, lines and polygons, with multi-part geometries split
    id: Any = None
    layer: str = ""  # in a GeoPackage or shapefile


@dataclass(frozen=True)
class Collection:
    members: dict[str, Any]  # the file's top-level members, by `values.key`
    features: list[Feature]
    crs: str | None  # None for metres in a frame that the file does not name
    document: Any = None  # as it was written

    def system(self, given: Georeference | None) -> str | None:
        """That of the coordinates. Another tool's file that names none is in the same frame as the drives."""
        return self.crs or (given.input_crs if given and "csmapversion" not in self.members else None)

    def transformed(self, crs: str) -> "Collection":
        """The same features in another coordinate system."""
        if self.crs is None or self.crs == crs:
            return self
        moved = iter(_reprojected([shape for one in self.features for shape in one.shapes], self.crs, crs))
        features = [one._replace(shapes=[next(moved) for _ in one.shapes]) for one in self.features]
        return Collection(self.members, features, crs)

    def in_metres(self, given: Georeference | None) -> tuple[list[Feature], Georeference | None]:
        """The features in metres, and where those lie.

        The metres are the `given` ones, else those that the file names, else centred on the features.
        """
        shapes = [shape for feature in self.features for shape in feature.shapes]
        if given is None and self.crs and "metriccrs" in self.members:
            given = Georeference.from_crs(values.label(self.members["metriccrs"], "metric_crs"))
        if self.crs and shapes:
            lonlat = reproject(shapely.get_coordinates(shapes), self.crs, WGS84)
            own = None if system_named(self.crs).is_geographic else Georeference.named(self.crs)
            if own is None or not (given or own.is_true_to_scale(lonlat)):
                given = for_geographic_input(lonlat, given)
            given = given or own
        moved = replace(self, crs=self.system(given)).transformed(given.crs) if given else self
        return moved.features, given


def _reprojected(shapes: Any, source: str, target: str) -> np.ndarray:
    """Shapely geometries in another coordinate system, with their heights unchanged."""

    def move(points: np.ndarray) -> np.ndarray:
        return np.column_stack([reproject(points[:, :2], source, target), points[:, 2:]])

    return shapely.transform(np.array(shapes, object), move, include_z=None)


def needs_gdal(path: PathLike) -> bool:
    """Whether a file is a GeoPackage or a shapefile. A shapefile's index starts like the file itself."""
    head = read_bytes(path, 72)
    is_shapefile = head.startswith(b"\0\0\x27\x0a") and Path(path).suffix.lower() == ".shp"
    return is_shapefile or (head.startswith(b"SQLite format 3\0") and head[68:70] == b"GP")


def read_collection(path: PathLike, encoding: str = "") -> Collection:
    """A GeoJSON FeatureCollection, Feature or geometry, a shapefile, or all layers of a GeoPackage."""
    document = _through_gdal(path) if needs_gdal(path) else read_json(path, encoding)
    with values.located(path):
        top, features = values.fields(document, "GeoJSON"), []
        listed = top.get("features", [document] if top.keys() & {"geometry", "coordinates"} else None)
        items = values.items(listed, "the list of features")
    for number, item in enumerate(items, 1):
        with values.located(f"{path}, feature {number}"):
            own = values.fields(item, "a feature")
            values.fields(properties := own.get("properties", {}), "properties")
            shapes = list(_shapes(own.get("geometry", item if "coordinates" in own else {})))
            features.append(Feature(properties, shapes, own.get("id"), str(own.get("layer", ""))))
    with values.located(path):
        crs = _coordinate_system(top, [shape for feature in features for shape in feature.shapes])
    whole = [one._replace(shapes=antimeridian.joined(one.shapes)) for one in features] if crs else features
    return Collection(top, whole, crs, document)


def _points(coordinates: Any) -> np.ndarray:
    found = values.points(coordinates, "coordinates")
    found = found if np.isfinite(found[:, 2:]).all() else found[:, :2]
    if not (np.abs(found) <= limits.WORLD_METRES).all():
        raise CsmapError(f"coordinates must be finite and within the limit of {limits.WORLD_METRES:g}")
    return found


def _shapes(geometry: Any) -> Iterator[shapely.Geometry]:
    parts = values.fields(geometry or {}, "geometry")
    kind = values.key(str(parts.get("type")))
    if kind == "geometrycollection":
        for member in values.items(parts.get("geometries"), "geometries"):
            yield from _shapes(member)
    elif kind.endswith(("point", "linestring", "polygon")):
        coordinates = values.items(parts.get("coordinates"), "coordinates")
        for part in coordinates if kind.startswith("multi") else [coordinates]:
            if kind.endswith("point"):
                yield from shapely.points(_points([part]))
            elif kind.endswith("polygon"):
                rings = [_points(ring) for ring in values.items(part, "coordinates")]
                rings = [ring[:, : min(other.shape[1] for other in rings)] for ring in rings]
                if rings and len(rings[0]) >= 3:
                    yield shapely.Polygon(rings[0], [ring for ring in rings[1:] if len(ring) >= 3])
            elif len(line := _points(part)) >= 2:
                yield shapely.LineString(line)
    elif parts:
        raise CsmapError(f"its geometry has the type {values.show(parts.get('type'))}, which GeoJSON lacks")


def _coordinate_system(top: dict[str, Any], shapes: list[shapely.Geometry]) -> str | None:
    units, name = values.key(str(top.get("units"))), top.get("crs", WGS84)
    if units in ("feet", "ft", "cm", "mm", "km") and "crs" not in top:
        raise CsmapError(f"its units are {units}: convert the coordinates to metres")
    if units[:3] == "met" and "crs" not in top:
        return None
    if isinstance(name, dict):  # as GeoJSON of 2008 has it, and GDAL still writes
        name = values.fields(values.fields(name, "crs").get("properties", {}), "crs").get("name", WGS84)
    crs = system_named(WGS84 if units == "degrees" else values.label(name, "crs"))
    # GIS tools label any GeoJSON as WGS84, even a map in metres, so the coordinates must bear that out.
    degrees = units == "degrees" or (crs.is_geographic and units[:3] != "met" and _look_like_degrees(shapes))
    latitudes = shapely.get_coordinates(shapes if degrees else [])[:, 1]
    if len(beyond := latitudes[np.abs(latitudes) > 90]):
        advice = 'If its coordinates look like latitude, longitude, swap them, or state "units": "metres"'
        raise CsmapError(f"latitude {beyond[0]:g} is out of range. {advice}")
    return crs.to_string() if degrees or crs.is_projected else None


def _look_like_degrees(shapes: list[shapely.Geometry]) -> bool:
    """Whether coordinates are within range, and the shapes would be implausibly small in metres."""
    points, bounds = shapely.get_coordinates(shapes), shapely.bounds(shapes)
    if not len(points) or (np.abs(points) > 180).any():
        return False
    largest = (bounds[:, 2:] - bounds[:, :2]).max() or np.ptp(points, axis=0).max()
    steps = np.hypot(*np.diff(points, axis=0).T)
    return bool(largest < 1 or np.median(steps[steps > 0]) < 0.01)


def _through_gdal(path: PathLike) -> dict[str, Any]:
    """All layers as one GeoJSON document, in the coordinate system of the first."""
    try:
        import pyogrio.raw
    except ModuleNotFoundError:
        raise CsmapError(f"{path}: a GeoPackage or shapefile needs `pip install 'csmap-jax[gis]'`") from None
    features, crs, file = [], None, str(Path(path).absolute())
    try:
        with warnings.catch_warnings(action="ignore"):
            names = [name for name, geometry_type in pyogrio.list_layers(file) if geometry_type]
            layers = [pyogrio.raw.read(file, name, datetime_as_string=True) for name in names]
        for layer, (meta, _, wkb, columns) in zip(names, layers, strict=True):
            shapes, crs = shapely.from_wkb(wkb), crs or meta["crs"]
            if meta["crs"] not in (crs, None):
                shapes = _reprojected(shapes, meta["crs"], crs)
            rows = zip(shapely.to_geojson(shapes), *(column.tolist() for column in columns), strict=True)
            for geometry, *row in rows:
                cells = zip(meta["fields"], row, strict=True)
                own = {name: cell for name, cell in cells if cell == cell}  # A null number is NaN.
                features.append(dict(layer=layer, properties=own, geometry=json.loads(geometry or "{}")))
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise CsmapError(f"{path}: unreadable GeoPackage or shapefile: {str(error)[:200]}") from error
    return {"features": features, "crs": crs}
