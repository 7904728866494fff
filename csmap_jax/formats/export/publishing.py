"""What both lane map formats do to a map before they write it, and how they report what they cannot hold."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from csmap_jax.errors import warn
from csmap_jax.formats.parsing.text import PathLike
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import Lane, LaneGraph, with_heights


def published(vector_map: VectorMap, with_guesses: bool | None) -> VectorMap:
    """The map for a planner or a simulator. It has `lanes`, heights everywhere, and its areas as lines.

    Args:
        vector_map: The map. A lane that a survey closes to cars stays as it is.
        with_guesses: What becomes of generated lines and areas, and of lanes that are not `routable`. False
            leaves them out. True keeps them and opens the lanes. None keeps them and the lanes stay closed.
    """

    def is_guess(lane: Lane) -> bool:
        return not lane.routable and lane.source != "surveyed"

    graph = vector_map.lanes or LaneGraph()
    lanes = (replace(one, routable=True) if with_guesses and is_guess(one) else one for one in graph.lanes)
    graph = replace(graph, lanes=tuple(lanes))
    kept = replace(vector_map, lanes=graph, lines=(*vector_map.lines, *_outlines(vector_map)))
    if with_guesses is False:
        lines = (x for x in kept.lines if "generated" not in (x.source, x.properties.get("original_source")))
        kept = replace(kept, lines=tuple(lines)).keeping_lanes(lambda lane: not is_guess(lane))
    return _levelled(kept)


def _outlines(vector_map: VectorMap) -> Iterator[MapLine]:
    """Of the areas that are features of the road, and not the map's extent."""
    for name, areas in vector_map.areas.items():
        for area in areas if name in vector_map.schema.names or name not in ("road", "known", "roi") else ():
            ring = shapely.get_coordinates(area.exterior, include_z=True)
            source: Any = "generated" if area in vector_map.guessed_areas else "observed"
            yield MapLine(name, ring[:, :2], source, properties={"area": "yes"}, heights=ring[:, 2])


def _levelled(vector_map: VectorMap) -> VectorMap:
    """Unknown heights become the nearest known one, since 0 might be far below the road."""
    parts: list[Any] = [*vector_map.lines, *(bound for lane in vector_map.all_lanes for bound in lane.bounds)]
    known = np.vstack([np.empty((0, 3)), *(part.xyz for part in parts)])
    known = known[np.isfinite(known[:, 2])]
    tree = KDTree(known[:, :2])

    def filled(part: Any, points: Points) -> tuple[Points, np.ndarray]:
        heights = with_heights(points, part.heights)[:, 2]
        if "osm_tags" in part.properties or not len(known):  # Lanelet2 takes a node with no `ele` to be at 0.
            return points, np.nan_to_num(heights)
        if (unknown := np.isnan(heights)).any():
            heights[unknown] = known[tree.query(points[unknown])[1], 2]
        return points, heights

    return vector_map.with_geometry(filled)


def warn_of_losses(path: PathLike, counts: Mapping[str, int]) -> None:
    if lost := [f"{count} {what}" for what, count in sorted(counts.items()) if count]:
        warn(f"{Path(path).name} cannot hold, and leaves out: {', '.join(lost)}")
