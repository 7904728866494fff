"""The outlines of a Lanelet2 map's crossings, which it draws as lanelets, polygons or pairs of lines."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from csmap_jax.formats.hd.lanelet2_tags import CROSSING_MARK, read_line
from csmap_jax.formats.parsing.osm import Relation, Tagged
from csmap_jax.geometry.lanes import Curve, line_of, polygon
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.vectors import cross
from csmap_jax.records import MapLine
from csmap_jax.records.lanes import VEHICLE_USES

_NARROWEST, _WIDEST = 1.0, 8.0  # metres between the two lines of a crossing


class Lanelet(NamedTuple):
    relation: Relation
    use: str
    left: MapLine
    right: MapLine


def directions(left: Points, right: Points) -> tuple[bool, bool]:
    """Whether each bound runs with the lane. As in Lanelet2, that follows from the side the other is on."""

    def side(line: Points, other: Points) -> float:
        point = other[len(other) // 2] if len(other) > 2 else other.mean(axis=0)
        steps, offsets = np.diff(line, axis=0), point - line[:-1]
        sizes = np.maximum((steps**2).sum(axis=1), 1e-12)
        misses = np.hypot(*(offsets - steps * ((offsets * steps).sum(axis=1) / sizes).clip(0, 1)[:, None]).T)
        return (cross(steps, offsets) / np.sqrt(sizes))[misses <= misses.min() + 1e-9].sum()

    forward = bool(side(left, right) < 0)
    return forward, bool(side(right, left if forward else left[::-1]) > 0)


def crossing_lines(lanelets: Sequence[Lanelet], lines: Sequence[MapLine]) -> list[MapLine]:
    """Each names what it was made from, in `osm_relation` or `osm_ways`."""
    walks, sides = [], []
    for relation, _, left, right in (lanelet for lanelet in lanelets if lanelet.use == "crosswalk"):
        walks.append(_crossing(_outline(left, right), relation, {"osm_relation": relation.id}))
    mapped = shapely.STRtree([polygon(walk.points).buffer(0.5, quad_segs=2) for walk in walks])
    for mark in (line for line in lines if line.class_name == CROSSING_MARK):
        line, closed = shapely.linestrings(mark.points), math.dist(*mark.points[[0, -1]]) < 0.1
        if (line & shapely.union_all(mapped.geometries[mapped.query(line)])).length >= line.length / 2:
            continue
        if len(mark.points) > 2 + closed and (closed or mark.properties["osm_tags"].get("area") == "yes"):
            walks.append(_marked(mark.xyz[: -closed or None], mark))
        else:
            sides.append(mark)
    return [
        *walks,
        *_paired(sides, [lanelet for lanelet in lanelets if sides and lanelet.use in VEHICLE_USES]),
    ]


def _outline(left: MapLine, right: MapLine) -> Curve:
    forward, also = directions(left.points, right.points)
    return np.vstack([left.xyz, right.xyz[:: -1 if forward == also else 1]])


def _crossing(corners: Curve, element: Tagged, properties: dict[str, Any]) -> MapLine:
    fields = read_line(element) | {"class_name": "ped_crossing", "id": element.id}
    ring = np.vstack([corners, corners[:1]])
    return line_of(curve=ring, properties=properties | {"osm_tags": element.tags}, **fields)


def _marked(corners: Curve, *marks: MapLine) -> MapLine:
    first = Tagged(str(marks[0].id), marks[0].properties["osm_tags"])
    return _crossing(corners, first, {"osm_way": first.id, "osm_ways": [mark.id for mark in marks]})


def _paired(sides: Sequence[MapLine], roads: Sequence[Lanelet]) -> Iterator[MapLine]:
    """The crossings between two lines that lie side by side on the road, unlike those of an island."""
    lines = np.array([shapely.linestrings(side.points) for side in sides], object)
    pairs = shapely.STRtree(lines).query(lines, "dwithin", _WIDEST)
    nearest, furthest = shapely.distance(*lines[pairs]), shapely.hausdorff_distance(*lines[pairs])
    tree, free = shapely.STRtree([shapely.linestrings(road.left.points) for road in roads]), set(sides)
    for n in np.argsort(furthest):
        first, second = (sides[index] for index in pairs[:, n])
        if nearest[n] >= _NARROWEST and furthest[n] <= _WIDEST and {first, second} <= free:
            area = polygon(corners := _outline(first, second))
            near = [polygon(_outline(*roads[k][2:])) for k in tree.query(area, "dwithin", _WIDEST)]
            if (area & shapely.union_all(near)).area > area.area / 3:
                free -= {first, second}
                yield _marked(corners, first, second)
