"""A map to be updated: its lines with their ids, indexed by place, and the file that they came from."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from csmap_jax.errors import CsmapError
from csmap_jax.formats.features import read_collection
from csmap_jax.formats.geojson import map_of
from csmap_jax.formats.hd_maps import hd_map_kind, read_survey, refuse_strays
from csmap_jax.formats.parsing.osm import OsmFile
from csmap_jax.formats.parsing.osm_reader import read_osm
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.records import DEFAULT_SCHEMA, MapLine, Schema, VectorMap
from csmap_jax.records.georeference import Georeference

CONFIRMED = "csmap_confirmed"  # the property that lists the stretches of a line that the drives confirmed
_CELL = 10.0  # metres
_NUSCENES_CITIES = ("boston-", "singapore-")


class Piece(NamedTuple):
    """A line of an updated map, and the part of the base map that it stands for."""

    line: MapLine
    origin: int | None = None  # the index of the base line; None for an added line
    changed: bool = False  # False if that line is carried over whole


@dataclass(frozen=True, eq=False)
class BaseMap:
    path: Path
    kind: str  # as `hd_maps.hd_map_kind` gives it
    map: VectorMap  # in the drives' metres; every line has the source "base"
    schema: Schema  # the classes that are compared with the drives
    osm: OsmFile | None = None  # of a Lanelet2 map
    document: Any = None  # of a GeoJSON map, as it was written
    file_crs: str | None = None  # of that document's coordinates, if they are not the drives' metres
    feature_of: tuple[int, ...] = ()  # each line's place in its list of features

    @property
    def georeference(self) -> Georeference | None:
        return self.map.georeference

    @cached_property
    def tree(self) -> shapely.STRtree:
        """Of the lines that are compared, by their index."""
        names = self.schema.names
        lines = [shapely.linestrings(x.points) if x.class_name in names else None for x in self.map.lines]
        return shapely.STRtree(lines)

    def near(self, xy: np.ndarray, reach: float) -> dict[int, MapLine]:
        """The compared lines within `reach` of any of some points, and a little beyond, by index."""
        cells = np.unique((xy / _CELL).round(), axis=0) * _CELL
        indices = np.unique(self.tree.query(shapely.points(cells), "dwithin", reach + 2 * _CELL)[1])
        return {index: self.map.lines[index] for index in indices.tolist()}


def read_base_map(
    path: PathLike, georeference: Georeference | None = None, schema: Schema = DEFAULT_SCHEMA
) -> BaseMap:
    """Reads any HD map, or a result of csmap, to update it.

    Args:
        path: The map.
        georeference: Where the drives' metres lie, if that is known. Without it, a map in longitude and
            latitude comes in the metres that it names, or else in metres about its middle.
        schema: The classes that the drives report. Those that are areas are not compared.
    """
    path, names = Path(path), tuple(name for name in schema.names if schema.kind(name) != "area")
    if not path.is_file():
        raise CsmapError(f"the base map {path} is {'a folder, not a file' if path.is_dir() else 'not there'}")
    kind, schema = str(hd_map_kind(path)), Schema(names, tuple(map(schema.kind, names)))
    if kind in ("geojson", "geopackage"):
        # Crossings are often drawn as polygons, and are compared by their outlines.
        found, feature_of = map_of(collection := read_collection(path), path, georeference, outlined=names)
        refuse_strays(found, path)
        document = collection.document if kind == "geojson" else None
        base = BaseMap(path, kind, found, schema, None, document, collection.system(georeference), feature_of)
    else:
        osm = read_osm(path).sharing_tags() if kind == "lanelet2" else None
        base = BaseMap(path, kind, read_survey(path, georeference, osm=osm), schema, osm)
    if not any(line.class_name in names for line in base.map.lines):
        raise CsmapError(f"the base map {path} has no line of the classes {', '.join(names)}")
    # A nuScenes map takes its city from the name of its file, which may have been changed.
    city = base.map.city if kind != "nuscenes" or str(base.map.city).startswith(_NUSCENES_CITIES) else None
    return replace(base, map=replace(base.map, lines=tuple(map(_as_base, base.map.lines)), city=city))


def _as_base(line: MapLine) -> MapLine:
    properties = {key: value for key, value in line.properties.items() if key != CONFIRMED}
    guessed = {"original_source": "generated"} if line.source == "generated" else {}
    return replace(line, source="base", properties=properties | guessed)
