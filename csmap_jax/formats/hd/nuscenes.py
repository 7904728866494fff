"""The nuScenes map expansion, version 1.3."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float

from csmap_jax.formats.hd import layers
from csmap_jax.formats.hd.layers import metres
from csmap_jax.records import MapLine, VectorMap

_TURN = {"L": 1.0, "S": 0.0, "R": -1.0}


def from_expansion(document: Mapping[str, Any], city: str) -> VectorMap:
    nodes = {node["token"]: (metres(node["x"]), metres(node["y"])) for node in document["node"]}

    def points(tokens: Sequence[str]) -> Float[np.ndarray, "n 2"]:
        return np.array([nodes[token] for token in tokens]).reshape(-1, 2)

    lines = {line["token"]: points(line["node_tokens"]) for line in document["line"]}
    shapes = {
        shape["token"]: layers.polygon(
            points(shape["exterior_node_tokens"]), [points(h["node_tokens"]).tolist() for h in shape["holes"]]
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
            *(MapLine("centerline", _follow(arcs)) for arcs in document["arcline_path_3"].values() if arcs),
        ),
        {
            "road": layers.polygons_of(road),
            "known": (shapely.box(0, 0, *map(metres, document["canvas_edge"])),),
        },
        city,
    )


def _follow(paths: Sequence[Mapping[str, Any]]) -> Float[np.ndarray, "n 2"]:
    """Points a metre or less apart along paths of three arcs each."""
    points = [np.array([complex(*map(metres, paths[0]["start_pose"][:2]))])]
    for path in paths:
        x, y, yaw = map(metres, path["start_pose"])
        start = complex(x, y)
        for letter, length in zip(
            path["shape"].strip().upper(), map(metres, path["segment_length"]), strict=True
        ):
            if length > 0:
                along = np.linspace(0, length, int(length) + 2)[1:]
                turn = along * _TURN[letter] / metres(path["radius"]) if _TURN[letter] else 0 * along
                points.append(start + along * np.sinc(turn / (2 * np.pi)) * np.exp(1j * (yaw + turn / 2)))
                start, yaw = points[-1][-1], yaw + turn[-1]
    joined = np.concatenate(points)
    return np.stack([joined.real, joined.imag], axis=-1)
