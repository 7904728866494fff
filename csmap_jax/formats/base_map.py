"""A map to be updated: its lines with their ids, indexed by place, and the file that they came from."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.formats.features import Feature, read_collection
from csmap_jax.formats.geojson import FEATURE_ID, from_collection
from csmap_jax.formats.hd_maps import hd_map_kind, read_located_hd_map
from csmap_jax.formats.parsing import values
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.records import CLASSES, Bounds, MapLine, VectorMap
from csmap_jax.records.georeference import Georeference

CONFIRMED = "csmap_confirmed"  # the property that lists the stretches of a line that the drives confirmed
_ID_KEYS = (FEATURE_ID, "osm_relation", "osm_way", "id", "base_id")
_NUSCENES_CITIES = ("boston-", "singapore-")

Span = tuple[float, float]  # metres along a line


class Piece(NamedTuple):
    """A line of an updated map, and the part of the base map that it stands for."""

    line: MapLine
    origin: int | None = None  # the index of the base line; None for an added line
    span: Span | None = None  # None if that line is carried over whole


@dataclass(frozen=True, eq=False)
class BaseMap:
    path: Path
    kind: str  # as `hd_maps.hd_map_kind` gives it
    map: VectorMap  # in the drives' metres; every line has the source "base"
    georeference: Georeference | None  # of those metres
    stamp: tuple[int, int]  # the file's size and time, when it was read
    file_crs: str | None = None  # of a GeoJSON file's coordinates, if they are not those metres
    feature_of: tuple[int, ...] = ()  # each line's place in a GeoJSON file's list of features

    def indices_near(self, area: shapely.Geometry | np.ndarray) -> list[int]:
        """The lines, of any class, that touch an area or any of several."""
        return np.unique(self._tree.query(np.atleast_1d(np.asarray(area)), "intersects")[1]).tolist()

    def near(self, bounds: Bounds) -> list[MapLine]:
        """The whole lines of the mapped classes that touch a rectangle, without their properties."""
        lines = (self.map.lines[index] for index in self.indices_near(shapely.box(*bounds)))
        return [MapLine(line.class_name, line.points, "base") for line in lines if line.class_name in CLASSES]

    def id_of(self, index: int) -> str | None:
        """The id that a line has in the file, if any."""
        properties = self.map.lines[index].properties
        return next((str(properties[key]) for key in _ID_KEYS if properties.get(key) is not None), None)

    def unchanged_path(self) -> Path:
        """The file, to be read again and patched."""
        if not self.path.is_file() or _stamp(self.path) != self.stamp:
            raise CsmapError(f"{self.path} changed while the map was being updated: run the command again")
        return self.path

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree([shapely.LineString(line.points) for line in self.map.lines])


def read_base_map(path: PathLike, georeference: Georeference | None = None) -> BaseMap:
    """Reads any HD map, or a result of csmap, to update it.

    Args:
        path: The map.
        georeference: Where the drives' metres lie, if that is known. Without it, a map in longitude and
            latitude comes in the metres that it names, or else in metres about its middle.
    """
    path, crs, feature_of = Path(path), None, list[int]()
    if not path.is_file():
        raise CsmapError(f"the base map {path} is {'a folder, not a file' if path.is_dir() else 'not there'}")
    stamp, kind = _stamp(path), hd_map_kind(path)
    if kind in ("geojson", "geopackage"):
        collection = read_collection(path)
        features = [_outlined(feature) for feature in collection.features]
        found, georeference = from_collection(replace(collection, features=features), path, georeference)
        crs = collection.crs
        if crs is None and georeference and "csmapversion" not in collection.members:
            crs = georeference.input_crs
        feature_of = [
            number
            for number, feature in enumerate(features)
            if _class_of(feature) is not None
            for shape in feature.shapes
            if isinstance(shape, shapely.LineString)
        ]
    else:
        found, georeference = read_located_hd_map(path, georeference, by_element=True)
    if not any(line.class_name in CLASSES for line in found.lines):
        raise CsmapError(f"the base map {path} has no line of the classes {', '.join(CLASSES)}")
    # A nuScenes map takes its city from the name of its file, which may have been changed.
    city = None if kind == "nuscenes" and not str(found.city).startswith(_NUSCENES_CITIES) else found.city
    found = replace(found, lines=tuple(map(_as_base, found.lines)), city=city)
    return BaseMap(path, str(kind), found, georeference, stamp, crs, tuple(feature_of))


def _stamp(path: Path) -> tuple[int, int]:
    return path.stat().st_size, path.stat().st_mtime_ns


def _class_of(feature: Feature) -> str | None:
    name = values.fields(feature.properties, "properties").get("class")
    return None if name is None else values.class_name(str(name))


def _outlined(feature: Feature) -> Feature:
    """Crossings are often drawn as polygons, and are compared by their outlines."""
    if _class_of(feature) not in CLASSES:
        return feature
    parts = (shapely.get_parts(s.boundary) if isinstance(s, shapely.Polygon) else [s] for s in feature.shapes)
    return feature._replace(shapes=[shape for part in parts for shape in part])


def _as_base(line: MapLine) -> MapLine:
    guessed = {"original_source": "generated"} if line.source == "generated" else {}
    return replace(line, source="base", properties={**line.properties, **guessed})
