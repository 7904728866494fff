"""Moves a whole map into another frame."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import shapely

from csmap_jax.geometry.lanes import Heights
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import VectorMap


def with_geometry(vector_map: VectorMap, made: Callable[[Any, Points], tuple[Points, Heights]]) -> VectorMap:
    """Gives each line, bound and lane the points and heights that are `made` from it and its points."""

    def remade(part: Any, name: str = "points", **others: Any) -> Any:
        points, heights = made(part, getattr(part, name))
        return replace(part, **{name: points}, heights=heights, **others)

    lanes = (
        remade(x, "centerline", left=remade(x.left), right=remade(x.right)) for x in vector_map.all_lanes
    )
    graph = vector_map.lanes and replace(vector_map.lanes, lanes=tuple(lanes))
    return replace(vector_map, lines=tuple(map(remade, vector_map.lines)), lanes=graph)


def transformed(vector_map: VectorMap, move: Callable[[Points], Points]) -> VectorMap:
    areas = {name: tuple(shapely.transform(x, move) for x in own) for name, own in vector_map.areas.items()}
    return with_geometry(replace(vector_map, areas=areas), lambda part, points: (move(points), part.heights))
