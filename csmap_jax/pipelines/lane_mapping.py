"""`csmap map --lanes`: the lane graph of a city, and its files.

The stage is imported on first use, since every mapping run imports this module.
"""

from collections.abc import Sequence
from pathlib import Path

from csmap_jax.config import Settings
from csmap_jax.errors import warn
from csmap_jax.formats.export.lanelet2 import write_lanelet2
from csmap_jax.formats.export.lanes_geojson import write_lanes
from csmap_jax.records import Track, VectorMap
from csmap_jax.records.georeference import Georeference
from csmap_jax.records.lanes import LaneGraph
from csmap_jax.scale.city import City


def map_lanes(
    city: City, vector_map: VectorMap, paths: Sequence[Track], tracks: Sequence[Track], settings: Settings
) -> LaneGraph:
    """The lanes between the lines of `vector_map`, from the fleet's `paths` and other vehicles' `tracks`."""
    from csmap_jax.lane_graph.mapping import build_lane_graph

    graph = build_lane_graph(vector_map, paths, tracks, settings, memo=city.state.recall)
    if not graph.lanes:
        warn("found no lanes, so there is no map.xodr: the map has too few lines and too little traffic")
    return graph


def write_lane_maps(
    folder: Path, graph: LaneGraph, vector_map: VectorMap, georeference: Georeference | None
) -> None:
    """Writes `lanes.geojson`, `lanelet2.osm` with its projector file, and `map.xodr` if there is a lane."""
    from csmap_jax.formats.export.opendrive import write_opendrive

    write_lanes(
        folder / "lanes.geojson", graph, georeference if georeference and georeference.geographic else None
    )
    write_lanelet2(folder / "lanelet2.osm", vector_map, georeference, graph)
    if graph.lanes:
        write_opendrive(folder / "map.xodr", graph, georeference, vector_map.curves("ped_crossing"))
