"""`lanes.geojson`: a lane graph alone, in the map's GeoJSON layout."""

from csmap_jax.formats.hd_maps import read_survey
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import LaneGraph


def read_lanes(path: PathLike, georeference: Georeference | None = None) -> LaneGraph:
    return read_survey(path, georeference).lanes or LaneGraph()
