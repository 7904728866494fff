"""`csmap map --lanes`: the stage that adds a city's lane graph."""

from csmap_jax.errors import warn
from csmap_jax.pipelines.result import Result
from csmap_jax.pipelines.run import Run
from csmap_jax.scale.city import City


def add_lanes(run: Run, city: City, result: Result) -> Result:
    """Finds the lanes between the result's lines, from the fleet's paths and other vehicles' tracks."""
    from csmap_jax.lane_graph.mapping import build_lane_graph  # Runs without lanes need not import it.

    tracks = city.tracks()
    graph = build_lane_graph(result.map, result.paths, tracks, run.settings, memo=city.state.recall)
    if not graph.lanes:
        warn("found no lanes, so there is no map.xodr: the map has too few lines and too little traffic")
    return result.adding(graph.summary(), lanes=graph, tracks=tracks)
