"""The outlines of a Lanelet2 map's crossings, which it draws as lanelets, polygons or pairs of lines."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from csmap_jax.formats.hd.lanelet2_tags import CROSSING_MARK, read_line
from csmap_jax.formats.parsing.osm import Relation
from csmap_jax.geometry.lanes import curve_of, polygon
from csmap_jax.geometry.polyline import Points
from csmap_jax.geometry.vectors import cross
from csmap_jax.records import MapLine
from csmap_jax.records.lanes import VEHICLE_USES

_WIDTHS = (1.0, 8.0)  # metres between the two lines of a crossing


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
    walks = [
        replace(
            _outline(left, right),
            **{key: value for key, value in read_line(relation).items() if key != "class_name"},
            id=relation.id,
            properties={"osm_relation": relation.id, "osm_tags": relation.tags},
        )
        for relation, use, left, right in lanelets
        if use == "crosswalk"
    ]
    mapped = shapely.STRtree([polygon(walk.points).buffer(0.5, quad_segs=2) for walk in walks])
    sides = []
    for mark in (line for line in lines if line.class_name == CROSSING_MARK):
        line = shapely.linestrings(mark.points)
        if (line & shapely.union_all(mapped.geometries[mapped.query(line)])).length >= line.length / 2:
            continue
        closed = np.allclose(mark.points[0], mark.points[-1], rtol=0, atol=0.1)
        if len(mark.points) > 2 + closed and (closed or mark.properties["osm_tags"].get("area") == "yes"):
            walks.append(_marked(_closed(curve_of(mark)[: -closed or None], mark.heights is None), mark))
        else:
            sides.append(mark)
    return [*walks, *_paired(sides, [lanelet for lanelet in lanelets if lanelet.use in VEHICLE_USES])]


def _outline(left: MapLine, right: MapLine) -> MapLine:
    forward, also = directions(left.points, right.points)
    ring = np.vstack([curve_of(left), curve_of(right)[:: -1 if forward == also else 1]])
    return _closed(ring, left.heights is None or right.heights is None)


def _closed(ring: np.ndarray, flat: bool) -> MapLine:
    ring = np.vstack([ring, ring[:1]])
    return MapLine("ped_crossing", ring[:, :2], heights=None if flat else ring[:, 2])


def _marked(outline: MapLine, *marks: MapLine) -> MapLine:
    own: dict[str, object] = {"osm_way": marks[0].id, "osm_tags": marks[0].properties["osm_tags"]}
    own["osm_ways"] = [mark.id for mark in marks]
    return replace(
        marks[0], class_name="ped_crossing", points=outline.points, heights=outline.heights, properties=own
    )


def _paired(sides: Sequence[MapLine], roads: Sequence[Lanelet]) -> Iterator[MapLine]:
    lines = np.array([shapely.linestrings(side.points) for side in sides], object)
    least, most = _WIDTHS
    pairs = shapely.STRtree(lines).query(lines, "dwithin", most)
    nearest, furthest = shapely.distance(*lines[pairs]), shapely.hausdorff_distance(*lines[pairs])
    candidates = [n for n in np.argsort(furthest) if nearest[n] >= least and furthest[n] <= most]
    if not candidates or not roads:
        return
    points = np.concatenate([side.points for road in roads for side in (road.left, road.right)])
    starts = np.cumsum([0, *(len(road.left.points) + len(road.right.points) for road in roads[:-1])])
    low, high = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
    boxes, free = shapely.STRtree(shapely.box(*low.T, *high.T)), set(range(len(sides)))
    for first, second in pairs[:, candidates].T:
        if {first, second} <= free:
            area = polygon((outline := _outline(sides[first], sides[second])).points)
            near = [polygon(_outline(roads[n].left, roads[n].right).points) for n in boxes.query(area)]
            if (area & shapely.union_all(near)).area > area.area / 3:  # so not the island between two
                free -= {first, second}
                yield _marked(outline, sides[first], sides[second])
