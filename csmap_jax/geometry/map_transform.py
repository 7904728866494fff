"""Moves a whole map into another frame."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from csmap_jax.geometry.lanes import Heights
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import VectorMap


def transformed(
    vector_map: VectorMap,
    move: Callable[[Points], Points],
    lift: Callable[[np.ndarray], Heights] = np.asarray,
) -> VectorMap:
    """Applies `move` to all points, and `lift` to the heights that are known."""

    def moved(item: Any, points: str = "points", **others: Any) -> Any:
        heights = None if item.heights is None else lift(item.heights)
        return replace(item, **{points: move(getattr(item, points))}, heights=heights, **others)

    graph = vector_map.lanes
    if graph is not None:
        lanes = (moved(x, "centerline", left=moved(x.left), right=moved(x.right)) for x in graph.lanes)
        graph = replace(graph, lanes=tuple(lanes))
    areas = {
        name: tuple(shapely.transform(np.array(shapes, object), move))
        for name, shapes in vector_map.areas.items()
    }
    return replace(vector_map, lines=tuple(map(moved, vector_map.lines)), areas=areas, lanes=graph)
