"""The nuScenes map expansion, version 1.3."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from csmap_jax.formats.hd import layers
from csmap_jax.formats.hd.layers import metres
from csmap_jax.geometry.lanes import beside, joined_up, linked_where_touching, polygon, sides, turn_of
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import Lane, LaneGraph

_TURN = {"L": 1.0, "S": 0.0, "R": -1.0}


def from_expansion(document: Mapping[str, Any], file_name: str) -> VectorMap:
    city = file_name.partition(".")[0]
    nodes = {node["token"]: metres([node["x"], node["y"]]) for node in document["node"]}

    def points(row: Mapping[str, Any], key: str = "node_tokens") -> Points:
        return np.reshape([nodes[token] for token in row[key]], (-1, 2))

    def layer(shapes: Mapping[str, Any], key: str, *names: str) -> list[Any]:
        return [shapes[row[key]] for name in names for row in document[name] if row[key]]

    curves = {row["token"]: points(row) for row in document["line"]}
    areas = {
        row["token"]: polygon(points(row, "exterior_node_tokens"), tuple(map(points, row["holes"])))
        for row in document["polygon"]
    }
    road = layers.joined(layer(areas, "polygon_token", "road_segment", "lane"))
    painted = layer(curves, "line_token", "road_divider", "lane_divider")
    lines = layers.crossings(layer(areas, "polygon_token", "ped_crossing"))
    lines += [MapLine("divider", curve) for curve in painted if len(curve) > 1]
    lines += layers.draped("boundary", road.boundary)
    ground = layers.areas_of(road, shapely.box(0, 0, *metres(document["canvas_edge"])))
    graph = LaneGraph(_lanes(document, areas), city, city.startswith("singapore") or None)
    return VectorMap(tuple(lines), ground, city, lanes=graph)


def _lanes(document: Mapping[str, Any], shapes: Mapping[str, shapely.Geometry]) -> tuple[Lane, ...]:
    """A lane's bounds are the sides of its polygon. A junction's connectors have a usual width."""
    paths = {token: _follow(arcs) for token, arcs in document["arcline_path_3"].items() if arcs}
    numbers, lanes = {token: number for number, token in enumerate(paths)}, list[Lane]()
    areas = {row.get("token"): shapes.get(row["polygon_token"]) for row in document["lane"]}
    for token, points in paths.items():
        left, right = beside(points, None, len(lanes))
        if isinstance(area := areas.get(token), shapely.Polygon) and not area.is_empty:
            corners = np.vstack([right.points[[0, -1]], left.points[[-1, 0]]])
            if found := sides(shapely.get_coordinates(area.exterior), corners):
                left, right = replace(left, points=found[0]), replace(right, points=found[1])
        onward = document.get("connectivity", {}).get(token, {}).get("outgoing", ())
        after = tuple(numbers[other] for other in onward if other in numbers)
        turn = None if token in areas else turn_of(points)
        lanes.append(Lane(points, left, right, after, turn=turn, source="surveyed", id=token))
    return joined_up(linked_where_touching(lanes))


def _follow(paths: Sequence[Mapping[str, Any]]) -> Points:
    """Points about a metre apart along paths of three arcs each."""
    points = [complex(*metres(paths[0]["start_pose"])[:2])]
    for path in paths:
        x, y, yaw, radius = metres([*path["start_pose"], path["radius"]]).tolist()
        start, shape = complex(x, y), str(path["shape"]).strip().upper()
        if len(shape) != len(path["segment_length"]) or set(shape) - _TURN.keys():
            raise ValueError(f"the shape {shape[:9]!r} is not an L, S or R for each segment of its path")
        for letter, length in zip(shape, metres(path["segment_length"]), strict=True):
            if length > 0:
                along = np.linspace(0, length, min(int(length), 1000) + 2)[1:]
                turn = along * (_TURN[letter] and _TURN[letter] / radius)
                points.extend(start + along * np.sinc(turn / (2 * np.pi)) * np.exp(1j * (yaw + turn / 2)))
                start, yaw = points[-1], yaw + turn[-1]
    return np.column_stack([np.real(points), np.imag(points)])
