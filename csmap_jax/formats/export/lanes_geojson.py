"""`lanes.geojson`: a lane graph alone, in the map's GeoJSON layout."""

from csmap_jax.formats.geojson import write_map
from csmap_jax.formats.hd_maps import read_survey
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.records import VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import LaneGraph


def write_lanes(path: PathLike, graph: LaneGraph, georeference: Georeference | None = None) -> None:
    """Writes the graph in WGS84 if the `georeference` is geographic, and otherwise in its metres."""
    degrees = georeference if georeference and georeference.geographic else None
    write_map(path, VectorMap(city=graph.city, lanes=graph, georeference=georeference), degrees)


def read_lanes(path: PathLike, georeference: Georeference | None = None) -> LaneGraph:
    return read_survey(path, georeference).lanes or LaneGraph()


def stored_lanes(vector_map: VectorMap, path: PathLike) -> LaneGraph:
    return vector_map.lanes or LaneGraph()
