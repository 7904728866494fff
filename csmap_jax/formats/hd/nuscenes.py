"""The nuScenes map expansion, version 1.3."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from csmap_jax.formats.hd import layers
from csmap_jax.formats.hd.layers import metres
from csmap_jax.geometry.lane_links import joined_up, linked_where_touching
from csmap_jax.geometry.lanes import beside, polygon, sides, turn_of
from csmap_jax.geometry.polyline import Points
from csmap_jax.records import MapLine, VectorMap
from csmap_jax.records.lanes import Lane, LaneGraph

_TURN = {"L": 1.0, "S": 0.0, "R": -1.0}


def from_expansion(document: Mapping[str, Any], city: str) -> VectorMap:
    nodes = {node["token"]: (metres(node["x"]), metres(node["y"])) for node in document["node"]}

    def points(tokens: Sequence[str]) -> Points:
        return np.array([nodes[token] for token in tokens]).reshape(-1, 2)

    lines = {line["token"]: points(line["node_tokens"]) for line in document["line"]}
    shapes = {
        shape["token"]: polygon(
            points(shape["exterior_node_tokens"]), tuple(points(h["node_tokens"]) for h in shape["holes"])
        )
        for shape in document["polygon"]
    }

    def areas(*names: str) -> list[shapely.Geometry]:
        return [
            shapes[row["polygon_token"]] for name in names for row in document[name] if row["polygon_token"]
        ]

    painted = [row["line_token"] for name in ("road_divider", "lane_divider") for row in document[name]]
    road = layers.joined(areas("road_segment", "lane"))
    return VectorMap(
        (
            *layers.crossings(areas("ped_crossing")),
            *(MapLine("divider", lines[token]) for token in painted if token and len(lines[token]) > 1),
            *layers.outlines("boundary", [road]),
        ),
        {
            "road": layers.polygons_of(road),
            "known": (shapely.box(0, 0, *map(metres, document["canvas_edge"])),),
        },
        city,
        lanes=LaneGraph(_lanes(document, shapes), city, city.startswith("singapore") or None),
    )


def _lanes(document: Mapping[str, Any], shapes: Mapping[str, shapely.Geometry]) -> tuple[Lane, ...]:
    """A lane's bounds are the sides of its polygon. A junction's connectors have a usual width."""
    paths = {token: _follow(arcs) for token, arcs in document["arcline_path_3"].items() if arcs}
    numbers = {token: number for number, token in enumerate(paths)}
    areas = {row.get("token"): shapes.get(row["polygon_token"]) for row in document["lane"]}
    lanes: list[Lane] = []
    for token, points in paths.items():
        left, right = beside(points, None, len(lanes))
        if isinstance(area := areas.get(token), shapely.Polygon) and not area.is_empty:
            ring = shapely.get_coordinates(area.exterior)
            if found := sides(ring, np.vstack([right.points[[0, -1]], left.points[[-1, 0]]])):
                left, right = replace(left, points=ring[found[0]]), replace(right, points=ring[found[1]])
        onward = document.get("connectivity", {}).get(token, {}).get("outgoing", ())
        after = tuple(numbers[other] for other in onward if other in numbers)
        turn = None if token in areas else turn_of(points)
        lanes.append(Lane(points, left, right, after, turn=turn, source="surveyed", id=token))
    return joined_up(linked_where_touching(lanes))


def _follow(paths: Sequence[Mapping[str, Any]]) -> Points:
    """Points about a metre apart along paths of three arcs each."""
    points = [np.array([complex(*map(metres, paths[0]["start_pose"][:2]))])]
    for path in paths:
        x, y, yaw = map(metres, path["start_pose"])
        start = complex(x, y)
        for letter, length in zip(
            path["shape"].strip().upper(), map(metres, path["segment_length"]), strict=True
        ):
            if length > 0:
                along = np.linspace(0, length, min(int(length), 1000) + 2)[1:]
                turn = along * _TURN[letter] / metres(path["radius"]) if _TURN[letter] else 0 * along
                points.append(start + along * np.sinc(turn / (2 * np.pi)) * np.exp(1j * (yaw + turn / 2)))
                start, yaw = points[-1][-1], yaw + turn[-1]
    joined = np.concatenate(points)
    return np.stack([joined.real, joined.imag], axis=-1)
