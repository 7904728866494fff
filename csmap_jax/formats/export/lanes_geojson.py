"""`lanes.geojson`: a lane graph alone, in the map's GeoJSON layout."""

from csmap_jax.formats import antimeridian
from csmap_jax.formats.features import read_collection
from csmap_jax.formats.geojson import from_collection, write_map
from csmap_jax.formats.lane_features import with_lanes
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.records import VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import LaneGraph


def write_lanes(path: PathLike, graph: LaneGraph, georeference: Georeference | None = None) -> None:
    """Writes the graph in WGS84 if the `georeference` is geographic, and otherwise in its metres."""
    degrees = georeference if georeference and georeference.geographic else None
    write_map(path, VectorMap(city=graph.city, lanes=graph, georeference=georeference), degrees)


def read_lanes(path: PathLike, georeference: Georeference | None = None) -> LaneGraph:
    """Reads what `write_lanes` wrote, or any map whose centerlines have an `id` and `successors`."""
    collection = antimeridian.rejoined(read_collection(path))
    flat = from_collection(collection, path, georeference)[0]
    return with_lanes(flat, collection.members, path).lanes or LaneGraph()


def stored_lanes(vector_map: VectorMap, path: PathLike) -> LaneGraph:
    """The lane graph in the lines of a map that has been read."""
    return with_lanes(vector_map, {}, path).lanes or LaneGraph()
